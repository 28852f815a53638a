"""What candidate designs cost, against the precision that they keep."""

from __future__ import annotations

from itertools import cycle
from typing import Any, Self

import numpy as np
import pandas as pd

from sknccs._tables import examples
from sknccs.plotting import _style

_MARKERS = "os^DvP"


class DesignComparisonDisplay:
    """Each design's efficiency and bias for each statistic, beside its number of assays.

    The bias is in units of the design's own standard error, with bars for two Monte Carlo errors.
    Within the grey band, a quarter of a standard error, a 95% interval still covers over 94%.

    Parameters
    ----------
    table : DataFrame
        From ``compare_designs(...).to_frame()``.

    Attributes
    ----------
    lines_ : list of matplotlib artists
        Each design's efficiencies.
    ax_ : array of two matplotlib Axes
    figure_ : matplotlib Figure
        All are set by `plot`.

    Examples
    --------
    >>> from sknccs import IPWCoxRegressor, NCCSampler, compare_designs
    >>> from sknccs.datasets import make_zhou_cohort
    >>> from sknccs.plotting import DesignComparisonDisplay
    >>> cohort, y = make_zhou_cohort(1000, random_state=0)
    >>> comparison = compare_designs([NCCSampler()], IPWCoxRegressor(), cohort, y, n_draws=5)
    >>> DesignComparisonDisplay(table=comparison.to_frame()).table.index.unique("design").tolist()
    ['NCCSampler()']
    """

    def __init__(self, *, table: pd.DataFrame) -> None:
        self.table = table

    def plot(self, ax: Any = None, *, statistics: Any = None) -> Self:
        """Draw efficiency on the first Axes and bias on the second.

        Parameters
        ----------
        ax : array of two matplotlib Axes, optional
            By default those of a new figure.
        statistics : str or list of str, optional
            Which to show; by default all.

        Returns
        -------
        self
        """
        plt, names = _style.pyplot(), self._choose(statistics)
        designs = self.table.index.unique("design")
        if ax is None:
            height = 1.3 + 0.2 * len(designs) + len(names) * max(0.35, 0.13 * len(designs))
            ax = plt.subplots(1, 2, figsize=(9, height), layout="constrained")[1]
        if np.shape(ax) != (2,):
            raise TypeError("`ax` must be two matplotlib Axes, as from `plt.subplots(1, 2)`.")
        left, right = map(_style.axes, ax)
        place = np.arange(len(names))
        self.lines_ = []
        looks = zip(cycle(_style.COLOURS), cycle(_MARKERS))
        for k, (design, (colour, marker)) in enumerate(zip(designs, looks, strict=False)):
            rows = self.table.loc[design].loc[names]
            level = place + 0.7 * ((k + 0.5) / len(designs) - 0.5)
            label = _style.plain(f"{design} ({rows['n_assays'].iloc[0]:,.0f} assays)")
            look = {"color": colour, "marker": marker, "markersize": 5.5, "linestyle": "none"}
            left.hlines(level, 0, rows["efficiency"], color=colour, linewidth=0.9)
            self.lines_ += left.plot(rows["efficiency"], level, label=label, clip_on=False, **look)
            bias, error = (rows[name] / rows["standard_error"] for name in ("bias", "bias_se"))
            right.errorbar(bias, level, xerr=2 * error, elinewidth=0.9, **look)
        _style.as_guide(right.axvline(0), "no bias")
        right.axvspan(-0.25, 0.25, color="0.93", zorder=0)
        reach = max(*np.abs(right.get_xlim()), 0.5)
        right.set(xlim=(-reach, reach), ylim=(len(names) - 0.5, -0.5))
        right.set_yticks(place, [])
        left.set(xlim=(0, 1), ylim=right.get_ylim())
        left.set_yticks(place, [_style.plain(name) for name in names])
        _style.in_percent(left.xaxis)
        _style.finish(left, "Efficiency relative to the full cohort", "", None)
        _style.finish(right, "Bias, in standard errors", "", None)
        left.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
        self.ax_, self.figure_ = np.array([left, right]), left.figure
        return self

    def _choose(self, statistics: Any) -> list[str]:
        available = self.table.index.unique("statistic").tolist()
        if statistics is None:
            return available
        names = [statistics] if isinstance(statistics, str) else list(statistics)
        if not names or not set(names) <= set(available):
            raise ValueError(
                f"`statistics` must be some of {examples(available, 20)}, not {statistics!r}."
            )
        return names
