"""The calibration slope."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logit

from sknccs._numerics.fitting.binomial import BinomialPoint
from sknccs._numerics.fitting.newton import Scaling, maximise
from sknccs._typing import Array
from sknccs.metrics._inputs import read_at_horizon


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
    known = horizon.weight > 0
    log_odds, event, weight = logit(chance[known]), horizon.event[known], horizon.weight[known]
    if np.isinf(log_odds).any():
        raise ValueError(
            f"`risk` is exactly 0 or 1 in {np.isinf(log_odds).sum():,} rows, where its log odds "
            "are infinite. Bound it, as in `np.clip(risk, 0.001, 0.999)`, or use "
            "`calibration_table`."
        )
    scaling, Z = Scaling.standardise(log_odds[:, None])
    if not Z.any():
        raise ValueError(
            "`risk` is the same for everyone, so it has no slope. Use `observed_expected_ratio`."
        )
    events, others = log_odds[event], log_odds[~event]
    if events.min() >= others.max() or events.max() <= others.min():
        raise ValueError(
            "`risk` separates the events from the non-events, so the slope is infinite. It needs "
            "more events, or risks predicted out of fold."
        )
    X, weight = np.column_stack([np.ones(len(Z)), Z]), weight / weight.mean()
    coef, _ = maximise(lambda b: BinomialPoint("logit", X, event, weight, b), ["intercept", "risk"])
    return float(coef[1] / scaling.scale[0])
