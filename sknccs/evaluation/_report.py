"""What the reports have in common: their table of measures, their curves and their methods."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import groupby, islice, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sknccs import plotting
from sknccs._page import Page, Table, interval_cells
from sknccs._typing import Floats
from sknccs._warnings import silenced
from sknccs.evaluation._evaluation import Evaluation
from sknccs.metrics import _api as metric
from sknccs.outcome._api import Horizon
from sknccs.plotting._api import pyplot

_FPR = np.linspace(0, 1, 201)
_POINTS = ["predicted", "observed", "lower", "upper"]


class Row(NamedTuple):
    """How a measure is printed. Unlike a `Measure`, it refers to no data."""

    key: str
    label: str
    decimals: int


def rows_of(measures: Iterable[metric.Measure]) -> list[Row]:
    return [Row(measure.key, measure.label, measure.decimals) for measure in measures]


def measures_table(rows: list[Row], columns: dict[str, pd.DataFrame]) -> Table:
    """A printed column for each heading, from a frame of each measure's estimate and limits."""
    groups = [
        ([row.key for row in group], f".{decimals}f")
        for decimals, group in groupby(rows, lambda row: row.decimals)
    ]
    cells = [
        interval_cells([(frame.reindex(keys).to_numpy(), form) for keys, form in groups])
        for frame in columns.values()
    ]
    labels = [row.label for row in rows]
    return Table(["", *columns], [list(line) for line in zip(labels, *cells, strict=True)])


class Report(Page):
    """Base class of the reports. Subclasses lay out the sections and the figure."""

    _figure_text = "ROC, calibration and decision curves"

    def __init__(self, table: pd.DataFrame, facts: dict[str, str], notes: list[str]) -> None:
        self._table, self._facts, self.notes = table, facts, notes

    def plot(self) -> Any:
        """Draw the report's figure, which has the ROC, calibration and decision curves.

        Out of fold, the ROC curves pool the folds, so their areas can differ a little from the
        AUCs stated. With repeated folds, the curves are those of the first repeat.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self._draw(pyplot().figure)


class Curves(NamedTuple):
    """The numbers behind a figure, on grids and in groups, so that nobody's own risk is kept.

    `categories` is the calibration in the risk categories, if there are cutoffs. `groups` is that
    in tenths of risk, if it was asked for.
    """

    time: float
    unit: str | None
    auc: dict[Any, float]
    tpr: dict[Any, Floats]
    smooth: dict[Any, pd.DataFrame | None]
    groups: dict[Any, pd.DataFrame]
    categories: dict[Any, pd.DataFrame]
    cutoffs: Floats | None
    thresholds: Floats
    net_benefit: dict[Any, Floats]
    treat_all: Floats

    @classmethod
    def of(cls, evaluation: Evaluation, *, detailed: bool = True) -> Curves:
        """Unless `detailed`, there are no tenths of risk, and the smooth curves have no bands."""
        table, z, risks = evaluation.table, evaluation.settings.z, evaluation.risks
        horizon, cutoffs = table.horizon, table.cutoffs
        row = [measure.key for measure in table.measures].index("auc")
        rocs = {name: metric.roc_curve(horizon, risk) for name, risk in risks.items()}
        top = max(_mean_of_top_tenth(risk, horizon.sampling_weight) for risk in risks.values())
        highest = 1.5 * max(top, table.thresholds[-1])
        thresholds = np.linspace(0, min(float(f"{highest:.2g}"), 0.99), 101)
        benefit = {k: metric.benefit_at(horizon, risk, thresholds) for k, risk in risks.items()}
        with silenced():
            return cls(
                horizon.time,
                table.outcome.follow_up.unit,
                {name: scores.values[row] for name, scores in evaluation.scores.items()},
                {name: np.interp(_FPR, roc.fpr, roc.tpr) for name, roc in rocs.items()},
                {k: _smooth(horizon, risk, z if detailed else None) for k, risk in risks.items()},
                {name: _tenths(horizon, risk, z) for name, risk in risks.items() if detailed},
                {
                    name: _in_groups(horizon, risk, 1, z, cutoffs)
                    for name, risk in risks.items()
                    if cutoffs is not None
                },
                cutoffs,
                thresholds,
                {name: own for name, (own, _) in benefit.items()},
                next(iter(benefit.values()))[1],
            )

    def draw(self, axes: Sequence[Any], names: dict[Any, str]) -> None:
        """Draw on three axes. `names` has the legend's name of each model."""
        roc, calibration, decision = axes
        for model, name in names.items():
            shared: dict[str, Any] = {"name": name, "time": self.time, "unit": self.unit}
            fpr, tpr = np.append(0.0, _FPR), np.append(0.0, self.tpr[model])
            plotting.ROCCurveDisplay(fpr=fpr, tpr=tpr, auc=self.auc[model], **shared).plot(roc)
            groups, smooth = self.groups.get(model, {}), self.smooth[model]
            points = {key: groups[key] for key in _POINTS if key in groups}
            if smooth is None and not points:  # an empty line keeps each model's colour
                points = {"predicted": [np.nan], "observed": [np.nan]}
            plotting.CalibrationDisplay(**points, smooth=smooth, **shared).plot(calibration)
            plotting.DecisionCurveDisplay(
                thresholds=self.thresholds,
                net_benefit=self.net_benefit[model],
                treat_all=self.treat_all,
                **shared,
            ).plot(decision)
        decision.set_box_aspect(1)
        for ax, title in zip(
            axes, ("Discrimination", "Calibration", "Decision curve"), strict=True
        ):
            set_title(ax, title)

    def category_table(self, names: dict[Any, str]) -> Table:
        """Calibration in the risk categories. Several models each get a heading."""
        assert self.cutoffs is not None
        limits = [f"{100 * cutoff:.10g}%" for cutoff in self.cutoffs]
        between = (f"Over {low} to {high}" for low, high in pairwise(limits))
        labels = [f"Up to {limits[0]}", *between, f"Over {limits[-1]}"]
        groups = pd.concat([self.categories[name] for name in names])
        table = calibration_rows(groups, "Risk category", [labels[k - 1] for k in groups.index])
        if len(names) == 1:
            return table
        lines, rows = iter(table.rows), []
        for model, name in names.items():
            own = islice(lines, len(self.categories[model]))
            rows += [[name], *([f"  {label}", *cells] for label, *cells in own)]
        return table._replace(rows=rows)


def calibration_rows(groups: pd.DataFrame, heading: str, labels: Iterable[str]) -> Table:
    """A printed row for each row of a calibration table."""
    observed = interval_cells([(100 * groups[_POINTS[1:]].to_numpy(), ".2f")])
    rows = [
        [label, f"{row.weight:,.0f}", f"{row.n_events:,}", f"{100 * row.predicted:.2f}", cell]
        for label, row, cell in zip(labels, groups.itertuples(), observed, strict=True)
    ]
    return Table([heading, "In cohort", "Events", "Predicted, %", "Observed, %"], rows)


def set_title(ax: Any, title: str) -> None:
    ax.set_title(title, loc="left", fontweight="bold")


def _mean_of_top_tenth(risk: Floats, weight: Floats) -> float:
    top = risk >= np.quantile(risk, 0.9, weights=weight, method="inverted_cdf")
    return float(np.average(risk[top], weights=weight[top]))


def _smooth(horizon: Horizon, risk: Floats, z: float | None) -> pd.DataFrame | None:
    try:
        return metric.calibration_curve_at(horizon, risk, z)
    except ValueError:  # the note on the missing calibration index says why
        return None


def _tenths(horizon: Horizon, risk: Floats, z: float) -> pd.DataFrame:
    """Tenths of risk, or fewer groups if some tenth has nobody whose status is known."""
    tables = (_in_groups(horizon, risk, n, z) for n in (10, 5, 2, 1))
    return next(table for table in tables if table["observed"].notna().all())


def _in_groups(
    horizon: Horizon, risk: Floats, n_groups: int, z: float, cutoffs: Floats | None = None
) -> pd.DataFrame:
    table = metric.calibration_at(horizon, risk, n_groups, z, cutoffs)
    return table.drop(columns=["min_risk", "max_risk"])  # each is one person's risk
