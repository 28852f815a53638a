"""What the displays share: the Axes, the look of each model, and labels that stay text."""

from __future__ import annotations

from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sknccs._typing import Floats
from sknccs.outcome._api import format_time

# Okabe and Ito's colours and a purple. Dark and light alternate, so that they differ in grey too.
COLOURS = ("#0072B2", "#E69F00", "#000000", "#CC79A7", "#009E73", "#56B4E9", "#D55E00", "#7F3C8D")
GREY = "0.45"
_DASHES = ("-", "--", "-.", (0, (1, 1)), (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^DvP"
_SERIES = "_sknccs_series"


def pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Drawing needs matplotlib, which comes with the `plot` extra of sknccs. Run "
            "`pip install '.[plot]'` in a checkout, or `pip install 'sknccs[plot] @ git+<URL>'` "
            "with the repository's URL, or just `pip install matplotlib`."
        ) from error
    return plt


def axes(ax: Any, size: tuple[float, float] = (5.6, 4.2)) -> Any:
    """The user's Axes, or those of a new figure."""
    plt = pyplot()
    if ax is None:
        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, plt.Axes):
        raise TypeError(
            f"`ax` must be one matplotlib Axes, not {type(ax).__name__}. Make one with "
            "`fig, ax = plt.subplots()`, or leave it out."
        )
    return ax


def plain(name: Any) -> str:
    """A name that matplotlib shows as it is written."""
    text = ", ".join(map(str, name)) if isinstance(name, tuple) else str(name)
    if pyplot().rcParams["text.parse_math"]:
        text = text.replace("$", r"\$")
    # Legends skip a label that begins with an underscore, so a space of no width goes first.
    return "\u200b" + text if text.startswith("_") else text


def series(ax: Any) -> list[Any]:
    """The lines that `draw_series` has put on these Axes."""
    return [line for line in ax.lines if hasattr(line, _SERIES)]


def draw_series(
    ax: Any, x: Any, y: Any, name: Any, style: dict[str, Any], *, markers: bool = False
) -> Any:
    """Draw one model's line in a look that the Axes do not have yet; `style` overrides it."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    k = len(series(ax))
    look: dict[str, Any] = {
        "color": COLOURS[k % len(COLOURS)],
        "linestyle": _DASHES[k % len(_DASHES)],
        "linewidth": 1.8,
        "zorder": 3,
        "label": None if name is None else plain(name),
    }
    if markers:
        look |= {"marker": _MARKERS[k % len(_MARKERS)], "markersize": 5.5, "linewidth": 1.2}
    (line,) = ax.plot(x, y, **look | normalize_kwargs(style, Line2D))
    setattr(line, _SERIES, True)
    return line


def draw_band(ax: Any, line: Any, lower: Any, upper: Any, **look: Any) -> Any:
    """Shade the confidence band of a line in its colour."""
    look = {"color": line.get_color(), "alpha": 0.18, "linewidth": 0, **look}
    return ax.fill_between(line.get_xdata(), lower, upper, **look)


def find_guide(ax: Any, key: str) -> Any:
    """The reference line that an earlier display drew under this key, or None."""
    return next((line for line in ax.lines if getattr(line, "_sknccs_guide", None) == key), None)


def as_guide(line: Any, key: str, linestyle: Any = ":") -> Any:
    """Make a line a reference line, which the displays on its Axes share."""
    line.set(color=GREY, linewidth=1.0, linestyle=linestyle, zorder=2)
    line._sknccs_guide = key
    return line


def finish(ax: Any, xlabel: str, ylabel: str, legend: str | None) -> None:
    """Label the Axes, and list whatever has a name."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    entries = sorted(
        zip(*ax.get_legend_handles_labels(), strict=True),
        key=lambda entry: hasattr(entry[0], "_sknccs_guide"),
    )
    if entries and legend is not None:
        ax.legend(*zip(*entries, strict=True), loc=legend, frameon=False, handlelength=2.8)


def in_percent(*axis: Any) -> None:
    """Show shares as percentages, at round values."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    for each in axis:
        each.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
        each.set_major_formatter(FuncFormatter(lambda share, _: f"{round(100 * share, 8):g}%"))


def write_out_log_ticks(axis: Any) -> None:
    """Label a logarithmic axis with plain round numbers, as many as suit its range."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    low, high = axis.get_view_interval()
    locator: Any = LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
    if high < 8 * low:
        locator = MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])
    axis.set(major_locator=locator, minor_locator=NullLocator(), major_formatter="{x:,.6g}")


def by_time(time: float | None, unit: str | None) -> str:
    """The horizon, to end an axis label."""
    if time is None:
        return ""
    return f" by {'time ' * (unit is None)}{format_time(time, unit)}"


def same_shape(**arrays: ArrayLike | None) -> list[Floats]:
    """The arrays that are given, which must have one shape."""
    given = {name: np.asarray(v, dtype=float) for name, v in arrays.items() if v is not None}
    if len({values.shape for values in given.values()}) > 1:
        shapes = ", ".join(f"`{name}` has {values.shape}" for name, values in given.items())
        raise ValueError(f"The arrays must have one shape, but {shapes}.")
    return list(given.values())


def read_limits(values: Floats, lower: ArrayLike | None, upper: ArrayLike | None) -> list[Floats]:
    """Both confidence limits of `values`, or neither."""
    if (lower is None) != (upper is None):
        raise ValueError("Give both `lower` and `upper`, or neither.")
    return same_shape(estimate=values, lower=lower, upper=upper)[1:]
