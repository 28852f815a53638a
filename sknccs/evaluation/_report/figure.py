"""The figure of a report on incremental value."""

from __future__ import annotations

from typing import Any, NamedTuple

import pandas as pd

from sknccs import plotting


class Curves(NamedTuple):
    """The numbers that the figure shows."""

    time: float
    roc: pd.DataFrame
    calibration: pd.DataFrame
    net_benefit: pd.DataFrame
    reclassification: pd.DataFrame


def figure_size(curves: Curves) -> tuple[float, float]:
    return 11.5, 4.2 + _table_height(curves)


def draw(figure: Any, curves: Curves, auc: pd.Series) -> Any:
    """Fill a figure with the ROC, calibration and decision curves, and the reclassification."""
    grid = figure.add_gridspec(2, 3, height_ratios=[4.0, _table_height(curves)])
    roc, calibration, decision = (figure.add_subplot(grid[0, k]) for k in range(3))
    for model in curves.roc.columns:
        shared = {"time": curves.time, "name": model.capitalize()}
        groups, benefit = curves.calibration.loc[model], curves.net_benefit
        plotting.ROCCurveDisplay(
            fpr=curves.roc.index, tpr=curves.roc[model], auc=auc[model], **shared
        ).plot(roc)
        plotting.CalibrationDisplay(
            predicted=groups["predicted"], observed=groups["observed"], **shared
        ).plot(calibration)
        plotting.DecisionCurveDisplay(
            thresholds=benefit.index,
            net_benefit=benefit[model],
            treat_all=benefit["treat_all"],
            **shared,
        ).plot(decision)
    decision.set_box_aspect(1)
    table = figure.add_subplot(grid[1, :])
    plotting.ReclassificationDisplay(table=curves.reclassification, time=curves.time).plot(table)
    titles = ("Discrimination", "Calibration", "Decision curve", "Reclassification")
    for ax, title in zip((roc, calibration, decision, table), titles, strict=True):
        ax.set_title(title, loc="left", fontweight="bold")
    return figure


def _table_height(curves: Curves) -> float:
    return 1.3 + 0.6 * len(curves.reclassification) / 2
