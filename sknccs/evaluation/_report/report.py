"""The report on a marker's incremental value."""

from __future__ import annotations

from base64 import b64encode
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sknccs.evaluation._report.figure import Curves, draw, figure_size
from sknccs.evaluation._report.layout import Block, Sections, Table, as_html, as_page, as_text
from sknccs.evaluation._report.markers import MarkerEvidence
from sknccs.plotting._api import pyplot

MODELS = ("base", "extended")
_CAUTION = (
    'The Wald test is the test of "no added value". Intervals for a difference in C or AUC, and '
    "for the NRI and IDI, are not reliable when the marker adds nothing: read them as the size of "
    "a gain, not as tests."
)
_FINE_MEASURES = ("brier_score", "net_benefit", "idi")  # small when the event is rare


class IncrementalValueReport:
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

    def __init__(
        self,
        _table: pd.DataFrame,
        _labels: list[str],
        _evidence: MarkerEvidence,
        _curves: Curves,
        _facts: dict[str, str],
        _notes: list[str],
        _n_failed: int,
    ) -> None:
        self._table, self._labels, self._curves, self._facts = _table, _labels, _curves, _facts
        self.hazard_ratios, self.wald_test, self._why_no_test = _evidence
        self.reclassification, self.calibration = _curves.reclassification, _curves.calibration
        self._gaps, self.n_failed = _notes, _n_failed
        self.notes = [note for note in (self._why_no_test, *_notes) if note]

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
        return self._table.copy()

    def plot(self) -> Any:
        """Draw the ROC, calibration and decision curves, and the reclassification tables.

        The ROC curves pool the folds, so their areas can differ a little from the AUCs stated.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self._draw(pyplot().figure)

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

    def _draw(self, new_figure: Any) -> Any:
        figure = new_figure(figsize=figure_size(self._curves), layout="constrained")
        return draw(figure, self._curves, self._table.loc["auc"])

    def _figure_html(self) -> str:
        try:
            from matplotlib import rc_context
            from matplotlib.figure import Figure
        except ImportError:
            return "<p>The figure is left out, because matplotlib is not installed.</p>"
        image = BytesIO()
        # With these settings the same report always gives the same bytes.
        with rc_context({"svg.hashsalt": "sknccs", "svg.fonttype": "path"}):
            self._draw(Figure).savefig(image, format="svg", metadata={"Date": None})
        return (
            '<h2>Figure</h2>\n<img alt="ROC, calibration and decision curves of the two models, '
            'and their reclassification tables" '
            f'src="data:image/svg+xml;base64,{b64encode(image.getvalue()).decode()}">'
        )

    def _sections(self) -> Sections:
        return {
            "Incremental value": [self._facts],
            "Does the marker add anything?": self._evidence(),
            "How much?": [self._measures(), *self._gaps, _CAUTION],
            "Reclassification": self._moves(),
        }

    def _evidence(self) -> list[Block]:
        blocks: list[Block] = []
        if self.hazard_ratios is not None:
            rows = [
                [
                    str(name),
                    _with_limits(row["hazard_ratio"], row["lower"], row["upper"], _format(row)),
                    _p_value(row["p_value"]),
                ]
                for name, row in self.hazard_ratios.iterrows()
            ]
            blocks.append(Table(["", "Hazard ratio", "p"], rows))
        if self.wald_test is None:
            return [*blocks, self._why_no_test]
        statistic, df, p_value = self.wald_test
        p = f"p {_p_value(p_value)}" if p_value < 1e-4 else f"p = {_p_value(p_value)}"
        return [*blocks, f"Wald test of no added value: chi-squared {statistic:.2f}, {df} df, {p}"]

    def _measures(self) -> Table:
        rows = []
        for label, (key, row) in zip(self._labels, self._table.iterrows(), strict=True):
            form = ".4f" if str(key).startswith(_FINE_MEASURES) else ".3f"
            cells = [
                _with_limits(row[name], row[f"{name}_lower"], row[f"{name}_upper"], form)
                for name in (*MODELS, "difference")
            ]
            rows.append([label, *cells])
        return Table(["", "Base", "Extended", "Difference"], rows)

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


def _with_limits(value: float, lower: float, upper: float, form: str) -> str:
    if np.isnan(value):
        return ""
    return f"{value:{form}}" + ("" if np.isnan(lower) else f" ({lower:{form}}, {upper:{form}})")


def _format(row: pd.Series) -> str:
    """Enough digits to tell a hazard ratio from its limits, even per small unit."""
    if not 1e-3 < row["hazard_ratio"] < 1e4:
        return ".3g"
    width = max(row["upper"] - row["lower"], 1e-9)
    return f".{2 if not width < 0.1 else 1 - int(np.floor(np.log10(width)))}f"


def _p_value(p: float) -> str:
    return "< 0.0001" if p < 1e-4 else f"{p:#.2g}"
