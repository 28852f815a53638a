"""The effect of each marker in a scan against the evidence for it."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from sknccs._typing import Floats
from sknccs.plotting import _style

_COLUMNS = ("coefficient", "standard_error", "hazard_ratio", "q_value")


class VolcanoDisplay:
    """Each marker's hazard ratio against its p-value, with the discoveries set apart.

    Parameters
    ----------
    table : DataFrame
        From `sknccs.scan_markers`. Markers with no estimate are counted in the legend.

    Attributes
    ----------
    discoveries_, others_ : matplotlib collections
    texts_ : list of matplotlib artists
    ax_, figure_ : matplotlib objects
        All are set by `plot`.

    Examples
    --------
    >>> import pandas as pd
    >>> from sknccs.plotting import VolcanoDisplay
    >>> columns = ["coefficient", "standard_error", "hazard_ratio", "q_value"]
    >>> rows = [[0.5, 0.1, 1.65, 1e-6], [-0.1, 0.1, 0.9, 0.32]]
    >>> display = VolcanoDisplay(pd.DataFrame(rows, ["CRP", "IL6"], columns)).plot()
    >>> [text.get_text() for text in display.texts_]
    ['CRP']
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table

    def plot(self, ax: Any = None, *, q: float = 0.05, n_labels: int = 8, **style: Any) -> Self:
        """Draw the markers.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default those of a new figure.
        q : float, default=0.05
            The false discovery rate: markers with a smaller q-value are discoveries.
        n_labels : int, default=8
            The most discoveries to name, strongest first. Names that would overlap are left out.
        **style
            Passed to `matplotlib.axes.Axes.scatter`.

        Returns
        -------
        self
        """
        table = self.table
        if not set(_COLUMNS) <= set(getattr(table, "columns", ())):
            raise ValueError(f"`table` needs the columns {list(_COLUMNS)}, as from `scan_markers`.")
        if not 0 < q < 1:
            raise ValueError(f"`q` must be between 0 and 1, such as 0.05, not {q!r}.")
        coef, error, ratio, q_value = table[list(_COLUMNS)].to_numpy(dtype=float).T
        # The p-value of a strong marker underflows to 0, and the Wald statistic then stands in.
        height = -(np.log(2) + log_ndtr(-np.abs(coef / error))) / np.log(10)
        if "p_value" in table.columns:
            p_value = table["p_value"].to_numpy(dtype=float)
            height[p_value > 0] = -np.log10(p_value[p_value > 0])
        fitted = np.isfinite(height) & np.isfinite(ratio) & (ratio > 0)
        found, rest = fitted & (q_value < q), fitted & ~(q_value < q)
        ax = _style.axes(ax)
        self.discoveries_, self.others_ = (
            ax.scatter(ratio[rows], height[rows], **{"label": f"{text} ({rows.sum():,})"} | look)
            for rows, text, look in (
                (found, f"q < {q:g}", {"color": _style.COLOURS[0], "s": 26, "zorder": 3} | style),
                (rest, "Others", {"color": "0.65", "s": 10, "linewidths": 0} | style),
            )
        )
        if not fitted.all():
            ax.plot([], [], linestyle="none", label=f"No estimate ({np.sum(~fitted):,})")
        _style.as_guide(ax.axvline(1), "no effect")
        reach = np.exp(1.25 * np.abs(coef[fitted]).max(initial=0.05))
        top = 1.1 * height[fitted].max(initial=1)
        ax.set(xscale="log", xlim=(1 / reach, reach), ylim=(0, top))
        _style.write_out_log_ticks(ax.xaxis)
        xlabel = "Hazard ratio" + " per SD" * bool(table.attrs.get("per_sd"))
        _style.finish(ax, xlabel, "\N{MINUS SIGN}log\N{SUBSCRIPT ONE}\N{SUBSCRIPT ZERO} p", "best")
        strongest = np.flatnonzero(found)[np.argsort(-height[found])][:n_labels]
        self.texts_ = _write_names(ax, table.index[strongest], ratio[strongest], height[strongest])
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _write_names(ax: Any, names: pd.Index, x: Floats, y: Floats) -> list[Any]:
    """Put each name to the right or left of its point, wherever it covers no earlier name."""
    ax.figure.draw_without_rendering()
    texts: list[Any] = []
    for name, point in zip(names, zip(x, y, strict=True), strict=True):
        for shift, side in ((5, "left"), (-5, "right")):
            look = {"textcoords": "offset points", "ha": side, "va": "center", "fontsize": "small"}
            text = ax.annotate(_style.plain(name), point, (shift, 0), **look)
            if not text.get_window_extent().count_overlaps([t.get_window_extent() for t in texts]):
                texts.append(text)
                break
            text.remove()
    return texts
