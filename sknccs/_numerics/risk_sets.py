"""Sums over risk sets, in time linear in the rows and the sets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sknccs._numerics.indexing import count_below
from sknccs._typing import Array, Bools, Floats, Ints


class RiskSets:
    """Which rows are in which sets.

    With the sets in order of stratum and time, the sets that hold a row are consecutive:
    ``first <= k < stop``. A sum over each set is then one cumulative sum.
    """

    def __init__(self, first: Ints, stop: Ints, n_sets: int) -> None:
        # A row in no set goes to the unused bin 0, where it leaves no rounding error behind.
        inside = first < stop
        self.first = first * inside
        self.stop = stop * inside
        self.n_sets = n_sets
        self._all_from_start = not self.first.any()

    @cached_property
    def _steps(self) -> sparse.csc_array:
        ends = [self.stop] if self._all_from_start else [self.stop, self.first]
        n, width = len(self.stop), len(ends)
        signs = np.tile([1.0, -1.0][:width], n)
        columns = np.arange(0, n * width + 1, width)
        return sparse.csc_array(
            (signs, np.column_stack(ends).ravel(), columns), shape=(self.n_sets + 1, n)
        )

    def sum(self, values: Array | None = None) -> Floats:
        """For each set, the sum of its rows' values; with no values, the number of its rows."""
        if values is not None and values.ndim == 2:
            steps = self._steps @ values
        else:
            steps = np.bincount(self.stop, values, self.n_sets + 1)
            if not self._all_from_start:
                steps -= np.bincount(self.first, values, self.n_sets + 1)
        # From the last set backwards, so that small late sets are not differences of large sums.
        return np.cumsum(steps[:0:-1], axis=0, dtype=float)[::-1]

    def accumulate(self, values: Array) -> Floats:
        """For each row, the sum of the values of the sets that hold it."""
        running = np.zeros((self.n_sets + 1, *values.shape[1:]))
        np.cumsum(values, axis=0, out=running[1:])
        total = running.take(self.stop, axis=0)
        if not self._all_from_start:
            total -= running.take(self.first, axis=0)
        return total


@dataclass(frozen=True)
class SetTimes:
    """The stratum and time of each set, in order of stratum and then time."""

    stratum: Ints
    time: Floats

    @classmethod
    def of_events(cls, stratum: Ints, time: Floats) -> tuple["SetTimes", Ints]:
        """One set for each distinct stratum and time, and the set of each event."""
        times, rank = np.unique(time, return_inverse=True)
        if not stratum.any():
            return cls(np.zeros(len(times), dtype=np.intp), times), rank
        keys, event_set = np.unique(stratum * len(times) + rank, return_inverse=True)
        return cls(keys // len(times), times[keys % len(times)]), event_set

    def __len__(self) -> int:
        return len(self.time)

    @cached_property
    def _grid(self) -> tuple[Floats, Ints]:
        times, rank = np.unique(self.time, return_inverse=True)
        return times, self.stratum * len(times) + rank

    def count_through(self, stratum: Ints, time: Floats | None) -> Ints:
        """How many sets are in earlier strata, or in this one up to and including `time`."""
        n_strata = max(self.stratum.max(initial=0), stratum.max(initial=0)) + 1
        if time is None:
            return count_below(self.stratum, stratum, n_strata)
        if n_strata == 1:
            return np.searchsorted(self.time, time, side="right")
        times, keys = self._grid
        queries = stratum * len(times) + np.searchsorted(times, time, side="right")
        return count_below(keys, queries, n_strata * len(times))

    def risk_sets(
        self, stratum: Ints, entry: Floats, time: Floats, leaves_early: Bools | None = None
    ) -> RiskSets:
        """The rows with ``entry < t <= time``; those that leave early need ``t < time``."""
        if leaves_early is not None:
            time = np.where(leaves_early, np.nextafter(time, -np.inf), time)
        delayed = entry.max(initial=-np.inf) >= self.time.min(initial=np.inf)
        first = self.count_through(stratum, entry if delayed else None)
        return RiskSets(first, self.count_through(stratum, time), len(self))
