"""Who moves between risk categories when a model is extended."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._typing import Array, Floats, Ints
from sknccs.metrics import net_reclassification_improvement
from sknccs.plotting import _style
from sknccs.plotting._risks import risks_for, unit_of

_OUTCOMES = {"events": ("Events", 1), "non_events": ("Non-events", -1)}
_GAP = 0.3


class ReclassificationDisplay:
    """The reclassification tables of events and of non-events, side by side.

    A cell gives its share of that outcome, and the number of people in the cohort that this stands
    for. Moves the right way (events up, non-events down) are blue and marked +; moves the wrong
    way are orange and marked with a minus. A key below the tables says so.

    Parameters
    ----------
    table : DataFrame
        The `table` of `sknccs.metrics.net_reclassification_improvement`, with categories or
        without.
    time : float, optional
        The horizon, shown in the axis labels.
    unit : str, optional
        Its unit, such as "years".

    Attributes
    ----------
    cells_, texts_ : lists of matplotlib artists
    ax_, figure_ : matplotlib objects
        All are set by `plot`.

    Examples
    --------
    >>> from sknccs import make_outcome
    >>> from sknccs.plotting import ReclassificationDisplay
    >>> y = make_outcome([1, 1, 0, 0], [1, 2, 3, 4])
    >>> base, extended = [0.1, 0.3, 0.3, 0.1], [0.3, 0.4, 0.1, 0.1]
    >>> display = ReclassificationDisplay.from_predictions(y, base, extended, 2.5, cutoffs=[0.2])
    >>> display.table.loc["events"].to_numpy()
    array([[0., 1.],
           [0., 1.]])
    """

    def __init__(
        self, *, table: pd.DataFrame, time: float | None = None, unit: str | None = None
    ) -> None:
        self.table, self.time, self.unit = table, time, unit

    def plot(self, ax: Any = None) -> Self:
        """Draw both tables on one Axes, which should be about twice as wide as high.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default those of a new figure.

        Returns
        -------
        self
        """
        table = self.table
        if not isinstance(table, pd.DataFrame) or set(table.index.unique(0)) != set(_OUTCOMES):
            raise ValueError("`table` must be the `table` of `net_reclassification_improvement`.")
        n, categorical = table.shape[1], table.index.nlevels > 1
        place = np.arange(n)
        move = np.sign(place - place[:, None]) if categorical else np.array([[-1, 0, 1]])
        ax = _style.axes(ax, (1.6 + 2.0 * n, 1.9 + 0.75 * len(move)))
        self.cells_: list[Any] = []
        self.texts_: list[Any] = []
        for k, (outcome, (title, right_way)) in enumerate(_OUTCOMES.items()):
            counts = table.loc[outcome].to_numpy(dtype=float).reshape(move.shape)
            share, left = counts / counts.sum(), k * (n + _GAP)
            self._draw_cells(ax, left, counts, share, move * right_way)
            heading = f"{title}\n{share[move > 0].sum():.1%} up, {share[move < 0].sum():.1%} down"
            ax.text(left + n / 2, -0.08, heading, ha="center", va="bottom")
        labels = [_style.plain(label).replace(", ", ",\n") for label in table.columns]
        ax.set_xticks(np.r_[place, place + n + _GAP] + 0.5, labels * 2, fontsize="small")
        ax.set_yticks(place + 0.5 if categorical else [], labels * categorical, fontsize="small")
        # The room above the cells is for the headings.
        ax.set(xlim=(0, 2 * n + _GAP), ylim=(len(move), -0.4 - 0.1 * len(move)))
        ax.tick_params(length=0)
        ax.spines[:].set_visible(False)
        risk = "risk" + _style.by_time(self.time, self.unit)
        _style.finish(ax, f"Extended model's {risk}", "Base model's risk" * categorical, None)
        _draw_key(ax, "category" if categorical else "risk")
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _draw_cells(self, ax: Any, left: float, counts: Floats, share: Floats, gain: Ints) -> None:
        from matplotlib.colors import to_rgba
        from matplotlib.patches import Rectangle

        largest = max(share[gain != 0].max(), 1e-12)
        for (i, j), sign in np.ndenumerate(gain):
            colour: Any = "0.93"
            if sign:
                depth = 0.06 + 0.5 * float(share[i, j] / largest)
                colour = to_rgba(_style.COLOURS[int(sign < 0)], depth)
            cell = Rectangle((left + j, i), 1, 1, facecolor=colour, edgecolor="white", linewidth=2)
            self.cells_.append(ax.add_patch(cell))
            mark = ("", "+", "\N{MINUS SIGN}")[sign] if counts[i, j] else ""
            text = f"{mark}{share[i, j]:.1%}\n({counts[i, j]:,.0f})"
            look = {"ha": "center", "va": "center", "fontsize": "small", "color": "black"}
            self.texts_.append(ax.text(left + j + 0.5, i + 0.5, text, **look))

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Array,
        time: float,
        *,
        reference: Any = None,
        cutoffs: ArrayLike | None = (0.05, 0.20),
        cause: int | None = None,
        censoring_covariates: Any = None,
        sample_weight: ArrayLike | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw the moves from one fitted model to another.

        Parameters
        ----------
        estimator : fitted estimator
            The extended model; without `reference`, a `ModelPair`.
        X, y, time, cause, censoring_covariates, sample_weight, ax
            As for `ROCCurveDisplay.from_estimator`.
        reference : fitted estimator or callable, optional
            The base model, or a function from `X` to a published risk.
        cutoffs : array-like or None, default=(0.05, 0.20)
            The limits between risk categories. With None any change in risk is a move.

        Returns
        -------
        ReclassificationDisplay
        """
        metric = net_reclassification_improvement
        (base, extended), options = risks_for(
            metric, estimator, X, y, time, cause, censoring_covariates, sample_weight, reference
        )
        return cls.from_predictions(y, base, extended, time, cutoffs=cutoffs, ax=ax, **options)

    @classmethod
    def from_predictions(
        cls,
        y: Array,
        risk_base: ArrayLike,
        risk_extended: ArrayLike,
        time: float,
        *,
        cutoffs: ArrayLike | None = (0.05, 0.20),
        cause: int | None = None,
        censoring_covariates: Any = None,
        sample_weight: ArrayLike | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw the moves from one set of risks to another.

        Parameters
        ----------
        y, risk_base, risk_extended, time, cutoffs, cause, censoring_covariates, sample_weight
            As for `sknccs.metrics.net_reclassification_improvement`.
        ax : matplotlib Axes, optional

        Returns
        -------
        ReclassificationDisplay
        """
        result = net_reclassification_improvement(
            y,
            risk_base,
            risk_extended,
            time,
            cutoffs=cutoffs,
            cause=cause,
            censoring_covariates=censoring_covariates,
            sample_weight=sample_weight,
        )
        return cls(table=result.table, time=time, unit=unit_of(y)).plot(ax)


def _draw_key(ax: Any, unchanged: str) -> None:
    """Explain the signs, colours and numbers, below the axis label."""
    from matplotlib.patches import Patch
    from matplotlib.transforms import offset_copy

    entries = {
        "+ better: events up, non-events down": (_style.COLOURS[0], 0.45),
        "\N{MINUS SIGN} worse: the reverse": (_style.COLOURS[1], 0.45),
        f"same {unchanged}": ("0.93", 1),
    }
    ax.legend(
        handles=[Patch(facecolor=colour, label=text) for text, colour in entries.items()],
        title="Share of the events or non-events (estimated number in the cohort)",
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=offset_copy(ax.transAxes, ax.figure, y=-42, units="points"),
        ncols=3,
        frameon=False,
        fontsize="small",
        title_fontsize="small",
    )
