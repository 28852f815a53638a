"""Calibration in the large: observed over expected risk."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sknccs._typing import Array, Floats
from sknccs.metrics._inputs import read_at_horizon
from sknccs.metrics._measure import Measure, Sample
from sknccs.outcome._api import Gradient, Horizon


def observed_expected_ratio(
    y: Array,
    risk: ArrayLike,
    time: float,
    *,
    cause: int | None = None,
    censoring_covariates: Any = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    """The cohort's observed risk at a horizon, over its mean predicted risk.

    Above 1 the predictions are too low on average, and below 1 too high. The mean predicted risk
    is over everyone, censored or not, by the sampling weights alone.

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
    ratio : float

    Examples
    --------
    >>> from sknccs import make_outcome
    >>> from sknccs.metrics import observed_expected_ratio
    >>> y = make_outcome([1, 1, 0, 0], [1, 2, 3, 4])
    >>> observed_expected_ratio(y, [0.25, 0.25, 0.25, 0.25], 2.5)
    2.0
    """
    horizon, (chance,) = read_at_horizon(
        y, time, cause, censoring_covariates, sample_weight, probability=True, risk=risk
    )
    return _ratio(horizon, chance)


class ObservedExpectedRatio(Measure):
    """Observed over expected risk in a report."""

    key, label, scale = "observed_expected_ratio", "Observed / expected", "log"

    def value(self, sample: Sample) -> float:
        return _ratio(sample.horizon, sample.risk)

    def influence(self, sample: Sample) -> Gradient:
        horizon, risk = sample.horizon, sample.risk
        ratio, observed = _ratio(horizon, risk), horizon.observed_risk
        per_event = ratio / horizon.event_weight.sum()
        return Gradient(
            np.full(len(risk), per_event * (1 - observed)),
            np.full(len(risk), -per_event * observed),
            ratio * (1 - risk * ratio / observed) / horizon.sampling_weight.sum(),
        )


def _ratio(horizon: Horizon, risk: Floats) -> float:
    expected = horizon.sampling_weight @ risk / horizon.sampling_weight.sum()
    if not expected:
        raise ValueError("Every value of `risk` is 0, so no events are expected. Check `risk`.")
    return float(horizon.observed_risk / expected)
