"""The time-dependent ROC curve."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sknccs._typing import Array, Floats
from sknccs.metrics._auc import weights_by_risk
from sknccs.metrics._inputs import read_at_horizon
from sknccs.outcome._api import Horizon


class ROCCurve(NamedTuple):
    """The points of a ROC curve, from (0, 0) to (1, 1).

    Attributes
    ----------
    fpr, tpr : arrays of shape (n_points,)
        The false and true positive rates.
    thresholds : array of shape (n_points,)
        Falling from the highest risk to -inf. A risk above the threshold is positive.
    """

    fpr: Floats
    tpr: Floats
    thresholds: Floats


def time_dependent_roc(
    y: Array,
    risk: ArrayLike,
    time: float,
    *,
    cause: int | None = None,
    censoring_covariates: Any = None,
    sample_weight: ArrayLike | None = None,
) -> ROCCurve:
    """The cumulative/dynamic ROC curve at a horizon.

    At each threshold, the true positive rate is the share with a higher risk among the subjects
    who have the event by the horizon, and the false positive rate is that share among the others.

    Parameters
    ----------
    y : structured array of shape (n,)
        `design.y`, or a plain outcome.
    risk : array-like of shape (n,)
        Any score that is higher for riskier rows.
    time : float
        The horizon, counted from each subject's entry.
    cause, censoring_covariates, sample_weight
        As for `time_dependent_auc`, which also says how subjects are weighted.

    Returns
    -------
    curve : named tuple of `fpr`, `tpr` and `thresholds`
        The trapezoidal area under it is `time_dependent_auc`.

    Examples
    --------
    >>> from sknccs import make_outcome
    >>> from sknccs.metrics import time_dependent_roc
    >>> y = make_outcome([1, 1, 0, 0], [1, 2, 3, 4])
    >>> fpr, tpr, thresholds = time_dependent_roc(y, [0.9, 0.4, 0.6, 0.1], 2.5)
    >>> fpr.tolist(), tpr.tolist()
    ([0.0, 0.0, 0.5, 0.5, 1.0], [0.0, 0.5, 0.5, 1.0, 1.0])
    """
    horizon, (score,) = read_at_horizon(
        y, time, cause, censoring_covariates, sample_weight, probability=False, risk=risk
    )
    return roc_curve(horizon, score)


def roc_curve(horizon: Horizon, risk: Floats) -> ROCCurve:
    """The curve, from one risk for each unit."""
    levels, events, non_events = weights_by_risk(horizon, risk)
    true, false = (np.append(0.0, np.cumsum(weight[::-1])) for weight in (events, non_events))
    return ROCCurve(false / false[-1], true / true[-1], np.append(levels[::-1], -np.inf))
