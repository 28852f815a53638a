"""The accuracy of a rule that calls risks above a threshold positive."""

from __future__ import annotations

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sknccs._numerics.ranks import exceeds
from sknccs._typing import Array, Bools, Floats
from sknccs._warnings import warn
from sknccs.metrics._auc import roc_curve
from sknccs.metrics._calibration_table import wilson_limits
from sknccs.metrics._inputs import read_at_horizon
from sknccs.metrics._measure import Measure, MeasureTable, Sample
from sknccs.outcome._api import Gradient, Horizon

# Each share's label, its correct cell and its wrong cell. A cell is (has the event, is positive).
_SHARES = {
    "sensitivity": ("Sensitivity", (1, 1), (1, 0)),
    "specificity": ("Specificity", (0, 0), (0, 1)),
    "ppv": ("PPV", (1, 1), (0, 1)),
    "npv": ("NPV", (0, 0), (1, 0)),
}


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
    (true_negative, false_positive), (false_negative, true_positive) = _cells(
        horizon, exceeds(score, threshold)
    )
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


class RuleAccuracy(Measure):
    """Sensitivity, specificity or a predictive value at one threshold, in a report.

    Each is the share of the correct cell in one row or column of `_cells`.
    """

    def __init__(self, table: MeasureTable, name: str, threshold: float) -> None:
        super().__init__(table)
        label, self._right, self._wrong = _SHARES[name]
        self.key, self.label = f"{name}[{threshold:.10g}]", f"{label} at {100 * threshold:.10g}%"
        self._threshold = threshold

    @classmethod
    def rows(cls, table: MeasureTable) -> list[Measure]:
        return [cls(table, name, threshold) for threshold in table.thresholds for name in _SHARES]

    def value(self, sample: Sample) -> float:
        right, wrong = self._weights(sample)
        if not right + wrong:
            side = "above" if self._right[1] else "at or below"
            raise ValueError(f"Nobody of known status has a risk {side} {self._threshold:.10g}.")
        return right / (right + wrong)

    def influence(self, sample: Sample) -> Gradient:
        (right, wrong), slopes = self._weights(sample), np.zeros((2, 2))
        slopes[self._right], slopes[self._wrong] = wrong, -right
        positive = exceeds(sample.risk, self._threshold).astype(np.intp)
        non_event, event = slopes[:, positive] / (right + wrong) ** 2
        return Gradient(event, non_event, np.zeros(len(positive)))

    def limits(self, sample: Sample, value: float, margin: Floats, z: float) -> Floats:
        """Wilson's, at the sample size that gives each margin.

        That size is at most the share's total weight over the mean weight of a person in its rarer
        cell, so that a share of 0 or 1 has an interval too.
        """
        rarer = self._right if value < 0.5 else self._wrong
        size = sum(self._weights(sample)) / sample.horizon.mean_weight(bool(rarer[0]))
        spread = z * z * value * (1 - value)
        implied = np.divide(spread, margin**2, out=np.full(2, size), where=spread * margin**2 > 0)
        lower, upper = wilson_limits(np.full(2, value), np.minimum(implied, size), z)
        return np.array([lower[0], upper[1]])

    def _weights(self, sample: Sample) -> tuple[float, float]:
        cells = sample.once(_cells_of_sample, self._threshold)
        return cells[self._right[0]][self._right[1]], cells[self._wrong[0]][self._wrong[1]]


def _cells_of_sample(sample: Sample, threshold: float) -> list[list[float]]:
    return _cells(sample.horizon, exceeds(sample.risk, threshold))


def _cells(horizon: Horizon, positive: Bools) -> list[list[float]]:
    """The weight of the non-events and then of the events, each as negatives and positives."""
    sides = np.array([~positive, positive], dtype=float)
    return [(sides @ horizon.non_event_weight).tolist(), (sides @ horizon.event_weight).tolist()]
