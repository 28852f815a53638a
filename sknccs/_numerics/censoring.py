"""The Kaplan-Meier curve of censoring."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sknccs._numerics.indexing import search
from sknccs._numerics.risk_sets import RiskSets
from sknccs._numerics.ties import just_after
from sknccs._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class CensoringCurve:
    """G(t), the chance of still being followed after t."""

    times: Floats
    values: Floats  # before the first time, and then from each time on

    def at(self, times: Floats | float) -> Floats:
        """G(t)."""
        return self.values[self.step_at(times)]

    def before(self, times: Floats | float) -> Floats:
        """G(t-)."""
        return self.values[self.step_before(times)]

    def step_at(self, times: Floats | float) -> Ints:
        """The position of G(t) in `values`."""
        return search(self.times, just_after(times), "right")

    def step_before(self, times: Floats | float) -> Ints:
        """The position of G(t-) in `values`."""
        return search(self.times, -just_after(-times), "left")


class CensoringTable:
    """Follow-up sorted once, so that the curve is quick to refit with other weights.

    An event comes before a censoring at the same time.
    """

    def __init__(self, time: Floats, event: Bools, entry: Floats | None = None) -> None:
        self._time, self._event = time, event
        self._entry = entry if entry is not None and np.isfinite(entry).any() else None
        self._followed = np.True_ if self._entry is None else self._entry < time
        self._censored = ~event & self._followed
        self._times, self._n_censored = np.unique(time[self._censored], return_counts=True)

    def curve(self, weights: Floats | None = None) -> CensoringCurve:
        """Fit the curve."""
        if weights is None:
            hazard = self._n_censored / self._count_at_risk()
        else:
            stop = self._at_risk.stop
            censored = np.bincount(stop, self._censored * weights, len(self._times) + 1)[1:]
            hazard = censored / np.maximum(self._at_risk.sum(weights), np.maximum(censored, 1e-300))
        values = np.ones(len(hazard) + 1)
        np.cumprod(np.subtract(1, hazard, out=hazard), out=values[1:])
        return CensoringCurve(self._times, values)

    def _count_at_risk(self) -> Ints:
        """Counting needs only sorted times, which cost a fraction of placing each row."""
        times = self._times
        event_times = np.sort(self._time[self._event & self._followed])
        last_step = np.searchsorted(times, event_times) - 1
        leaving = self._n_censored.copy()
        np.add.at(leaving, last_step[last_step >= 0], 1)
        if self._entry is not None:
            entries = np.sort(self._entry[self._followed])
            leaving -= np.bincount(search(times, entries, "right"), minlength=len(times) + 1)[1:]
        return np.cumsum(leaving[::-1], out=leaving[::-1])[::-1]

    @cached_property
    def _at_risk(self) -> RiskSets:
        stop = search(self._times, self._time) + self._censored
        first = np.zeros_like(stop)
        if self._entry is not None:
            first = search(self._times, self._entry, "right")
        return RiskSets(first, stop, len(self._times))
