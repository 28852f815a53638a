"""Weighted counts of concordant pairs, in time n log n."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from sknccs._numerics.indexing import count_below, group_sum, order_by, running_sum, search
from sknccs._numerics.ranks import sort_stably
from sknccs._typing import Bools, Floats, Ints

_CACHED_STEPS = 1 << 13  # a longer problem's table falls out of the processor's cache
_CACHED_CELLS = 1 << 14


class PairCounter:
    """Compares each case with the rows at risk at its time, for any ranks and weights.

    A row is at risk over ``(entry, time]``, or ``(entry, time)`` if it leaves early.

    Parameters
    ----------
    stratum : array of int, or None
    entry, time, leaves_early : arrays of shape (n_rows,)
    case : array of shape (n_cases,)
        The cases' rows, all of which leave early.
    """

    def __init__(
        self, stratum: Ints | None, entry: Floats, time: Floats, leaves_early: Bools, case: Ints
    ) -> None:
        # Going back in time, a row adds its weight at its exit and takes it away at its entry, so
        # each case's risk set is a run of these steps. Among ties, the early leavers come last.
        early, entries = np.flatnonzero(leaves_early), np.flatnonzero(entry >= time[case].min())
        exits = np.concatenate([early, np.flatnonzero(~leaves_early)])
        row = np.concatenate([exits, entries])
        order, when = sort_stably(np.concatenate([time[exits], entry[entries]]) + 0.0)
        self._begin = np.zeros(len(case), dtype=np.intp)
        if stratum is not None:
            sizes = np.bincount(stratum[row])
            by_stratum = order_by(stratum[row[order]], len(sizes))
            order, when = order[by_stratum], when[by_stratum]
            self._begin = len(row) - np.cumsum(sizes)[stratum[case]]
        order, when = order[::-1], when[::-1]
        self._stratum, self._case, self._row = stratum, case, row[order]
        self._entries = np.flatnonzero(order >= len(exits)) if len(entries) else entries

        place = np.flatnonzero(order < len(early))
        when, leaver = when[place], self._row[place]
        is_new = np.append(True, when[1:] != when[:-1])
        if stratum is not None:
            is_new[1:] |= np.diff(stratum[leaver]) != 0
        end = np.empty(len(time), dtype=np.intp)
        end[leaver] = np.maximum.accumulate(place * is_new)
        self._end = end[case]

    def at_risk(self, weight: Floats) -> Floats:
        """For each case, the weight of the rows that it is compared with."""
        running = running_sum(self._signed(weight[self._row]))
        return running[self._end] - running[self._begin]

    def outranked(self, rank: Ints, weight: Floats) -> Floats:
        """For each case, the weight of those rows that rank lower; ties count half."""
        code, step = self._code(rank), self._signed(weight[self._row])
        return _sum_lower(code[self._row], step, code[self._case], self._end)

    def by_row(self, rank: Ints, case_weight: Floats) -> tuple[Floats, Floats]:
        """For each row, the weight of the cases that outrank it (ties count half), and of all."""
        code, n = self._code(rank), len(self._row)
        code, latest_first = code.max() - code, order_by(n - self._end, n + 1)
        n_reaching = count_below(n - self._end[latest_first], n - np.arange(n), n)
        cases = self._case[latest_first]
        higher = _sum_lower(code[cases], case_weight[latest_first], code[self._row], n_reaching)
        changes = np.bincount(self._begin, case_weight, n + 1)
        changes -= np.bincount(self._end, case_weight, n + 1)
        return (
            group_sum(self._row, self._signed(higher), len(rank)),
            group_sum(self._row, self._signed(changes.cumsum()[:n]), len(rank)),
        )

    def _code(self, rank: Ints) -> Ints:
        """Ranks offset by stratum, so that no row of a later stratum counts as lower than a case.

        Later strata come first among the steps, so a case's sum can start from step 0.
        """
        return rank if self._stratum is None else self._stratum * (rank.max() + 1) + rank

    def _signed(self, steps: Floats) -> Floats:
        """Negate, in place, the steps at which a row is taken away."""
        steps[self._entries] *= -1
        return steps


def _sum_lower(code: Ints, value: Floats, query: Ints, stop: Ints) -> Floats:
    """For each query, the sum of ``value[:stop]`` with a lower code; equal codes count half."""
    bits = len(code).bit_length()
    bound = int(max(code.max(), query.max())) + 1
    if bound.bit_length() + bits > 62:
        dense = np.unique(np.r_[code, query], return_inverse=True)[1]
        code, query = dense[: len(code)], dense[len(code) :]
        bound = len(dense)
    # Sorted by code and then position, a query's lower codes are a prefix and its ties come next.
    keys = code.astype(np.int64) << bits | np.arange(len(code))
    keys.sort()
    order, first_key = keys & ((1 << bits) - 1), query.astype(np.int64) << bits
    below = count_below(keys >> bits, query, bound)
    lower = _sum_corner(order, value, stop, below)
    nearest = keys.take(below, mode="clip")
    tied = np.flatnonzero((first_key <= nearest) & (nearest < first_key + stop))
    if len(tied):
        running, through = running_sum(value[order]), search(keys, first_key[tied] + stop[tied])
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
    total[k] = running_sum(value[early])[n_early[k]]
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

    triangle, batch = _triangle(size), _CACHED_CELLS >> shift
    for n_inside, block, other, limit, values in (
        (stop & (size - 1), row, place, below.astype(np.int16), by_position),
        (below & (size - 1), column, position, (row << shift).astype(np.int16), by_place),
    ):
        inside = other.reshape(-1, size).take(block, axis=0) < limit[:, None]
        inside &= triangle.take(n_inside, axis=0)
        for begin in range(0, len(stop), batch):
            part = slice(begin, begin + batch)
            terms = values.reshape(-1, size).take(block[part], axis=0)
            total[part] += np.einsum("ij,ij->i", terms, inside[part])
    return total


@cache
def _triangle(size: int) -> Bools:
    """Row k marks the first k entries of a block."""
    return np.tri(size, k=-1, dtype=bool)


def _count_before(flags: Bools) -> Ints:
    """The number of true flags before each position, and at the end their total."""
    counts = np.empty(len(flags) + 1, dtype=np.intp)
    counts[0], counts[1:] = 0, flags
    return counts.cumsum(out=counts)
