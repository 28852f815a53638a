"""Cumulative incidence curves, with the numbers at risk."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._tables import as_text
from sknccs._typing import Floats
from sknccs.outcome._api import time_axis_label
from sknccs.plotting import _style

_COLUMNS = ("group", "time", "risk", "lower", "upper", "n_at_risk")
_STANDARDIZED = {"risk": "risk", "risk_lower": "lower", "risk_upper": "upper"}
_CURVE = ["group", "start"]
_FEW_HORIZONS = 20
_LONG_NAME = 16  # characters
_LINE_HEIGHT = 13  # points, in the table of numbers at risk


class IncidenceDisplay:
    """Each group's risk over time, with pointwise bands and the numbers at risk.

    Parameters
    ----------
    table : DataFrame
        From `sknccs.cumulative_incidence`. Its default `times` give steps; a few horizons are
        marked, and joined by straight lines. A table from `sknccs.standardized_risk` gives a curve
        for each exposure, and no numbers at risk.

    Attributes
    ----------
    lines_, bands_, texts_ : lists of matplotlib artists
        `texts_` are the numbers at risk, group by group.
    ax_, figure_ : matplotlib objects
        All are set by `plot`.

    Examples
    --------
    >>> from sknccs import NCCSampler, cumulative_incidence
    >>> from sknccs.datasets import load_flchain
    >>> from sknccs.plotting import IncidenceDisplay
    >>> X, y = NCCSampler(2, random_state=0).fit_resample(*load_flchain())
    >>> display = IncidenceDisplay(cumulative_incidence(y, by=X["sex"])).plot()
    >>> [line.get_label() for line in display.lines_]
    ['sex = 0', 'sex = 1']
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table

    def plot(
        self,
        ax: Any = None,
        *,
        until: float | None = None,
        ticks: ArrayLike | None = None,
        at_risk: bool = True,
        **style: Any,
    ) -> Self:
        """Draw the curves.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default those of a new figure.
        until : float, optional
            The last horizon to draw. Few people remain at the very end of follow-up, and the
            curves are erratic there.
        ticks : array-like, optional
            The points of the time axis that are labelled. Those that are in the table get numbers
            at risk.
        at_risk : bool, default=True
            Whether to write the cohort's estimated numbers at risk below the axis.
        **style
            Passed to `matplotlib.axes.Axes.plot`.

        Returns
        -------
        self
        """
        table = _curves(self.table)
        facts, is_standardized = table.attrs, "n_at_risk" not in table
        at_risk = at_risk and not is_standardized
        groups = [rows.sort_values("time") for _, rows in table.groupby(_CURVE, sort=False)]
        names = [_group_name(rows["group"].iloc[0], facts.get("by")) for rows in groups]
        starts = [rows["start"].iloc[0] for rows in groups]
        if len(set(starts)) > 1:
            names = [f"{name}, from {start:g}" for name, start in zip(names, starts, strict=True)]
        end = table["time"][table["risk"].notna()].max() if until is None else until
        if end < (first := table["time"].min()):
            raise ValueError(
                f"`until` is {end:g}, before the table's first horizon, {first:g}. Give a later "
                "one, or earlier `times` to `cumulative_incidence`."
            )
        whole = max(map(len, groups)) > _FEW_HORIZONS
        stepped = whole and not is_standardized
        ax = _style.axes(ax, (6.0, 4.4 + 0.2 * at_risk * len(groups)))
        self.lines_: list[Any] = []
        self.bands_: list[Any] = []
        for name, start, rows in zip(names, starts, groups, strict=True):
            time, risk, lower, upper = _cut(rows, end, stepped)
            look = {"drawstyle": "steps-post"} if stepped else {}
            label = name if len(groups) > 1 else None
            line = _style.draw_series(
                ax, start + time, risk, label, look | style, markers=not whole
            )
            self.lines_.append(line)
            step = "post" if stepped else None
            self.bands_.append(_style.draw_band(ax, line, lower, upper, step=step))

        known = table["start"] + table["time"]
        left, right = min(starts), known[table["time"] <= end].max()
        right = max(right, left + end)
        points = _ticks(known.unique(), left, right) if ticks is None else np.ravel(ticks)
        if ticks is not None or not (whole and is_standardized):
            ax.set_xticks(points)
        ax.set_xlim(left, left + 1.01 * (right - left))
        ax.set_ylim(0, 1.05 * max(ax.dataLim.y1, 1e-6))
        _style.in_percent(ax.yaxis)
        cause = "" if facts.get("cause") is None else f" of cause {facts['cause']}"
        xlabel = time_axis_label(facts.get("unit"), facts.get("is_age", False))
        ylabel = "Standardised risk" if is_standardized else "Cumulative incidence"
        _style.finish(ax, xlabel, ylabel + cause, "upper left")
        self.texts_: list[Any] = []
        if at_risk:
            counts = [_at_risk(rows, points) for rows in groups]
            if max(map(len, names)) > _LONG_NAME:  # the legend has them in full
                names = [as_text(rows["group"].iloc[0]) for rows in groups]
            self._write_at_risk(ax, names if len(groups) > 1 else [""], points, counts)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _write_at_risk(
        self, ax: Any, names: list[str], points: Floats, counts: list[Floats]
    ) -> None:
        def write(text: str, x: float, row: int, shift: float = 0, **look: Any) -> Any:
            place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
            offset = (shift, -42 - _LINE_HEIGHT * row)
            look = {"va": "top", "fontsize": "small", "annotation_clip": False, **look}
            return ax.annotate(text, (x, 0), offset, **place, **look)

        left = ax.get_xlim()[0]
        write("Estimated number at risk in the cohort", left, 0, -14, fontweight="bold")
        for row, (name, line, numbers) in enumerate(
            zip(names, self.lines_, counts, strict=True), 1
        ):
            write(_style.plain(name), left, row, -26, ha="right", color=line.get_color())
            for x, n in zip(points, numbers, strict=True):
                self.texts_.append(write("" if np.isnan(n) else f"{n:,.0f}", x, row, ha="center"))


def _curves(table: Any) -> pd.DataFrame:
    """Either kind of table, with the columns of one from `cumulative_incidence`."""
    columns = set(getattr(table, "columns", ()))
    if set(_COLUMNS) <= columns:
        return table.assign(start=table.get("start", 0.0))
    if not (set(_STANDARDIZED) <= columns and table.index.nlevels == 2):
        raise ValueError(
            f"`table` needs the columns {list(_COLUMNS)}, as from `cumulative_incidence`; or the "
            "columns and the index of one from `standardized_risk`."
        )
    curves = table[list(_STANDARDIZED)].rename(columns=_STANDARDIZED)
    curves = curves.rename_axis(["time", "group"]).reset_index().assign(start=0.0)
    curves.attrs = table.attrs | {"by": table.index.names[1]}
    return curves


def _group_name(level: Any, variable: Any) -> str:
    """The level, after its variable's name unless it is a word."""
    named = variable is not None and not (isinstance(level, str) and level[:1].isalpha())
    named |= variable is not None and str(level).lower() in ("yes", "no")
    sign = "in" if isinstance(level, pd.Interval) else "="
    return f"{variable} {sign} {as_text(level)}" if named else as_text(level)


def _ticks(known: Floats, left: float, right: float) -> Floats:
    """Round points of the time scale if they are among the table's, or else some of those."""
    from matplotlib.ticker import MaxNLocator

    ticks = MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(left, right)
    points = np.array([x for x in ticks if left <= x <= right])
    if len(known) > _FEW_HORIZONS and np.isclose(points[:, None], known).any(axis=1).all():
        return points
    known = np.sort(known[known <= right])
    return known[:: -(-len(known) // 8)]


def _at_risk(rows: pd.DataFrame, points: Floats) -> Floats:
    """A group's number at risk at these points of the time scale; NaN if the table lacks it."""
    known, counts = (rows["start"] + rows["time"]).to_numpy(), rows["n_at_risk"].to_numpy()
    nearest = np.abs(known - points[:, None]).argmin(axis=1)
    unknown = np.where((points > known[-1]) & (len(known) > _FEW_HORIZONS), 0, np.nan)
    return np.where(np.isclose(known[nearest], points, 1e-9, 1e-9), counts[nearest], unknown)


def _cut(rows: pd.DataFrame, end: float, whole: bool) -> Floats:
    """The times, risks and limits up to `end`. A whole curve's last step is drawn out to there."""
    values = rows[["time", "risk", "lower", "upper"]].to_numpy(dtype=float)
    shown = values[values[:, 0] <= end]
    if whole and len(shown) < len(values):
        shown = np.vstack([shown, [end, *shown[-1, 1:]]])
    return shown.T
