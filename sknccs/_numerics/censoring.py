"""The Kaplan-Meier curve of censoring."""

from dataclasses import dataclass

import numpy as np

from sknccs._numerics.risk_sets import RiskSets
from sknccs._numerics.ties import just_after
from sknccs._typing import Bools, Floats


@dataclass(frozen=True)
class CensoringCurve:
    """G(t), the chance of still being followed after t."""

    times: Floats
    values: Floats  # before the first time, and then from each time on

    def at(self, times: Floats | float) -> Floats:
        """G(t)."""
        return self.values[np.searchsorted(self.times, just_after(times), side="right")]

    def before(self, times: Floats | float) -> Floats:
        """G(t-)."""
        return self.values[np.searchsorted(self.times, -just_after(-times), side="left")]


class CensoringTable:
    """Follow-up sorted once, so that the curve is quick to refit with other weights.

    An event comes before a censoring at the same time.
    """

    def __init__(self, time: Floats, event: Bools, entry: Floats | None = None) -> None:
        self._times, self._rank = np.unique(time, return_inverse=True)
        stop = self._rank + ~event
        first = np.zeros_like(stop)
        if entry is not None:
            first = np.searchsorted(self._times, entry, side="right")
        self._at_risk = RiskSets(first, stop, len(self._times))
        self._censored = (~event & (first < stop)).astype(float)

    def curve(self, weights: Floats | None = None) -> CensoringCurve:
        """Fit the curve."""
        leaving = self._censored if weights is None else self._censored * weights
        censored = np.bincount(self._rank, leaving, len(self._times))
        at_risk = np.maximum(self._at_risk.sum(weights), np.maximum(censored, 1e-300))
        return CensoringCurve(self._times, np.r_[1.0, np.cumprod(1 - censored / at_risk)])
