"""Weighted counts of concordant pairs, in time n log n."""

from __future__ import annotations

import math

import numpy as np

from sknccs._numerics.indexing import count_below, order_by, search
from sknccs._numerics.risk_sets import RiskSets
from sknccs._typing import Bools, Floats, Ints

_CACHED_STEPS = 1 << 13  # a longer problem's table falls out of the processor's cache


class PairCounter:
    """Compares each case with the rows of its set, for any ranks and weights.

    Parameters
    ----------
    risk_sets : RiskSets
    case, case_set : arrays of shape (n_cases,)
        Each case's row and set.
    opening : array of shape (n_rows,)
        The first set of each row's stratum.
    """

    def __init__(self, risk_sets: RiskSets, case: Ints, case_set: Ints, opening: Ints) -> None:
        self._sets, self._case, self._case_set = risk_sets, case, case_set
        self._opening = opening if opening.any() else None
        # Going back in time, a row adds its weight at its exit and takes it away at its entry, so
        # each set is a prefix of these steps. A row at risk from the opening of its stratum needs
        # no entry: it is made to outrank the cases of all earlier strata.
        n_sets = risk_sets.n_sets
        exits, entries = np.flatnonzero(risk_sets.stop), np.flatnonzero(risk_sets.first > opening)
        when = n_sets - np.concatenate([risk_sets.stop[exits], risk_sets.first[entries]])
        order = order_by(when, n_sets)
        self._step_row = np.concatenate([exits, entries])[order]
        self._is_entry = np.flatnonzero(order >= len(exits))
        self._length = count_below(when[order], n_sets - case_set, n_sets)

    def by_case(self, rank: Ints, weight: Floats) -> tuple[Floats, Floats]:
        """For each case, the weight of the rows that it outranks (ties count half), and of all."""
        if self._opening is not None:
            rank = self._opening * (rank.max() + 1) + rank
        step = weight[self._step_row]
        step[self._is_entry] *= -1
        lower = _sum_lower(rank[self._step_row], step, rank[self._case], self._length)
        return lower, self._sets.sum(weight)[self._case_set]

    def by_row(self, rank: Ints, case_weight: Floats) -> tuple[Floats, Floats]:
        """For each row, the weight of the cases that outrank it (ties count half), and of all."""
        sets, order = self._sets, order_by(self._case_set, self._sets.n_sets)
        ends = count_below(self._case_set[order], np.r_[sets.first, sets.stop], sets.n_sets)
        reverse, value = rank.max() - rank, case_weight[order]
        higher = _sum_lower(reverse[self._case[order]], value, np.tile(reverse, 2), ends)
        total, n = _running(value)[ends], len(rank)
        return higher[n:] - higher[:n], total[n:] - total[:n]


def _sum_lower(code: Ints, value: Floats, query: Ints, stop: Ints) -> Floats:
    """For each query, the sum of ``value[:stop]`` with a lower code; equal codes count half."""
    bits = len(code).bit_length()
    if int(max(code.max(initial=0), query.max())).bit_length() + bits > 62:
        dense = np.unique(np.r_[code, query], return_inverse=True)[1]
        code, query = dense[: len(code)], dense[len(code) :]
    # Sorted by code and then position, a query's lower codes are a prefix and its ties come next.
    keys = code.astype(np.int64) << bits | np.arange(len(code))
    keys.sort()
    order, first_key = keys & ((1 << bits) - 1), query.astype(np.int64) << bits
    below = search(keys, first_key)
    lower = _sum_corner(order, value, stop, below)
    if len(keys):
        nearest = keys.take(below, mode="clip")
        tied = np.flatnonzero((first_key <= nearest) & (nearest < first_key + stop))
        if len(tied):
            running, through = _running(value[order]), search(keys, first_key[tied] + stop[tied])
            lower[tied] += (running[through] - running[below[tied]]) / 2
    return lower


def _sum_corner(order: Ints, value: Floats, stop: Ints, below: Ints) -> Floats:
    """For each query, the sum of `value` over the positions in ``order[:below]`` before `stop`.

    A large problem is halved by position, until its parts fit the cache.
    """
    if not len(stop):
        return np.zeros(0)
    if len(order) <= _CACHED_STEPS:
        return _sum_corner_in_blocks(order, value, stop, below)
    half = len(order) // 2
    is_early = order < half
    early, n_early = order[is_early.nonzero()[0]], _count_before(is_early)[below]
    total, asks_early = np.empty(len(stop)), stop <= half
    k = asks_early.nonzero()[0]
    total[k] = _sum_corner(early, value[:half], stop[k], n_early[k])
    k, late = (~asks_early).nonzero()[0], order[(~is_early).nonzero()[0]] - half
    total[k] = _running(value[early])[n_early[k]]
    total[k] += _sum_corner(late, value[half:], stop[k] - half, below[k] - n_early[k])
    return total


def _sum_corner_in_blocks(order: Ints, value: Floats, stop: Ints, below: Ints) -> Floats:
    """`_sum_corner` from a table of whole blocks of positions and of places in `order`.

    What the table leaves out lies in one block of each kind, and is summed directly.
    """
    n = len(order)
    shift = min(max(round(math.log2(8 * (n + 1) ** 2 / len(stop)) / 3), 1), 7)
    size, n_blocks = 1 << shift, (n >> shift) + 1
    position, place = np.zeros((2, n_blocks * size), dtype=np.int16)
    by_position, by_place = np.zeros((2, n_blocks * size))
    places = np.arange(n)
    position[:n], place[order], by_position[:n], by_place[:n] = order, places, value, value[order]

    width = n_blocks + 1
    cell = (order >> shift) * width + (places >> shift) + width + 1
    table = np.bincount(cell, by_place[:n], width * width).reshape(width, width)
    row, column = stop >> shift, below >> shift
    table.cumsum(axis=0, out=table).cumsum(axis=1, out=table)
    total = table.take(row * width + column).astype(float)

    # Row k of this triangle marks the first k entries of a block.
    triangle = np.tri(size, k=-1, dtype=bool)
    for end, block, other, limit, values in (
        (stop, row, place, below, by_position),
        (below, column, position, row << shift, by_place),
    ):
        inside = other.reshape(-1, size).take(block, axis=0) < limit.astype(np.int16)[:, None]
        inside &= triangle.take(end & (size - 1), axis=0)
        total += np.einsum("ij,ij->i", values.reshape(-1, size).take(block, axis=0), inside)
    return total


def _count_before(flags: Bools) -> Ints:
    counts = np.empty(len(flags) + 1, dtype=np.intp)
    counts[0], counts[1:] = 0, flags
    return counts.cumsum(out=counts)


def _running(values: Floats) -> Floats:
    running = np.empty(len(values) + 1)
    running[0] = 0.0
    values.cumsum(out=running[1:])
    return running
