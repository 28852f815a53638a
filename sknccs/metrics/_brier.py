"""The Brier score, and its scaled form."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from sknccs._typing import Array, Floats
from sknccs.metrics._inputs import read_at_horizon
from sknccs.metrics._measure import MeanMeasure, Measure, Sample
from sknccs.outcome._api import Gradient


def brier_score(
    y: Array,
    risk: ArrayLike,
    time: float,
    *,
    cause: int | None = None,
    censoring_covariates: Any = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    """The mean squared error of predicted risks at a horizon; lower is better.

    It is the weighted mean of ``(D - risk)^2``, where D is 1 for an event by the horizon and
    otherwise 0. Unlike scikit-survival's function of this name, it takes risks, not survival
    probabilities.

    Parameters
    ----------
    y : structured array of shape (n,)
        `design.y`, or a plain outcome.
    risk : array-like of shape (n,)
        The predicted chance of the event by `time`, from a model or a published equation.
    time : float
        The horizon, counted from each subject's entry.
    cause, censoring_covariates, sample_weight
        As for `time_dependent_auc`, which also says how subjects are weighted.

    Returns
    -------
    score : float

    Examples
    --------
    >>> from sknccs import make_outcome
    >>> from sknccs.metrics import brier_score
    >>> y = make_outcome([1, 1, 0, 0], [1, 2, 3, 4])
    >>> round(brier_score(y, [0.9, 0.4, 0.6, 0.1], 2.5), 3)
    0.185
    """
    horizon, (chance,) = read_at_horizon(
        y, time, cause, censoring_covariates, sample_weight, probability=True, risk=risk
    )
    return horizon.mean(*_squared_errors(chance))


class BrierScore(MeanMeasure):
    """The Brier score in a report."""

    key, label, scale, decimals = "brier_score", "Brier score", "logit", 4

    def terms(self, sample: Sample) -> tuple[Floats, Floats]:
        return _squared_errors(sample.risk)


class ScaledBrierScore(Measure):
    """One minus the Brier score over that of predicting the overall risk p for everyone.

    That score is ``p (1 - p)``. Kattan and Gerds (2018) call this the index of prediction accuracy.
    """

    key, label = "scaled_brier_score", "Scaled Brier score"

    def value(self, sample: Sample) -> float:
        overall = sample.horizon.observed_risk
        return 1 - sample.horizon.mean(*_squared_errors(sample.risk)) / (overall * (1 - overall))

    def influence(self, sample: Sample) -> Gradient:
        overall, ratio = sample.horizon.observed_risk, 1 - self.value(sample)
        (as_event, as_non_event), null = _squared_errors(sample.risk), overall * (1 - overall)
        # The overall risk minimises the null score, so its own error has no first-order effect.
        return sample.horizon.mean_gradient(
            (ratio * (1 - overall) ** 2 - as_event) / null,
            (ratio * overall**2 - as_non_event) / null,
        )


def _squared_errors(risk: Floats) -> tuple[Floats, Floats]:
    """Each unit's squared error as an event, and as a non-event."""
    return (1 - risk) ** 2, risk**2
