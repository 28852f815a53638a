"""The Kaplan-Meier curve, of events or of censoring, and the Aalen-Johansen estimator."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from sknccs._numerics.indexing import group_sum, search
from sknccs._numerics.risk_sets import RiskSets
from sknccs._numerics.ties import just_after
from sknccs._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class SurvivalCurve:
    """S(t), the chance of lasting past t."""

    times: Floats
    values: Floats  # before the first time, and then from each time on

    def at(self, times: Floats | float) -> Floats:
        """S(t)."""
        return self.values[self.step_at(times)]

    def before(self, times: Floats | float) -> Floats:
        """S(t-)."""
        return self.values[self.step_before(times)]

    def step_at(self, times: Floats | float) -> Ints:
        """The position of S(t) in `values`."""
        return search(self.times, just_after(times), "right")

    def step_before(self, times: Floats | float) -> Ints:
        """The position of S(t-) in `values`."""
        return search(self.times, -just_after(-times), "left")


class KaplanMeier:
    """Follow-up sorted once, so that its curve is quick to refit with other weights.

    Parameters
    ----------
    time, fails : arrays of shape (n,)
        Each row's exit, and whether that exit is of the kind that the curve describes.
    entry : array of shape (n,), optional
    others_first : bool
        Whether the other rows that exit at a failure's time have already left its risk set.

    Attributes
    ----------
    times : array
        The distinct times of failure.
    """

    def __init__(
        self, time: Floats, fails: Bools, entry: Floats | None = None, *, others_first: bool = False
    ) -> None:
        self._time = time
        self._side: Literal["left", "right"] = "left" if others_first else "right"
        self._entry = entry if entry is not None and np.isfinite(entry).any() else None
        self._followed = np.True_ if self._entry is None else self._entry < time
        self._fails = fails & self._followed
        self.times, self._n_failing = np.unique(time[self._fails], return_counts=True)

    @classmethod
    def of_censoring(cls, time: Floats, event: Bools, entry: Floats | None = None) -> KaplanMeier:
        """G, the chance of still being followed. An event precedes a censoring at the same time."""
        return cls(time, ~event, entry, others_first=True)

    def curve(self, weights: Floats | None = None) -> SurvivalCurve:
        """Fit the curve."""
        values = np.ones(len(self.times) + 1)
        np.cumprod(1 - self.hazard(weights), out=values[1:])
        return SurvivalCurve(self.times, values)

    def hazard(self, weights: Floats | None = None) -> Floats:
        """The share of those at risk who fail at each of `times`."""
        if weights is None:
            return self._n_failing / self._count_at_risk()
        failing = self.failing(weights)
        return failing / np.maximum(self.risk_sets.sum(weights), np.maximum(failing, 1e-300))

    def failing(self, weights: Floats) -> Floats:
        """The weight of the rows that fail at each of `times`."""
        return group_sum(self.risk_sets.stop, self._fails * weights, len(self.times) + 1)[1:]

    @cached_property
    def risk_sets(self) -> RiskSets:
        """The rows at risk at each of `times`."""
        stop = search(self.times, self._time, self._side)
        if self._side == "left":
            stop += self._fails
        first = np.zeros_like(stop)
        if self._entry is not None:
            first = search(self.times, self._entry, "right")
        return RiskSets(first, stop, len(self.times))

    def _count_at_risk(self) -> Ints:
        """Counting needs only sorted times, which cost a fraction of placing each row."""
        times = self.times
        other_exits = np.sort(self._time[~self._fails & self._followed])
        last_step = np.searchsorted(times, other_exits, self._side) - 1
        leaving = self._n_failing.copy()
        np.add.at(leaving, last_step[last_step >= 0], 1)
        if self._entry is not None:
            entries = np.sort(self._entry[self._followed])
            leaving -= np.bincount(search(times, entries, "right"), minlength=len(times) + 1)[1:]
        return np.cumsum(leaving[::-1], out=leaving[::-1])[::-1]


class AalenJohansen:
    """The cumulative incidence of one cause. With no other cause it is 1 - Kaplan-Meier.

    ``F(t) = sum over t_k <= t of S(t_k-) dA_k``, where S is the Kaplan-Meier curve of all causes
    and dA the hazard of the cause of interest.

    Parameters
    ----------
    entry, time, weight : arrays of shape (n,)
        Each row is at risk over ``(entry, time]``, and has a positive weight.
    event, of_interest : arrays of shape (n,)
        Whether the row ends in an event of any cause, and of the cause of interest.
    """

    def __init__(
        self, entry: Floats, time: Floats, weight: Floats, event: Bools, of_interest: Bools
    ) -> None:
        any_cause = KaplanMeier(time, event, entry)
        self._risk_sets, self._event_free = any_cause.risk_sets, any_cause.curve(weight)
        self._weight, self._event, self._of_interest = weight, event, of_interest[event]
        self._step = self._risk_sets.stop[event] - 1
        self._at_risk, self._all_causes = self._risk_sets.sum(weight), any_cause.hazard(weight)
        self._own_cause = np.minimum(any_cause.failing(weight * of_interest) / self._at_risk, 1)
        steps = self._event_free.values[:-1] * self._own_cause
        self._risk = np.append(0.0, np.cumsum(steps)).clip(max=1)

    def risk(self, times: Floats) -> Floats:
        """F at these points of the time scale."""
        return self._risk[self._event_free.step_at(times)]

    def contributions(self, times: Floats) -> Floats:
        """Each row's weight times the derivative of F in that weight, shape (n, n_times)."""
        stop = self._event_free.step_at(times)
        inside = (np.arange(len(self._at_risk))[:, None] < stop) / self._at_risk[:, None]
        # An event adds to F if it is of interest, and any event scales down all later steps of F.
        added = inside * self._event_free.values[:-1, None]
        later = inside * (self._risk[stop] - self._risk[1:, None])
        later /= np.maximum(1 - self._all_causes, 1e-12)[:, None]
        influence = self._risk_sets.accumulate(
            later * self._all_causes[:, None] - added * self._own_cause[:, None]
        )
        influence[self._event] += added[self._step] * self._of_interest[:, None] - later[self._step]
        return influence * self._weight[:, None]
