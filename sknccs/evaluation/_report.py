"""What the reports have in common: their table of measures, their curves and their methods."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import groupby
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


class Row(NamedTuple):
    """How a measure is printed. Unlike a `Measure`, it refers to no data."""

    key: str
    label: str
    decimals: int


def rows_of(measures: Iterable[metric.Measure]) -> list[Row]:
    """Measures with equally many decimals stand together, so that their digits line up."""
    rows = [Row(measure.key, measure.label, measure.decimals) for measure in measures]
    return sorted(rows, key=lambda row: row.decimals)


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
        AUCs stated.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self._draw(pyplot().figure)


class Curves(NamedTuple):
    """The numbers that the figure shows, on grids, so that nobody's own risk is kept."""

    time: float
    unit: str | None
    roc: pd.DataFrame
    calibration: pd.DataFrame
    net_benefit: pd.DataFrame
    auc: dict[Any, float]

    @classmethod
    def of(cls, evaluation: Evaluation) -> Curves:
        table, z = evaluation.table, evaluation.settings.z
        horizon, fpr = table.horizon, np.linspace(0, 1, 201)
        risks = {name: risk[horizon.rows] for name, risk in evaluation.risks.items()}
        tpr, groups, benefit = {}, {}, {}
        for name, risk in risks.items():
            curve = metric.roc_curve(horizon, risk)
            tpr[name] = np.append(0.0, np.interp(fpr, curve.fpr, curve.tpr))
            groups[name] = _calibration(horizon, risk, z).drop(columns=["min_risk", "max_risk"])
        calibration = pd.concat(groups, names=["model"])
        highest = 1.5 * max(calibration["predicted"].max(), table.thresholds[-1])
        thresholds = np.linspace(0, min(float(f"{highest:.2g}"), 0.99), 101)
        for name, risk in risks.items():
            benefit[name], benefit["treat_all"] = metric.benefit_at(horizon, risk, thresholds)
        row = [measure.key for measure in table.measures].index("auc")
        return cls(
            horizon.time,
            table.outcome.follow_up.unit,
            pd.DataFrame(tpr, index=pd.Index(np.append(0.0, fpr), name="fpr")),
            calibration,
            pd.DataFrame(benefit, index=pd.Index(thresholds, name="threshold")),
            {name: scores.values[row] for name, scores in evaluation.scores.items()},
        )

    def draw(self, roc: Any, calibration: Any, decision: Any, names: dict[Any, str]) -> None:
        """Draw on three axes. `names` has the legend's name of each model."""
        for model, name in names.items():
            shared: dict[str, Any] = {"name": name, "time": self.time, "unit": self.unit}
            groups, benefit = self.calibration.loc[model], self.net_benefit
            plotting.ROCCurveDisplay(
                fpr=self.roc.index, tpr=self.roc[model], auc=self.auc[model], **shared
            ).plot(roc)
            plotting.CalibrationDisplay(
                **{key: groups[key] for key in ("predicted", "observed", "lower", "upper")},
                **shared,
            ).plot(calibration)
            plotting.DecisionCurveDisplay(
                thresholds=benefit.index,
                net_benefit=benefit[model],
                treat_all=benefit["treat_all"],
                **shared,
            ).plot(decision)
        decision.set_box_aspect(1)
        set_title(roc, "Discrimination")
        set_title(calibration, "Calibration")
        set_title(decision, "Decision curve")


def set_title(ax: Any, title: str) -> None:
    ax.set_title(title, loc="left", fontweight="bold")


def _calibration(horizon: Horizon, risk: Floats, z: float) -> pd.DataFrame:
    """Tenths of risk, or fewer groups if some tenth has nobody whose status is known."""
    with silenced():
        tables = (metric.calibration_at(horizon, risk, n, z) for n in (10, 5, 2, 1))
        return next(table for table in tables if table["observed"].notna().all())
