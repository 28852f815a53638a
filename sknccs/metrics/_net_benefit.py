"""Net benefit: the decision curve."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._numerics.ranks import count_exceeded, exceeds
from sknccs._typing import Array, Floats
from sknccs.metrics._inputs import read_at_horizon, read_cutoffs
from sknccs.metrics._measure import MeanMeasure, Measure, MeasureTable, Sample
from sknccs.outcome._api import Horizon


def net_benefit(
    y: Array,
    risk: ArrayLike,
    time: float,
    *,
    thresholds: ArrayLike | None = None,
    cause: int | None = None,
    censoring_covariates: Any = None,
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """The net benefit of treating everyone whose risk is above a threshold.

    At the threshold p it is ``TP - FP * p / (1 - p)``, where TP and FP are the true and false
    positives as shares of the cohort (Vickers and Elkin 2006).

    Parameters
    ----------
    y : structured array of shape (n,)
        `design.y`, or a plain outcome.
    risk : array-like of shape (n,)
        The predicted chance of the event by `time`, from a model or a published equation.
    time : float
        The horizon, counted from each subject's entry.
    thresholds : float or array-like, optional
        Rising probabilities in [0, 1). The default is 0.01, 0.02, ..., 0.99.
    cause, censoring_covariates, sample_weight
        As for `time_dependent_auc`, which also says how subjects are weighted.

    Returns
    -------
    curve : DataFrame
        Indexed by threshold, with the net benefit of three policies: `model`, `treat_all` and
        `treat_none`.

    Examples
    --------
    >>> from sknccs import make_outcome
    >>> from sknccs.metrics import net_benefit
    >>> y = make_outcome([1, 1, 0, 0], [1, 2, 3, 4])
    >>> net_benefit(y, [0.9, 0.4, 0.6, 0.1], 2.5, thresholds=[0.2, 0.5])
                model  treat_all  treat_none
    threshold
    0.2        0.4375      0.375         0.0
    0.5        0.0000      0.000         0.0
    """
    if thresholds is None:
        thresholds = np.arange(1, 100) / 100
    limits = read_cutoffs(thresholds, "thresholds", allow_zero=True)
    horizon, (chance,) = read_at_horizon(
        y, time, cause, censoring_covariates, sample_weight, probability=True, risk=risk
    )
    model, treat_all = benefit_at(horizon, chance, limits)
    return pd.DataFrame(
        {"model": model, "treat_all": treat_all, "treat_none": np.zeros(len(limits))},
        index=pd.Index(limits, name="threshold"),
    )


class NetBenefit(MeanMeasure):
    """The net benefit at one threshold, in a report."""

    decimals = 4

    def __init__(self, table: MeasureTable, threshold: float) -> None:
        super().__init__(table)
        self.key = f"net_benefit[{threshold:.10g}]"
        self.label = f"Net benefit at {100 * threshold:.10g}%"
        self._threshold = threshold

    @classmethod
    def rows(cls, table: MeasureTable) -> list[Measure]:
        return [cls(table, threshold) for threshold in table.thresholds]

    def terms(self, sample: Sample) -> tuple[Floats, Floats]:
        treated = exceeds(sample.risk, self._threshold).astype(float)
        return treated, treated * (-self._threshold / (1 - self._threshold))

    def limits(self, sample: Sample, value: float, margin: Floats, z: float) -> Floats:
        """They reach at least as far as Wilson's for a count of 0: few may be above a threshold."""
        horizon, odds = sample.horizon, self._threshold / (1 - self._threshold)
        reach = z * z / horizon.weight.sum()
        below, above = reach * odds * horizon.mean_weight(False), reach * horizon.mean_weight(True)
        return value + np.array([min(margin[0], -below), max(margin[1], above)])


def benefit_at(horizon: Horizon, risk: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """The net benefit at each threshold of treating by `risk`, and of treating everyone."""
    category, total = count_exceeded(limits, risk), horizon.weight.sum()
    # Entry 0 is everyone's share, and entry k the share above the k-th threshold.
    true, false = (
        np.cumsum(np.bincount(category, weight, len(limits) + 1)[::-1])[::-1] / total
        for weight in (horizon.event_weight, horizon.non_event_weight)
    )
    odds = limits / (1 - limits)
    return true[1:] - false[1:] * odds, true[0] - false[0] * odds
