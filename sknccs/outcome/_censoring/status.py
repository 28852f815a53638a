"""Each unit's status at a horizon, and the weights that the metrics give it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sknccs._numerics.indexing import by_row
from sknccs._numerics.ties import just_after
from sknccs._typing import Bools, Floats, Ints
from sknccs._warnings import warn
from sknccs.outcome._outcome import Outcome

# A warning needs a count below these limits that is also a small share of the group it represents.
_FEW_FOLLOWED, _FEW_EVENTS, _SMALL_SHARE = 30, 5, 0.1


@dataclass(frozen=True, eq=False)
class Status:
    """What was observed of each unit (a person's consecutive rows, joined) by a time since entry.

    Attributes
    ----------
    outcome : Outcome
    time : float
    cause : int
    duration : array of shape (n_units,)
    event, ended, survived, lost : arrays of shape (n_units,)
        Whether it had the event of interest by `time`; had an event of any cause; was followed
        event-free to `time`; or was censored before. All are False where the weight is 0.
    closes : bool
        Whether most of those followed to `time` are censored exactly then. They then count as
        survivors.
    """

    outcome: Outcome
    time: float
    cause: int
    duration: Floats
    event: Bools
    ended: Bools
    survived: Bools
    lost: Bools
    closes: bool

    @classmethod
    def of(cls, outcome: Outcome, time: float, cause: int) -> Status:
        follow_up = outcome.units.follow_up
        counted, duration = outcome.weight[outcome.units.first] > 0, follow_up.duration
        past = duration > just_after(time)
        reached = duration >= -just_after(-time)
        if not (reached & counted).any():
            raise ValueError(
                f"The horizon {time:g} is past the end of follow-up: the longest in `y` is "
                f"{duration[counted].max(initial=0):g}, counted from entry. Choose an earlier "
                "horizon, in the unit of `y`."
            )
        ended = follow_up.event & ~past & counted
        event = ended & (follow_up.cause == cause)
        if not event.any():
            first = duration[(follow_up.cause == cause) & counted]
            raise ValueError(
                f"`y` has no events by the horizon {time:g}"
                + (f": the first is at {first.min():g}, counted from entry" if len(first) else "")
                + ". Choose a later horizon; in cross-validation use fewer folds, or `DesignKFold`."
            )
        survived = past & counted
        censored_then = reached & ~past & ~follow_up.event & counted
        closes = bool(np.count_nonzero(censored_then) > np.count_nonzero(survived))
        if closes:
            survived |= censored_then
        if not survived.any():
            raise ValueError(
                f"Nobody in `y` is still followed and event-free at the horizon {time:g}, the end "
                "of follow-up. Choose an earlier horizon."
            )
        lost = counted & ~ended & ~survived
        return cls(outcome, time, cause, duration, event, ended, survived, lost, closes)

    @property
    def rows(self) -> Ints:
        """Each unit's first row."""
        return self.outcome.units.first

    @cached_property
    def weight(self) -> Floats:
        """Each unit's sampling weight."""
        return self.outcome.weight[self.rows]

    @cached_property
    def censoring_exit(self) -> Floats:
        """The last time at which each unit could be lost: an event precedes a tied censoring."""
        return np.where(self.ended, np.nextafter(self.duration, -np.inf), self.duration)

    def to_rows(self, values: Floats) -> Floats:
        """Put each unit's values in its first row, and zeros in its others."""
        if len(values) == len(self.outcome):
            return values
        spread = np.zeros((len(self.outcome), values.shape[1]))
        spread[self.rows] = values
        return spread


class Gradient(NamedTuple):
    """The derivatives of m estimates in the three weights of a `Horizon`; shape (n_units, m)."""

    event: Floats
    non_event: Floats
    sampling: Floats

    @classmethod
    def stack(cls, gradients: list[Gradient]) -> Gradient:
        return cls(*(np.column_stack(parts) for parts in zip(*gradients, strict=True)))


class Adjustment(ABC):
    """Base class of the ways to allow for the units that were lost before the horizon."""

    def __init__(self, status: Status) -> None:
        self.status = status

    @abstractmethod
    def weigh(self, outcome: Outcome) -> Horizon:
        """The weights under `outcome`, which is the status's own or a perturbed replicate of it."""

    @property
    def n_sources(self) -> int:
        """The number of rows that `contributions` returns."""
        return len(self.status.outcome)

    @abstractmethod
    def contributions(self, horizon: Horizon, gradient: Gradient) -> Floats:
        """Each row's weight times its influence on m estimates, through this adjustment too.

        The result is linear in the gradient. Its first rows are the outcome's; an adjustment that
        is estimated from other people may add rows for them.
        """

    def covariance(self, contributions: Floats) -> Floats:
        """The design-based covariance of the estimates that have these contributions."""
        return self.status.outcome.covariance(contributions)

    def checked(self) -> Horizon:
        """The weights under the status's own outcome, with a warning if few people carry them."""
        horizon = self.weigh(self.status.outcome)
        _warn_if_few(self.status, horizon)
        return horizon

    def _inverse_weighted(self, outcome: Outcome, followed: Floats, way_out: str = "") -> Horizon:
        """Weigh the units of known status by 1 / `followed`, which is 1 for the others."""
        status = self.status
        if not followed.min() > 1e-12:
            raise ValueError(
                f"The estimated chance of still being followed falls to 0 by the horizon "
                f"{status.time:g}, so censoring cannot be made up for. Choose an earlier "
                f"horizon{way_out}."
            )
        sampling_weight = outcome.weight[status.rows]
        weight = sampling_weight * ~status.lost / followed
        return Horizon(self, weight, weight * status.event, sampling_weight)


@dataclass(frozen=True, eq=False)
class Horizon:
    """The weights of the units in a metric at a horizon. Each array has shape (n_units,).

    Attributes
    ----------
    adjustment : Adjustment
    weight : array
        The sampling weight times any censoring weight; 0 for a lost unit under inverse weighting.
    event_weight : array
        The part of `weight` that counts as an event: all or none, unless the status is imputed.
    sampling_weight : array
    """

    adjustment: Adjustment
    weight: Floats
    event_weight: Floats
    sampling_weight: Floats

    @property
    def time(self) -> float:
        return self.adjustment.status.time

    @property
    def rows(self) -> Ints:
        """Each unit's first row, whose risk or covariates stand for it."""
        return self.adjustment.status.rows

    @property
    def event(self) -> Bools:
        """Whether each unit was seen to have the event of interest by `time`."""
        return self.adjustment.status.event

    @cached_property
    def non_event_weight(self) -> Floats:
        return self.weight - self.event_weight

    @cached_property
    def observed_risk(self) -> float:
        return float(self.event_weight.sum() / self.weight.sum())

    def mean_weight(self, of_events: bool) -> float:
        """The mean weight of the units seen to have the event, or of the others with weight."""
        return float(self.weight[(self.event == of_events) & (self.weight > 0)].mean())

    def mean(self, as_event: Floats, as_non_event: Floats) -> float:
        """The cohort's mean of a quantity that depends on each unit's status."""
        total = self.event_weight @ as_event + self.non_event_weight @ as_non_event
        return float(total / self.weight.sum())

    def mean_gradient(self, as_event: Floats, as_non_event: Floats) -> Gradient:
        """The gradient of `mean`."""
        mean, total = self.mean(as_event, as_non_event), self.weight.sum()
        zero = np.zeros(len(as_event))
        return Gradient((as_event - mean) / total, (as_non_event - mean) / total, zero)

    def through_weights(self, gradient: Gradient) -> tuple[Floats, Floats]:
        """The units' contributions to estimates through `weight`, and through `sampling_weight`."""
        return (
            by_row(self.event_weight, gradient.event)
            + by_row(self.non_event_weight, gradient.non_event),
            by_row(self.sampling_weight, gradient.sampling),
        )

    def covariance(self, gradient: Gradient) -> Floats:
        """The design-based covariance of the estimates that have this gradient."""
        return self.adjustment.covariance(self.adjustment.contributions(self, gradient))


def _warn_if_few(status: Status, horizon: Horizon) -> None:
    """Warn if few people are followed to the horizon, have had the event, or carry the weight.

    Effective numbers count the censoring weights only: the design checks its sampling weights.
    """

    def effective(group: Bools) -> float:
        factor = horizon.weight[group] / horizon.sampling_weight[group]
        return float(factor.sum() ** 2 / (factor @ factor))

    opening = f"Estimates at the horizon {status.time:g} rest on a handful of people:"
    n_events, n_followed = np.count_nonzero(status.event), np.count_nonzero(status.survived)
    n_event_free = n_followed + np.count_nonzero(status.lost)
    n_cases = n_events
    if n_events < _FEW_EVENTS:
        follow_up = status.outcome.units.follow_up
        n_cases = np.count_nonzero((follow_up.cause == status.cause) & (status.weight > 0))
    # Censoring weights below 1 / share cannot cut an effective number to that share.
    is_uneven = (_SMALL_SHARE * horizon.weight > horizon.sampling_weight).any()
    if n_followed < min(_FEW_FOLLOWED, _SMALL_SHARE * n_event_free):
        enough = int(min(2 * _FEW_FOLLOWED, np.ceil(2 * _SMALL_SHARE * n_event_free)))
        earlier = np.sort(status.duration[status.survived | status.lost])[-enough]
        warn(
            f"{opening} only {n_followed} of the {n_event_free:,} without an event are followed "
            f"that long, and they stand in for all the others. Choose an earlier horizon, below "
            f"{earlier:.6g}.",
            key=("few followed", status.time),
        )
    elif n_events < min(_FEW_EVENTS, _SMALL_SHARE / 2 * n_cases):
        warn(
            f"{opening} only {n_events} of the {n_cases:,} events have happened by then. Choose a "
            "later horizon, in the unit of `y`.",
            key=("few events", status.time),
        )
    elif is_uneven and any(
        effective(group) < min(_FEW_FOLLOWED, _SMALL_SHARE * np.count_nonzero(group))
        for group in (status.event, status.survived)
    ):
        known = status.ended | status.survived
        largest = (horizon.weight[known] / horizon.sampling_weight[known]).max()
        warn(
            f"{opening} they were very likely to be censored, so their censoring weights reach "
            f"{largest:,.0f}. Choose an earlier horizon, or fewer `censoring_covariates`.",
            key=("large censoring weights", status.time),
        )
