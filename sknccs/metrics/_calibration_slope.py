"""The calibration slope."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from sknccs._numerics.fitting.binomial import BinomialPoint
from sknccs._numerics.fitting.newton import maximise
from sknccs._numerics.indexing import by_row
from sknccs._typing import Array, Floats
from sknccs.metrics._inputs import read_at_horizon
from sknccs.metrics._measure import Measure, Sample
from sknccs.outcome._api import Gradient, Horizon

_MOST_LEVERAGE = 0.75  # Fay and Graubard's (2001) bound, which keeps the correction finite


def calibration_slope(
    y: Array,
    risk: ArrayLike,
    time: float,
    *,
    cause: int | None = None,
    censoring_covariates: Any = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    """The slope of the observed log odds of the event on the predicted log odds.

    It comes from a weighted logistic regression, with an intercept, of the status at the horizon
    on ``logit(risk)``. Below 1 the predictions are too extreme, as after overfitting; above 1
    they are too timid.

    Parameters
    ----------
    y : structured array of shape (n,)
        `design.y`, or a plain outcome.
    risk : array-like of shape (n,)
        The predicted chance of the event by `time`, from a model or a published equation.
        It must be strictly between 0 and 1.
    time : float
        The horizon, counted from each subject's entry.
    cause, censoring_covariates, sample_weight
        As for `time_dependent_auc`, which also says how subjects are weighted.

    Returns
    -------
    slope : float

    Examples
    --------
    >>> from sknccs import make_outcome
    >>> from sknccs.metrics import calibration_slope
    >>> y = make_outcome([1, 1, 0, 0], [1, 2, 3, 4])
    >>> round(calibration_slope(y, [0.5, 0.2, 0.5, 0.2], 2.5, sample_weight=[1, 1, 1, 4]), 6)
    1.0
    """
    horizon, (chance,) = read_at_horizon(
        y, time, cause, censoring_covariates, sample_weight, probability=True, risk=risk
    )
    return _SlopeFit(horizon, chance).slope


class CalibrationSlope(Measure):
    """The calibration slope in a report."""

    key, label = "calibration_slope", "Calibration slope"

    def value(self, sample: Sample) -> float:
        return sample.once(_fit_slope).slope

    def influence(self, sample: Sample) -> Gradient:
        fit = sample.once(_fit_slope)
        return fit.regression.gradient(np.array([0, 1 / fit.scale]))


def _fit_slope(sample: Sample) -> _SlopeFit:
    near = None if sample.original is None else sample.original.once(_fit_slope)
    return _SlopeFit(sample.horizon, sample.risk, near)


class _SlopeFit:
    """The regression on the standardised log odds. `near` is a fit to similar data."""

    def __init__(self, horizon: Horizon, risk: Floats, near: _SlopeFit | None = None) -> None:
        known = horizon.weight > 0
        if n := np.count_nonzero(known & ((risk <= 0) | (risk >= 1))):
            raise ValueError(
                f"`risk` is exactly 0 or 1 in {n:,} rows, where its log odds are infinite. Bound "
                "it, as in `np.clip(risk, 0.001, 0.999)`, or use `calibration_table`."
            )
        risk = np.where(known, risk, 0.5)
        log_odds = np.log(risk / (1 - risk))
        self.center: float = log_odds[known].mean() if near is None else near.center
        self.scale: float = log_odds[known].std() if near is None else near.scale
        if near is None:
            self._check(log_odds[horizon.event_weight > 0], log_odds[horizon.non_event_weight > 0])
        Z = np.array([np.ones(len(risk)), (log_odds - self.center) / self.scale]).T
        self.regression: StatusRegression = StatusRegression(
            horizon, Z, near.regression if near else None
        )
        self.slope = float(self.regression.coef[1] / self.scale)

    def _check(self, events: Floats, others: Floats) -> None:
        if self.scale <= 1e-11 * abs(self.center):
            raise ValueError(
                "`risk` is the same for everyone, so it has no slope. Use "
                "`observed_expected_ratio`."
            )
        if events.min() >= others.max() or events.max() <= others.min():
            raise ValueError(
                "`risk` separates the events from the non-events, so the slope is infinite. "
                "It needs more events, or risks predicted out of fold."
            )


class StatusRegression:
    """The weighted logistic regression of the units' status on the columns of `Z`.

    The first column is the intercept's, and `ridge` applies to the others, with the events' weights
    scaled to add up to 1. With `near`, a fit to similar data, the search starts from its solution.
    """

    def __init__(
        self, horizon: Horizon, Z: Floats, near: StatusRegression | None, ridge: float = 0.0
    ) -> None:
        self._Z, self._unit = Z, horizon.event_weight.sum()
        self._ridge = np.r_[0.0, np.full(Z.shape[1] - 1, ridge)]
        share = horizon.event_weight / np.maximum(horizon.weight, 1e-300)
        self._at = partial(BinomialPoint, "logit", Z, share, horizon.weight / self._unit)
        coef = None if near is None else self._refine(near.coef)
        if coef is None:
            start = np.r_[logit(horizon.observed_risk), np.zeros(Z.shape[1] - 1)]
            names = ["intercept", *["risk"] * (Z.shape[1] - 1)]
            coef, _ = maximise(self._at, names, self._ridge, start)
        self.coef: Floats = coef

    def gradient(self, combination: Floats) -> Gradient:
        """The gradient of ``coef @ combination``, enlarged to the effect of leaving each unit out.

        A control with a large weight pulls the fit towards itself, which hides its residual.
        """
        point = self._at(self.coef)
        solved = np.linalg.solve(point.information + np.diag(self._ridge), self._Z.T).T
        leverage = np.minimum(point.curvature * (solved * self._Z).sum(axis=1), _MOST_LEVERAGE)
        effect = by_row(1 / (self._unit * (1 - leverage)), solved @ combination)
        chance = expit(point.predictor)
        return Gradient(by_row(1 - chance, effect), by_row(-chance, effect), np.zeros_like(effect))

    def _refine(self, coef: Floats) -> Floats | None:
        """A few plain Newton steps, or None if they do not settle."""
        for _ in range(5):
            point = self._at(coef)
            information = point.information + np.diag(self._ridge)
            step = np.linalg.solve(information, point.score - self._ridge * coef)
            coef, size = coef + step, np.abs(step).max()
            if not 0.02 < size < 1:  # after a step of 0.02 the error is near its square
                return coef if size < 1 else None
        return None
