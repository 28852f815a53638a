"""The accuracy of a rule that calls risks above a threshold positive."""

from __future__ import annotations

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sknccs._numerics.ranks import exceeds
from sknccs._typing import Array
from sknccs._warnings import warn
from sknccs.metrics._auc import roc_curve
from sknccs.metrics._inputs import read_at_horizon


class ThresholdAccuracy(NamedTuple):
    """How well "risk above `threshold`" foretells the event.

    Attributes
    ----------
    tpr : float
        The share of events that are positive: the sensitivity.
    fpr : float
        The share of non-events that are positive: 1 minus the specificity.
    ppv : float
        The share of positives who have the event.
    npv : float
        The share of negatives who do not.
    threshold : float
    """

    tpr: float
    fpr: float
    ppv: float
    npv: float
    threshold: float


def threshold_accuracy(
    y: Array,
    risk: ArrayLike,
    time: float,
    *,
    threshold: float | None = None,
    fpr: float | None = None,
    cause: int | None = None,
    censoring_covariates: Any = None,
    sample_weight: ArrayLike | None = None,
) -> ThresholdAccuracy:
    """True and false positive rates and predictive values at a horizon.

    A subject is positive when its risk is above the threshold. Give `threshold` or `fpr`.

    Parameters
    ----------
    y : structured array of shape (n,)
        `design.y`, or a plain outcome.
    risk : array-like of shape (n,)
        Any score that is higher for riskier rows.
    time : float
        The horizon, counted from each subject's entry.
    threshold : float, optional
        On the scale of `risk`.
    fpr : float, optional
        Use the lowest threshold whose false positive rate is at most this.
    cause, censoring_covariates, sample_weight
        As for `time_dependent_auc`, which also says how subjects are weighted.

    Returns
    -------
    accuracy : named tuple of `tpr`, `fpr`, `ppv`, `npv` and `threshold`
        With no positives `ppv` is NaN, and with no negatives `npv` is; either gives a warning.

    Examples
    --------
    >>> from sknccs import make_outcome
    >>> from sknccs.metrics import threshold_accuracy
    >>> y = make_outcome([1, 1, 0, 0], [1, 2, 3, 4])
    >>> threshold_accuracy(y, [0.9, 0.4, 0.6, 0.1], 2.5, threshold=0.3, sample_weight=[1, 1, 2, 6])
    ThresholdAccuracy(tpr=1.0, fpr=0.25, ppv=0.5, npv=1.0, threshold=0.3)
    """
    if (threshold is None) == (fpr is None):
        raise ValueError("Give exactly one of `threshold` and `fpr`, as in `fpr=0.05`.")
    if fpr is not None and not (isinstance(fpr, Real) and 0 <= fpr <= 1):
        raise ValueError(f"`fpr` must be one number in [0, 1], such as 0.05, but is {fpr!r}.")
    if threshold is not None and (not isinstance(threshold, Real) or np.isnan(float(threshold))):
        raise ValueError(
            f"`threshold` must be one number on the scale of `risk`, not {threshold!r}."
        )
    horizon, (score,) = read_at_horizon(
        y, time, cause, censoring_covariates, sample_weight, probability=False, risk=risk
    )
    if fpr is not None:
        curve = roc_curve(horizon, score)
        threshold = curve.thresholds[np.searchsorted(curve.fpr, fpr + 1e-12, side="right") - 1]
    assert threshold is not None
    cell = 2 * exceeds(score, threshold) + horizon.event
    true_negative, false_negative, false_positive, true_positive = np.bincount(
        cell, horizon.weight, 4
    ).tolist()
    positive, negative = true_positive + false_positive, true_negative + false_negative
    if not positive or not negative:
        side, undefined = ("at or below", "npv") if positive else ("above", "ppv")
        warn(
            f"No subject of known status has a risk {side} the threshold {threshold:g}, so "
            f"`{undefined}` is NaN. The risks run from {score.min():g} to {score.max():g}.",
            key=("empty side of threshold", undefined),
        )
    return ThresholdAccuracy(
        tpr=true_positive / (true_positive + false_negative),
        fpr=false_positive / (false_positive + true_negative),
        ppv=true_positive / positive if positive else np.nan,
        npv=true_negative / negative if negative else np.nan,
        threshold=float(threshold),
    )
