"""Net benefit against the threshold for treatment."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sknccs._numerics.ranks import weighted_quantile_groups
from sknccs._typing import Array, Floats
from sknccs.metrics import net_benefit
from sknccs.metrics._api import read_risk
from sknccs.outcome._api import read_outcome
from sknccs.plotting import _style
from sknccs.plotting._risks import name_of, risks_for, unit_of


class DecisionCurveDisplay:
    """The net benefit of treating by a model, beside treating everyone and treating no one.

    Parameters
    ----------
    thresholds, net_benefit, treat_all : array-like of shape (n_thresholds,)
        The index of `sknccs.metrics.net_benefit`, and its columns `model` and `treat_all`.
    time : float, optional
        The horizon, shown in an axis label.
    unit : str, optional
        Its unit, such as "years".
    name : str, optional

    Attributes
    ----------
    line_, ax_, figure_ : matplotlib objects
        Set by `plot`.

    Examples
    --------
    >>> from sknccs import make_outcome
    >>> from sknccs.plotting import DecisionCurveDisplay
    >>> y = make_outcome([1, 1, 0, 0], [1, 2, 3, 4])
    >>> risk = [0.9, 0.4, 0.6, 0.1]
    >>> DecisionCurveDisplay.from_predictions(y, risk, 2.5, thresholds=[0.2, 0.5]).net_benefit
    array([0.4375, 0.    ])
    """

    def __init__(
        self,
        *,
        thresholds: ArrayLike,
        net_benefit: ArrayLike,
        treat_all: ArrayLike,
        time: float | None = None,
        unit: str | None = None,
        name: str | None = None,
    ) -> None:
        self.thresholds, self.net_benefit, self.treat_all = thresholds, net_benefit, treat_all
        self.time, self.unit, self.name = time, unit, name

    def plot(self, ax: Any = None, *, name: str | None = None, **style: Any) -> Self:
        """Draw the curve. Models on one Axes share the lines for treating all and none.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default those of a new figure.
        name : str, optional
            Replaces the display's name in the legend.
        **style
            Passed to `matplotlib.axes.Axes.plot`.

        Returns
        -------
        self
        """
        thresholds, benefit, treat_all = _style.same_shape(
            thresholds=self.thresholds, net_benefit=self.net_benefit, treat_all=self.treat_all
        )
        ax = _style.axes(ax)
        name = self.name if name is None else name
        label = "Model" if name is None else name
        self.line_ = _style.draw_series(ax, thresholds, benefit, label, style)
        # The "treat all" line depends only on the overall risk, so models with one risk share it.
        share = treat_all[0] * (1 - thresholds[0]) + thresholds[0]
        key = f"treat all {share:.6g}"
        if _style.find_guide(ax, key) is None:
            first = _style.find_guide(ax, "treat none") is None
            label = "Treat all" if first else f"Treat all ({_style.plain(label)})"
            line = _style.as_guide(ax.plot(thresholds, treat_all, label=label)[0], key, "-")
            if first:
                _style.as_guide(ax.axhline(0, label="Treat none"), "treat none")
            else:
                line.set(color=self.line_.get_color(), linestyle=self.line_.get_linestyle())
        # The "treat all" line falls far below 0, which is of no interest, so the axis is cut.
        top = 1.08 * max(ax.dataLim.y1, 1e-6)
        ax.set(xlim=(0, ax.dataLim.x1), ylim=(-0.2 * top, top))
        _style.in_percent(ax.xaxis)
        xlabel = "Threshold of risk" + _style.by_time(self.time, self.unit)
        _style.finish(ax, xlabel, "Net benefit", "upper right")
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Array,
        time: float,
        *,
        thresholds: ArrayLike | None = None,
        cause: int | None = None,
        censoring_covariates: Any = None,
        sample_weight: ArrayLike | None = None,
        name: str | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw the decision curve of a fitted model.

        Parameters
        ----------
        estimator, X, y, time, cause, censoring_covariates, sample_weight, name, ax, **style
            As for `ROCCurveDisplay.from_estimator`.
        thresholds : array-like, optional
            As for `from_predictions`.

        Returns
        -------
        DecisionCurveDisplay
        """
        (risk,), options = risks_for(
            net_benefit, estimator, X, y, time, cause, censoring_covariates, sample_weight
        )
        options |= {"thresholds": thresholds, "name": name_of(estimator, name), "ax": ax}
        return cls.from_predictions(y, risk, time, **options, **style)

    @classmethod
    def from_predictions(
        cls,
        y: Array,
        risk: ArrayLike,
        time: float,
        *,
        thresholds: ArrayLike | None = None,
        cause: int | None = None,
        censoring_covariates: Any = None,
        sample_weight: ArrayLike | None = None,
        name: str | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw the decision curve of given risks.

        Parameters
        ----------
        y, risk, time, cause, censoring_covariates, sample_weight
            As for `sknccs.metrics.net_benefit`.
        thresholds : array-like, optional
            Rising probabilities. By default they run from 0 to a round number that about 98% of
            the cohort's risks are below.
        name, ax, **style
            As for `plot`.

        Returns
        -------
        DecisionCurveDisplay
        """
        curve = net_benefit(
            y,
            risk,
            time,
            thresholds=_thresholds(y, risk, sample_weight) if thresholds is None else thresholds,
            cause=cause,
            censoring_covariates=censoring_covariates,
            sample_weight=sample_weight,
        )
        display = cls(
            thresholds=curve.index.to_numpy(),
            net_benefit=curve["model"].to_numpy(),
            treat_all=curve["treat_all"].to_numpy(),
            time=time,
            unit=unit_of(y),
            name=name,
        )
        return display.plot(ax, **style)


def _thresholds(y: Array, risk: ArrayLike, sample_weight: ArrayLike | None) -> Floats:
    """A grid over the risks that occur, so that a rare outcome's curve fills the plot."""
    outcome = read_outcome(y, sample_weight)
    counted = outcome.weight > 0
    chance = read_risk(risk, y, outcome, probability=True)[counted]
    group = weighted_quantile_groups(chance, outcome.weight[counted], 50)
    ends = np.array([0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 0.99])
    high = min(chance[group == group.max()].min(), ends[-1])
    return np.linspace(0, ends[np.searchsorted(ends, high)], 101)
