"""The calibration slope."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from sknccs._numerics.fitting.binomial import BinomialPoint
from sknccs._numerics.fitting.newton import maximise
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
    return Recalibration(horizon, chance).slope


class CalibrationSlope(Measure):
    """The calibration slope in a report."""

    key, label = "calibration_slope", "Calibration slope"

    def value(self, sample: Sample) -> float:
        return sample.once(_recalibrate).slope

    def influence(self, sample: Sample) -> Gradient:
        return sample.once(_recalibrate).gradient()


def _recalibrate(sample: Sample) -> Recalibration:
    near = sample.original and sample.original.once(_recalibrate)
    return Recalibration(sample.horizon, sample.risk, near)


class Recalibration:
    """The logistic regression of the units' status on their predicted log odds.

    With `near`, a fit to similar data, it starts from that fit's solution.
    """

    def __init__(self, horizon: Horizon, risk: Floats, near: Recalibration | None = None) -> None:
        self._known = known = np.flatnonzero(horizon.weight > 0)
        risk, events, weight = risk[known], horizon.event_weight[known], horizon.weight[known]
        if n := np.count_nonzero((risk <= 0) | (risk >= 1)):
            raise ValueError(
                f"`risk` is exactly 0 or 1 in {n:,} rows, where its log odds are infinite. Bound "
                "it, as in `np.clip(risk, 0.001, 0.999)`, or use `calibration_table`."
            )
        log_odds = np.log(risk / (1 - risk))
        self._center: float = log_odds.mean() if near is None else near._center
        self._scale: float = log_odds.std() if near is None else near._scale
        if self._scale <= 1e-11 * abs(self._center):
            raise ValueError(
                "`risk` is the same for everyone, so it has no slope. Use "
                "`observed_expected_ratio`."
            )
        self._Z = np.array([np.ones(len(risk)), (log_odds - self._center) / self._scale]).T
        self._n_units, self._mean_weight = len(horizon.weight), weight.mean()
        self._at = partial(BinomialPoint, "logit", self._Z, events / weight, weight / weight.mean())
        coef = None if near is None else self._refine(near._coef)
        if coef is None:
            cases, others = log_odds[events > 0], log_odds[events < weight]
            if cases.min() >= others.max() or cases.max() <= others.min():
                raise ValueError(
                    "`risk` separates the events from the non-events, so the slope is infinite. "
                    "It needs more events, or risks predicted out of fold."
                )
            coef, _ = maximise(self._at, ["intercept", "risk"])
        self._coef: Floats = coef
        self.slope = float(coef[1] / self._scale)

    def gradient(self) -> Gradient:
        """The slope's derivatives, each enlarged to the effect of leaving its unit out.

        A control with a large weight pulls the fit towards itself, which hides its residual.
        """
        point, columns = self._at(self._coef), self._Z.T
        solved = np.linalg.solve(point.information, columns)
        leverage = point.curvature * (solved * columns).sum(axis=0)
        effect = solved[1] / self._scale / (1 - np.minimum(leverage, _MOST_LEVERAGE))
        chance, gradient = expit(point.predictor), np.zeros((3, self._n_units))
        gradient[:2, self._known] = effect * (1 - chance), -effect * chance
        return Gradient(*gradient / self._mean_weight)

    def _refine(self, coef: Floats) -> Floats | None:
        """A few plain Newton steps, or None if they do not settle."""
        for _ in range(5):
            point = self._at(coef)
            step = np.linalg.solve(point.information, point.score)
            coef, size = coef + step, np.abs(step).max()
            if not 0.02 < size < 1:  # after a step of 0.02 the error is near its square
                return coef if size < 1 else None
        return None
