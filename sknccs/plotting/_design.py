"""A design's diagnostics: the numbers at risk that its weights recover, and their spread."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs.design import Design
from sknccs.design._api import follow_up_grid
from sknccs.outcome._api import read_outcome, time_axis_label
from sknccs.plotting import _style

_MOST_GROUPS = 12


class DesignDisplay:
    """The numbers at risk that a design's weights recover, and a histogram of the weights.

    The thin line of the weighted sample should follow the broad line of the cohort.

    Parameters
    ----------
    at_risk : DataFrame
        The `at_risk` or `at_risk_by_group` of `Design.summary`.
    weights : array-like of shape (n_subjects,)
    xlabel : str, default="Time"
        The name of the time scale.

    Attributes
    ----------
    lines_, cohort_lines_ : lists of matplotlib lines
    ax_ : matplotlib Axes
        That of the numbers at risk.
    weights_ax_ : matplotlib Axes or None
    figure_ : matplotlib Figure
        All are set by `plot`.

    Examples
    --------
    >>> from sknccs import NCCSampler
    >>> from sknccs.datasets import load_flchain
    >>> from sknccs.plotting import DesignDisplay
    >>> design = NCCSampler(2, match="sex", random_state=0).fit(*load_flchain()).design_
    >>> [line.get_label() for line in DesignDisplay.from_design(design, by="sex").lines_]
    ['sex = 0', 'sex = 1']
    """

    def __init__(self, *, at_risk: pd.DataFrame, weights: ArrayLike, xlabel: str = "Time") -> None:
        self.at_risk, self.weights, self.xlabel = at_risk, weights, xlabel

    def plot(self, ax: Any = None, *, name: str | None = None, **style: Any) -> Self:
        """Draw the two panels.

        Parameters
        ----------
        ax : matplotlib Axes, or two of them, optional
            By default those of a new figure. Given one, the weights are not drawn.
        name : str, optional
            The design's name in the legend, when several share the Axes.
        **style
            Passed to `matplotlib.axes.Axes.plot`, for the lines of the weighted sample.

        Returns
        -------
        self
        """
        groups = self._groups(name)
        if ax is None:
            ax = _style.pyplot().subplots(
                1, 2, figsize=(9.5, 4.0), width_ratios=(3, 2), layout="constrained"
            )[1]
        first, second = ax if np.shape(ax) == (2,) else (ax, None)
        self.ax_ = ax = _style.axes(first)
        self.weights_ax_ = None if second is None else _style.axes(second)
        self.lines_, self.cohort_lines_ = [], []
        for label, table in groups:
            time = table.index.get_level_values(-1)
            line = _style.draw_series(ax, time, table["recovered"], label, style)
            self.lines_.append(line)
            if table["cohort"].notna().any():
                look = {"color": line.get_color(), "linestyle": line.get_linestyle()}
                look = look if len(groups) > 1 else {"color": _style.GREY}
                self.cohort_lines_ += ax.plot(time, table["cohort"], lw=5, alpha=0.3, **look)
        if self.cohort_lines_ and _style.find_guide(ax, "cohort") is None:
            key = _style.as_guide(ax.plot([], [], label="Cohort")[0], "cohort", "-")
            key.set(linewidth=5, alpha=0.3)
        ax.set_ylim(0, 1.05 * max(ax.dataLim.y1, 1))
        ax.yaxis.set_major_formatter("{x:,.10g}")
        _style.finish(ax, self.xlabel, "Number at risk", "best")
        if self.weights_ax_ is not None:
            self._draw_weights(self.weights_ax_, self.lines_[0] if len(groups) == 1 else None)
        self.figure_ = ax.figure
        return self

    def _groups(self, name: str | None) -> list[tuple[str, pd.DataFrame]]:
        table = self.at_risk
        if table.index.nlevels == 1:
            return [("Weighted sample" if name is None else name, table)]
        code, levels = table.index.droplevel(-1).factorize()
        if len(levels) > _MOST_GROUPS:
            raise ValueError(
                f"There are {len(levels):,} subgroups, and at most {_MOST_GROUPS} can be drawn. "
                "Use a coarser `by`, or read them in `design.summary(by=...)`."
            )
        groups = []
        for k in range(len(levels)):
            rows = table[code == k]
            terms = [f"{a} = {b}" for a, b in zip(rows.index.names, rows.index[0], strict=True)]
            groups.append((("" if name is None else f"{name}: ") + ", ".join(terms[:-1]), rows))
        return groups

    def _draw_weights(self, ax: Any, line: Any) -> None:
        weights = np.asarray(self.weights, dtype=float)
        weights = weights[weights > 0]
        counts, edges = np.histogram(np.log(weights), 30)
        colour = _style.GREY if line is None else line.get_color()
        ax.stairs(counts, np.exp(edges), fill=True, color=colour, alpha=0.6)
        # On a log scale the few large weights, which matter most, can be seen.
        ax.set(xscale="log", yscale="log")
        ax.set_ylim(bottom=0.7)
        for axis in (ax.xaxis, ax.yaxis):
            _style.write_out_log_ticks(axis)
        _style.finish(ax, "Weight", "Subjects", None)

    @classmethod
    def from_design(
        cls,
        design: Design,
        *,
        by: Any = None,
        times: ArrayLike | None = None,
        register_by: Any = None,
        name: str | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw a design's diagnostics.

        Parameters
        ----------
        design : Design
            One with weights and an outcome.
        by, times, register_by
            As for `Design.summary`. By default the times are a fine grid over follow-up.
        name, ax, **style
            As for `plot`.

        Returns
        -------
        DesignDisplay
        """
        if not isinstance(design, Design):
            raise TypeError(
                f"`design` must be a design, such as a fitted sampler's `design_`, not "
                f"{type(design).__name__}."
            )
        weights = design.weights.to_numpy()
        grid = follow_up_grid(design, 250) if times is None else times
        summary = design.summary(by=by, times=grid, register_by=register_by)
        at_risk = summary.at_risk if by is None else summary.at_risk_by_group
        follow_up = read_outcome(design.y).follow_up
        xlabel = time_axis_label(follow_up.unit, follow_up.is_age)
        return cls(at_risk=at_risk, weights=weights, xlabel=xlabel).plot(ax, name=name, **style)
