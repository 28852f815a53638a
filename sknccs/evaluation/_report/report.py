"""The reports of `incremental_value` and `validate`."""

from __future__ import annotations

from base64 import b64encode
from collections.abc import Iterable
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sknccs._typing import Floats
from sknccs.evaluation._report.figure import Curves, draw
from sknccs.evaluation._report.layout import (
    Block,
    Sections,
    Table,
    as_html,
    as_page,
    as_text,
    interval_cells,
    p_phrase,
    p_text,
)
from sknccs.evaluation._report.markers import MarkerEvidence
from sknccs.evaluation._report.measures import Measures
from sknccs.outcome._api import format_time
from sknccs.plotting._api import pyplot

MODELS = ("base", "extended")
_CAUTION = (
    'The Wald test is the test of "no added value". Intervals for a difference in C or AUC, and '
    "for the NRI and IDI, are not reliable when the marker adds nothing: read them as the size of "
    "a gain, not as tests."
)
_CURVE = "A spline has no single hazard ratio: draw it with `DoseResponseDisplay`."
_FINE_MEASURES = ("brier_score", "net_benefit", "idi")  # small when the event is rare


class Contents(NamedTuple):
    """What every report holds. `labels` gives the printed name of each row of `table`."""

    table: pd.DataFrame
    labels: dict[str, str]
    curves: Curves
    facts: dict[str, str]
    notes: list[str]


def with_limits(
    keys: Iterable[str], value: Floats, error: Floats, z: float, columns: Iterable[str]
) -> pd.DataFrame:
    """A table of estimates, standard errors, and lower and upper limits, under these names."""
    values = np.column_stack([value, error, value - z * error, value + z * error])
    return pd.DataFrame(values, pd.Index(list(keys), name="measure"), list(columns))


def describe_study(measures: Measures, censoring: str) -> dict[str, str]:
    """The lines of a report's heading that do not depend on its models."""
    outcome, horizon = measures.outcome, measures.horizon
    follow_up, weight = outcome.follow_up, horizon.sampling_weight
    facts = {"Time scale": "age"} if follow_up.is_age else {}
    facts |= {
        "Horizon": format_time(horizon.time, follow_up.unit)
        + " from entry" * outcome.has_delayed_entry
        + f", cause {measures.cause}" * (len(outcome.causes()) > 1)
        + f"; overall risk {horizon.observed_risk:.2%}",
        "Subjects": f"{np.count_nonzero(weight):,}, standing for {weight.sum():,.0f}; "
        f"{horizon.event.sum():,} with the event by the horizon",
        "Censoring": censoring,
    }
    about_c = []
    if follow_up.is_age:
        about_c.append("compares people of the same age, so age itself earns no credit")
    elif outcome.has_delayed_entry:
        about_c.append("compares people at one point of the time scale: the same age, if it is age")
    if measures.tau is not None:
        end = format_time(measures.tau, follow_up.unit)
        about_c.append(f"up to {'age ' * follow_up.is_age}{end}")
    return facts | ({"C-index": "; ".join(about_c)} if about_c else {})


class Report:
    """Base class of the reports: printing, plotting and saving. Subclasses lay out the sections."""

    def __init__(self, _contents: Contents) -> None:
        self._contents, self.notes = _contents, list(_contents.notes)

    def plot(self) -> Any:
        """Draw the ROC, calibration and decision curves, and any reclassification tables.

        Out of fold, the ROC curves pool the folds, so their areas can differ a little from the
        AUCs stated.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return draw(pyplot().figure, self._contents.curves, self._auc())

    def to_html(self, path: str | PathLike[str]) -> None:
        """Save the report as one page that needs no other file and no network.

        Without matplotlib the page has the tables but no figure.

        Parameters
        ----------
        path : str or path-like
        """
        Path(path).write_text(as_page(self._sections(), self._figure_html()), encoding="utf-8")

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections(), level=3)

    def _sections(self) -> Sections:
        raise NotImplementedError

    def _auc(self) -> dict[str, float]:
        """The AUC of each of the curves' models."""
        raise NotImplementedError

    def _figure_html(self) -> str:
        try:
            from matplotlib import rc_context
            from matplotlib.figure import Figure
        except ImportError:
            return "<p>The figure is left out, because matplotlib is not installed.</p>"
        image = BytesIO()
        # With these settings the same report always gives the same bytes.
        with rc_context({"svg.hashsalt": "sknccs", "svg.fonttype": "path"}):
            figure = draw(Figure, self._contents.curves, self._auc())
            figure.savefig(image, format="svg", metadata={"Date": None})
        return (
            '<h2>Figure</h2>\n<img alt="ROC, calibration and decision curves" '
            f'src="data:image/svg+xml;base64,{b64encode(image.getvalue()).decode()}">'
        )

    def _measures(self, columns: dict[str, list[str]]) -> Table:
        """A printed column for each heading, from the columns of an estimate and its limits."""
        table, labels = self._contents.table, self._contents.labels
        is_fine = table.index.str.startswith(_FINE_MEASURES)
        # Measures with equally many decimals stand together, so that their digits line up.
        groups = [(table[~is_fine], ".3f"), (table[is_fine], ".4f")]
        names = [labels[key] for group, _ in groups for key in group.index]
        cells = [
            interval_cells([(group[three].to_numpy(), form) for group, form in groups])
            for three in columns.values()
        ]
        return Table(["", *columns], [list(row) for row in zip(names, *cells, strict=True)])


class ValidationReport(Report):
    """What `validate` returns. It holds only aggregate numbers.

    Attributes
    ----------
    calibration : DataFrame
        Observed and predicted risk by tenth of predicted risk (fewer groups in a small study).
    notes : list of str
        Why anything is missing, or in doubt.
    """

    def __init__(self, _contents: Contents) -> None:
        super().__init__(_contents)
        self.calibration = _contents.curves.calibration.droplevel("model")

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the measures.

        Returns
        -------
        DataFrame
            The rows are `c_index`, `auc`, `brier_score`, `observed_expected_ratio`,
            `calibration_slope`, and ``net_benefit[cutoff]`` for each cutoff. The columns are
            `estimate`, `standard_error`, `lower` and `upper`.
        """
        return self._contents.table.copy()

    def _auc(self) -> dict[str, float]:
        return dict.fromkeys(self._contents.curves.roc, self._contents.table["estimate"]["auc"])

    def _sections(self) -> Sections:
        groups, three = self.calibration, ["observed", "lower", "upper"]
        observed = interval_cells([(100 * groups[three].to_numpy(), ".2f")])
        rows = [
            [str(number), f"{group['n_events']:,.0f}", f"{100 * group['predicted']:.2f}", cell]
            for (number, group), cell in zip(groups.iterrows(), observed, strict=True)
        ]
        measures = self._measures({"Estimate": ["estimate", "lower", "upper"]})
        return {
            "Validation": [self._contents.facts],
            "How well do the risks hold?": [measures, *self._contents.notes],
            "Calibration": [Table(["Risk group", "Events", "Predicted, %", "Observed, %"], rows)],
        }


class IncrementalValueReport(Report):
    """What `incremental_value` returns.

    It holds only aggregate numbers: no design, no model, and nobody's own row.

    Attributes
    ----------
    hazard_ratios : DataFrame or None
        The markers' rows of the extended model's `summary`.
    wald_test : named tuple of `statistic`, `df` and `p_value`, or None
        The joint test that the markers add nothing.
    reclassification : DataFrame
        The `table` of `sknccs.metrics.net_reclassification_improvement`.
    calibration : DataFrame
        Observed and predicted risk, by model and tenth of predicted risk (fewer groups in a
        small study).
    notes : list of str
        Why anything is missing, or in doubt.
    n_failed : int
        The replicates that failed, and were left out of the intervals.
    """

    def __init__(self, _contents: Contents, _evidence: MarkerEvidence, _n_failed: int) -> None:
        super().__init__(_contents)
        self.hazard_ratios, self.wald_test, self._why_no_test = _evidence
        assert _contents.curves.reclassification is not None
        self.reclassification = _contents.curves.reclassification
        self.calibration, self.n_failed = _contents.curves.calibration, _n_failed
        if self._why_no_test:
            self.notes.insert(0, self._why_no_test)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the measures.

        Returns
        -------
        DataFrame
            The rows are `c_index`, `auc`, `brier_score`, `observed_expected_ratio`,
            `calibration_slope`, ``net_benefit[cutoff]`` for each cutoff, `nri` and
            `continuous_nri` with their parts (`nri_events`, `nri_non_events`), and `idi`.
            The columns are `base`, `extended` and `difference` (extended minus base), each also
            with the endings `_se`, `_lower` and `_upper`. The NRI and IDI have only a difference.
        """
        return self._contents.table.copy()

    def _auc(self) -> dict[str, float]:
        return {name: self._contents.table[name]["auc"] for name in MODELS}

    def _sections(self) -> Sections:
        columns = {
            name.capitalize(): [name, f"{name}_lower", f"{name}_upper"]
            for name in (*MODELS, "difference")
        }
        return {
            "Incremental value": [self._contents.facts],
            "Does the marker add anything?": self._evidence(),
            "How much?": [self._measures(columns), *self._contents.notes, _CAUTION],
            "Reclassification": self._moves(),
        }

    def _evidence(self) -> list[Block]:
        blocks: list[Block] = []
        if (table := self.hazard_ratios) is not None:
            notes = table.get("note", [""] * len(table))
            in_curve = np.array(["part of a curve" in note for note in notes])
            if not in_curve.all():
                blocks.append(_ratio_table(table[~in_curve]))
            if in_curve.any():
                blocks.append(_CURVE)
        if self.wald_test is None:
            return [*blocks, self._why_no_test]
        statistic, df, p_value = self.wald_test
        test = f"chi-squared {statistic:.2f}, {df} df, {p_phrase(p_value)}"
        return [*blocks, f"Wald test of no added value: {test}"]

    def _moves(self) -> list[Block]:
        table = self.reclassification
        rows = [
            [" ".join(np.atleast_1d(name)).replace("_", "-"), *(f"{n:,.0f}" for n in counts)]
            for name, *counts in table.itertuples(name=None)
        ]
        how = (
            "by the base model's risk (rows) and the extended model's (columns)"
            if table.index.nlevels > 1
            else "by how the extended model moves their risk"
        )
        return [f"Estimated people in the cohort, {how}.", Table(["", *table.columns], rows)]


def _ratio_table(summary: pd.DataFrame) -> Table:
    values = summary[["hazard_ratio", "lower", "upper"]].to_numpy()
    cells = interval_cells([(values, _ratio_format(values))])
    rows = zip(map(str, summary.index), cells, map(p_text, summary["p_value"]), strict=True)
    return Table(["", "Hazard ratio", "p"], list(map(list, rows)))


def _ratio_format(values: Floats) -> str:
    """Enough digits to tell each hazard ratio from its limits, even per small unit."""
    if ((values[:, 0] <= 1e-3) | (values[:, 0] >= 1e4)).any():
        return ".2e"
    width = max(np.fmin.reduce(values[:, 2] - values[:, 1], initial=1), 1e-9)
    return f".{2 if width >= 0.1 else 1 - int(np.floor(np.log10(width)))}f"
