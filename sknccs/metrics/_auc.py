"""The time-dependent ROC curve, and the area under it."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sknccs._numerics.indexing import group_sum
from sknccs._numerics.ranks import rank_scores
from sknccs._tables import as_frame
from sknccs._typing import Array, Floats, Ints
from sknccs.metrics._inputs import read_at_horizon, read_risk
from sknccs.metrics._measure import Measure, Sample
from sknccs.outcome._api import (
    CensoringCovariates,
    Gradient,
    Horizon,
    check_same_order,
    read_horizons,
    read_outcome,
    status_at,
)


def time_dependent_auc(
    y: Array,
    risk: ArrayLike,
    times: ArrayLike,
    *,
    cause: int | None = None,
    censoring_covariates: Any = None,
    sample_weight: ArrayLike | None = None,
) -> Any:
    """The cumulative/dynamic area under the ROC curve, at one horizon or several.

    It is the chance that a subject with the event by the horizon has a higher risk than one
    without; tied risks count one half.

    Each subject weighs its sampling weight times a censoring weight: ``1 / G(T-)`` for an event
    at T by the horizon t, ``1 / G(t)`` if followed past t, and otherwise 0. G is the Kaplan-Meier
    curve of censoring: the whole cohort's when the design has it and the rows are the study or a
    random fold of it, and otherwise, as for a subgroup, that of the weighted rows. When most of
    those still followed at t are censored exactly then, as at the close of a study, they count as
    event-free and ``G(t-)`` replaces ``G(t)``. A person's consecutive rows are joined, and take
    the first row's risk. Every metric with a horizon weighs subjects in this way, and warns if a
    handful of them carry the result.

    Parameters
    ----------
    y : structured array of shape (n,)
        `design.y`, or a plain outcome.
    risk : array-like of shape (n,) or (n, n_times)
        Any score that is higher for riskier rows; or one such score for each horizon.
    times : float or array-like of shape (n_times,)
        The horizons, counted from each subject's entry.
    cause : int, optional
        The event of interest, required when `y` has several. A subject with a competing event by
        the horizon is known not to have had it.
    censoring_covariates : DataFrame or array of shape (n, n_columns), optional
        Take G from a weighted Cox model on these columns, fitted to the censoring up to the
        horizon. Use it when loss to follow-up depends on predictors of the event.
    sample_weight : array-like of shape (n,), optional
        Sampling weights. They multiply those of a design.

    Returns
    -------
    auc : float if `times` is a number, else array of shape (n_times,)

    Examples
    --------
    >>> from sknccs import make_outcome
    >>> from sknccs.metrics import time_dependent_auc
    >>> y = make_outcome([1, 1, 0, 0], [1, 2, 3, 4])
    >>> time_dependent_auc(y, [0.9, 0.4, 0.6, 0.1], 2.5)
    0.75
    >>> time_dependent_auc(y, [0.9, 0.4, 0.6, 0.1], [1.5, 2.5], sample_weight=[1, 1, 2, 6])
    array([1.   , 0.875])
    """
    outcome = read_outcome(y, sample_weight)
    horizons = read_horizons(times)
    if np.ndim(risk) == 2:
        table = as_frame(risk, "risk")
        if table.shape[1] not in (1, len(horizons)):
            raise ValueError(
                f"`risk` has {table.shape[1]:,} columns but `times` has {len(horizons):,} values. "
                "Give one score for each row, or one column for each horizon."
            )
        risks = [read_risk(column, y, outcome) for _, column in table.items()]
    else:
        risks = [read_risk(risk, y, outcome)]
    check_same_order(
        risk=risk, sample_weight=sample_weight, censoring_covariates=censoring_covariates
    )
    censoring = CensoringCovariates.read(censoring_covariates, y, outcome)
    auc = np.empty(len(horizons))
    for k, time in enumerate(horizons):
        horizon = status_at(outcome, time, cause=cause, censoring=censoring)
        auc[k] = _auc_at(horizon, risks[k % len(risks)][horizon.rows])
    return auc if np.ndim(times) else float(auc[0])


def _auc_at(horizon: Horizon, risk: Floats, fold: Ints | None = None) -> float:
    """The AUC from each unit's risk. With `fold` it counts pairs within folds, of probabilities."""
    # Spacing the folds 2 apart ranks all of them in one sort.
    _, rank = rank_scores(risk if fold is None else risk + 2 * fold)
    events, non_events = _by_rank(horizon, rank)
    concordant = events @ _below(non_events)
    total = events.sum() * non_events.sum()
    if fold is not None:
        events, non_events = _by_rank(horizon, fold)
        concordant -= events @ (np.cumsum(non_events) - non_events)
        total = events @ non_events
    if not total:
        raise ValueError("No fold has both an event and a non-event. Use fewer folds.")
    return float(np.clip(concordant / total, 0, 1))


class AUC(Measure):
    """The AUC in a report, over the pairs within folds."""

    key, label, scale = "auc", "AUC", "logit"

    def value(self, sample: Sample) -> float:
        return _auc_at(sample.horizon, sample.risk, self._fold)

    def influence(self, sample: Sample) -> Gradient:
        horizon, auc = sample.horizon, self.value(sample)
        fold = np.zeros(len(sample.risk), dtype=np.intp) if self._fold is None else self._fold
        _, rank = rank_scores(sample.risk + 2 * fold)
        events, non_events = _by_rank(horizon, rank)
        fold_events, fold_non_events = _by_rank(horizon, fold)
        # The weight of the concordant pairs that each unit is in, per unit of its own weight.
        as_event = _below(non_events)[rank] - (np.cumsum(fold_non_events) - fold_non_events)[fold]
        as_non_event = np.cumsum(fold_events)[fold] - _below(events)[rank]
        total = fold_events @ fold_non_events
        return Gradient(
            (as_event - auc * fold_non_events[fold]) / total,
            (as_non_event - auc * fold_events[fold]) / total,
            np.zeros(len(rank)),
        )

    @cached_property
    def _fold(self) -> Ints | None:
        table = self.table
        return None if table.fold is None else table.fold[table.horizon.rows]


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
    levels, rank = rank_scores(risk)
    events, non_events = _by_rank(horizon, rank)
    known = events + non_events > 0
    levels, events, non_events = levels[known], events[known], non_events[known]
    true, false = (np.append(0.0, np.cumsum(weight[::-1])) for weight in (events, non_events))
    return ROCCurve(false / false[-1], true / true[-1], np.append(levels[::-1], -np.inf))


def _by_rank(horizon: Horizon, rank: Ints) -> tuple[Floats, Floats]:
    """The weight of the events at each rank, and of the non-events."""
    n = rank.max() + 1
    return group_sum(rank, horizon.event_weight, n), group_sum(rank, horizon.non_event_weight, n)


def _below(weight: Floats) -> Floats:
    """The weight at lower ranks, plus half that at each rank itself."""
    return np.cumsum(weight) - weight / 2
