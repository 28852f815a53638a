"""The weighted Aalen-Johansen estimator, and each row's contribution to it."""

from __future__ import annotations

import numpy as np

from sknccs._numerics.risk_sets import SetTimes
from sknccs._numerics.ties import just_after
from sknccs._typing import Bools, Floats, Ints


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
        stratum = np.zeros(len(time), dtype=np.intp)
        sets, self._step = SetTimes.of_events(stratum[event], time[event])
        self._times, self._risk_sets = sets.time, sets.risk_sets(stratum, entry, time)
        self._weight, self._event, self._of_interest = weight, event, of_interest[event]
        self._at_risk = self._risk_sets.sum(weight)
        self._all_causes, self._own_cause = (
            np.minimum(np.bincount(self._step, counted, len(sets)) / self._at_risk, 1)
            for counted in (weight[event], weight[event] * self._of_interest)
        )
        self._event_free = np.append(1.0, np.cumprod(1 - self._all_causes))
        self._risk = np.append(0.0, np.cumsum(self._event_free[:-1] * self._own_cause)).clip(max=1)

    def _steps_through(self, times: Floats) -> Ints:
        return np.searchsorted(self._times, just_after(times), side="right")

    def risk(self, times: Floats) -> Floats:
        """F at these points of the time scale."""
        return self._risk[self._steps_through(times)]

    def contributions(self, times: Floats) -> Floats:
        """Each row's weight times the derivative of F in that weight, shape (n, n_times)."""
        stop = self._steps_through(times)
        inside = (np.arange(len(self._times))[:, None] < stop) / self._at_risk[:, None]
        # An event adds to F if it is of interest, and any event scales down all later steps of F.
        added = inside * self._event_free[:-1, None]
        later = inside * (self._risk[stop] - self._risk[1:, None])
        later /= np.maximum(1 - self._all_causes, 1e-12)[:, None]
        influence = self._risk_sets.accumulate(
            later * self._all_causes[:, None] - added * self._own_cause[:, None]
        )
        influence[self._event] += added[self._step] * self._of_interest[:, None] - later[self._step]
        return influence * self._weight[:, None]
