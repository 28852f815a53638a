"""The figure of a report, and the numbers behind it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sknccs import plotting
from sknccs._typing import Floats
from sknccs._warnings import silenced
from sknccs.evaluation._report.measures import Measures
from sknccs.metrics import _api as metric
from sknccs.outcome._api import Horizon


class Curves(NamedTuple):
    """The numbers that the figure shows, on grids, so that nobody's own risk is kept."""

    time: float
    unit: str | None
    roc: pd.DataFrame
    calibration: pd.DataFrame
    net_benefit: pd.DataFrame
    reclassification: pd.DataFrame | None

    @classmethod
    def of(cls, measures: Measures, risks: dict[str, Floats], z: float) -> Curves:
        """From the rows' risks under one model or two, by name."""
        horizon, fpr = measures.horizon, np.linspace(0, 1, 201)
        risks = {name: risk[horizon.rows] for name, risk in risks.items()}
        tpr, groups, benefit = {}, {}, {}
        for name, risk in risks.items():
            curve = metric.roc_curve(horizon, risk)
            tpr[name] = np.append(0.0, np.interp(fpr, curve.fpr, curve.tpr))
            groups[name] = _calibration(horizon, risk, z).drop(columns=["min_risk", "max_risk"])
        calibration = pd.concat(groups, names=["model"])
        highest = 1.5 * max(calibration["predicted"].max(), measures.thresholds[-1])
        thresholds = np.linspace(0, min(float(f"{highest:.2g}"), 0.99), 101)
        for name, risk in risks.items():
            benefit[name], benefit["treat_all"] = metric.benefit_at(horizon, risk, thresholds)
        moves = None
        if len(risks) == 2:
            base, extended = risks.values()
            moves = metric.reclassify(horizon, base, extended, measures.cutoffs).table
        return cls(
            horizon.time,
            measures.outcome.follow_up.unit,
            pd.DataFrame(tpr, index=pd.Index(np.append(0.0, fpr), name="fpr")),
            calibration,
            pd.DataFrame(benefit, index=pd.Index(thresholds, name="threshold")),
            moves,
        )


def draw(new_figure: Any, curves: Curves, auc: dict[str, float]) -> Any:
    """A figure of the ROC, calibration and decision curves, and of any reclassification."""
    moves = curves.reclassification
    heights = [4.0] if moves is None else [4.0, 1.3 + 0.3 * len(moves)]
    size = (11.5, 4.2 if moves is None else 0.8 + sum(heights))
    figure = new_figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(len(heights), 3, height_ratios=heights)
    roc, calibration, decision = axes = [figure.add_subplot(grid[0, k]) for k in range(3)]
    horizon: dict[str, Any] = {"time": curves.time, "unit": curves.unit}
    for model in curves.roc.columns:
        shared = {"name": model.capitalize(), **horizon}
        groups, benefit = curves.calibration.loc[model], curves.net_benefit
        plotting.ROCCurveDisplay(
            fpr=curves.roc.index, tpr=curves.roc[model], auc=auc[model], **shared
        ).plot(roc)
        plotting.CalibrationDisplay(
            **{name: groups[name] for name in ("predicted", "observed", "lower", "upper")}, **shared
        ).plot(calibration)
        plotting.DecisionCurveDisplay(
            thresholds=benefit.index,
            net_benefit=benefit[model],
            treat_all=benefit["treat_all"],
            **shared,
        ).plot(decision)
    decision.set_box_aspect(1)
    if moves is not None:
        axes.append(figure.add_subplot(grid[1, :]))
        plotting.ReclassificationDisplay(table=moves, **horizon).plot(axes[-1])
    titles = ("Discrimination", "Calibration", "Decision curve", "Reclassification")
    for ax, title in zip(axes, titles, strict=False):
        ax.set_title(title, loc="left", fontweight="bold")
    return figure


def _calibration(horizon: Horizon, risk: Floats, z: float) -> pd.DataFrame:
    """Tenths of risk, or fewer groups if some tenth has nobody whose status is known."""
    with silenced():
        tables = (metric.calibration_at(horizon, risk, n, z) for n in (10, 5, 2, 1))
        return next(table for table in tables if table["observed"].notna().all())
