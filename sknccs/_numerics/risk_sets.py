"""Sums over risk sets, in time linear in the rows and the sets."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sknccs._numerics.indexing import count_below, group_sum, search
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
        totals = steps[1:].astype(float, copy=False)
        _cumsum(totals[::-1], totals[::-1])
        return totals

    def accumulate(self, values: Array) -> Floats:
        """For each row, the sum of the values of the sets that hold it."""
        running = np.zeros((self.n_sets + 1, *values.shape[1:]))
        _cumsum(values, running[1:])
        total = running.take(self.stop, axis=0)
        if not self._all_from_start:
            total -= running.take(self.first, axis=0)
        return total

    @cached_property
    def without_subtraction(self) -> RiskSets:
        """The same sets, summed more slowly but accurately however far apart the values are."""
        return (
            self if self._all_from_start else _BlockedRiskSets(self.first, self.stop, self.n_sets)
        )


class _BlockedRiskSets(RiskSets):
    """Risk-set sums that use no subtraction, for values of very different sizes.

    A running sum adds a row and later subtracts it, and what rounding leaves of a large value can
    swamp a small set. Here the sets are cut into blocks of 1, 2, 4, ... For one of these sizes a
    row's sets are the end of a block and the start of the next, so sums within blocks suffice.
    """

    @cached_property
    def _pieces(self) -> list[tuple[int, Ints, Ints, bool]]:
        """The rows' ranges of sets, each split at a block boundary.

        A piece holds the block size, the rows, each row's first or last set, and whether the range
        runs from that set to the end of its block rather than from the block's start to it.
        """
        rows = np.flatnonzero(self.first < self.stop)
        first, last = self.first[rows], self.stop[rows] - 1
        highest_differing_bit = np.frexp(first ^ last)[1] - 1
        level = highest_differing_bit.clip(0, int((last - first).max(initial=0)).bit_length())
        pieces = []
        for k in np.flatnonzero(np.bincount(level)).tolist():
            left = np.flatnonzero(level == k)
            right = left[last[left] > first[left]]
            pieces += [
                (2**k, rows[left], first[left], True),
                (2**k, rows[right], last[right], False),
            ]
        return pieces

    def sum(self, values: Array | None = None) -> Floats:
        if values is None:
            return super().sum()
        total = np.zeros((self.n_sets, *values.shape[1:]))
        for size, rows, sets, to_end in self._pieces:
            total += _cumsum_in_blocks(group_sum(sets, values[rows], self.n_sets), size, to_end)
        return total

    def accumulate(self, values: Array) -> Floats:
        total = np.zeros((len(self.stop), *values.shape[1:]))
        for size, rows, sets, to_end in self._pieces:
            total[rows] += _cumsum_in_blocks(values, size, not to_end)[sets]
        return total


def _cumsum(values: Array, out: Floats) -> None:
    """Cumulative sums of rows. Two columns read as one complex column take half the time."""
    if all(
        a.ndim == 2 and a.dtype == float and a.strides[1] == a.itemsize and a.shape[1] % 2 == 0
        for a in (values, out)
    ):
        values, out = values.view(complex), out.view(complex)
    np.cumsum(values, axis=0, out=out)


def _cumsum_in_blocks(values: Array, size: int, forwards: bool) -> Floats:
    n_blocks = -(-len(values) // size)
    padded = np.zeros((n_blocks * size, *values.shape[1:]))
    padded[: len(values)] = values
    blocks = padded.reshape(n_blocks, size, *values.shape[1:])[:, :: 1 if forwards else -1]
    np.cumsum(blocks, axis=1, out=blocks)
    return padded[: len(values)]


@dataclass(frozen=True)
class SetTimes:
    """The stratum and time of each set, in order of stratum and then time."""

    stratum: Ints
    time: Floats

    @classmethod
    def of_events(cls, stratum: Ints, time: Floats) -> tuple[SetTimes, Ints]:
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
            return search(self.time, time, "right")
        times, keys = self._grid
        queries = search(times, time, "right") + stratum * len(times)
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
