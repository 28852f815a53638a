"""Scaled Schoenfeld residuals against time."""

from __future__ import annotations

from typing import Any, NamedTuple, Self

import numpy as np

from sknccs._typing import Floats
from sknccs.outcome._api import time_axis_label
from sknccs.plotting import _style

_MOST_COLUMNS = 3


class ResidualPanel(NamedTuple):
    """One coefficient's residual at each event, and the curve through them on a grid of times."""

    name: str
    coefficient: float
    time: Floats
    residuals: Floats
    grid: Floats
    curve: Floats
    lower: Floats
    upper: Floats


class SchoenfeldDisplay:
    """How each log hazard ratio changes over time, as `proportional_hazards_test` plots it.

    Attributes
    ----------
    panels : list of ResidualPanel
    ax_ : array of matplotlib Axes
    figure_ : matplotlib Figure
        Both are set by `plot`.
    """

    def __init__(self, panels: list[ResidualPanel], unit: str | None, is_age: bool) -> None:
        self.panels, self.unit, self.is_age = panels, unit, is_age

    def plot(self, ax: Any = None, *, residuals: bool = True) -> Self:
        """Draw each panel on one of these Axes, or on a new figure, with or without `residuals`."""
        n = len(self.panels)
        self.ax_ = _new_axes(n) if ax is None else np.ravel(np.array(ax, dtype=object))
        if len(self.ax_) != n:
            raise ValueError(
                f"`ax` must be {n} matplotlib Axes, one for each coefficient, not {len(self.ax_)}. "
                "Choose fewer with `terms`, or leave `ax` out."
            )
        for each, panel in zip(map(_style.axes, self.ax_), self.panels, strict=True):
            if residuals:
                dots = {"s": 7, "color": _style.GREY, "linewidths": 0}
                each.scatter(panel.time, panel.residuals, alpha=0.35, **dots)
            _style.as_guide(each.axhline(panel.coefficient), "constant").set_color("black")
            line = _style.draw_series(each, panel.grid, panel.curve, None, {})
            _style.draw_band(each, line, panel.lower, panel.upper, alpha=0.25)
            each.set_title(_style.plain(panel.name), loc="left", fontsize="medium")
            _style.finish(each, time_axis_label(self.unit, self.is_age), "Log hazard ratio", None)
        self.figure_ = self.ax_[0].figure
        return self


def _new_axes(n: int) -> Any:
    n_rows = -(-n // _MOST_COLUMNS)
    n_columns = -(-n // n_rows)
    size = (5.6, 4.2) if n == 1 else (3.6 * n_columns, 3.0 * n_rows)
    _, grid = _style.pyplot().subplots(
        n_rows, n_columns, figsize=size, layout="constrained", squeeze=False
    )
    for spare in grid.ravel()[n:]:
        spare.remove()
    return grid.ravel()[:n]
