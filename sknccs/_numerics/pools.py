"""Who is eligible for which set: at risk, within every caliper, and not the set's own case."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sknccs._numerics.indexing import count_below, expand_ranges, group_sum, order_by, search
from sknccs._numerics.risk_sets import RiskSets
from sknccs._numerics.tiles import Candidates, Ranges, TiledSets
from sknccs._typing import Array, Bools, Floats, Ints

_BATCH_PEOPLE = 1 << 16


class Caliper(Ranges):
    """A caliper in whole numbers: a person is within it when ``low <= cell < high``."""

    @classmethod
    def around(cls, centre: Floats, width: float, values: Floats) -> Caliper:
        """The people whose `values` are within `width` of each set's `centre`, or nearly so."""
        reach = width + 1e-10 * width + 1e-11 * np.abs(centre)
        edges, rank = np.unique(
            np.r_[centre - reach, np.nextafter(centre + reach, np.inf)], return_inverse=True
        )
        cell = search(edges, values, "right")
        occupied_before = np.r_[0, np.cumsum(np.bincount(cell, minlength=len(edges) + 1) > 0)]
        low, high = np.split(occupied_before[rank + 1], 2)
        return cls(occupied_before[cell], low, high, int(occupied_before[-1]))

    @classmethod
    def on_same_side(cls, cut: Floats, own: Floats, values: Floats) -> Caliper:
        """The people whose `values` are below each set's `cut` if its `own` is, and else not."""
        edges, rank = np.unique(cut, return_inverse=True)
        is_below, n_cells = own < cut, len(edges) + 1
        low, high = np.where(is_below, 0, rank + 1), np.where(is_below, rank + 1, n_cells)
        return cls(np.searchsorted(edges, values, "right"), low, high, n_cells)


class Pools:
    """The eligible controls of each set, with the two sums of `RiskSets`.

    With at most one caliper the sums take about linear time. With more they go through
    `TiledSets`, at about one look-up for eight pairs of a set and a person near its calipers.

    Parameters
    ----------
    at_risk : RiskSets
    set_stratum : array of shape (n_sets,)
        In increasing order.
    calipers : list of Caliper
    case, case_set : arrays of shape (n_cases,)
        Each of these people is left out of that set.
    """

    def __init__(
        self,
        at_risk: RiskSets,
        set_stratum: Ints,
        calipers: Sequence[Caliper],
        case: Ints,
        case_set: Ints,
    ) -> None:
        self.at_risk, self.n_sets, self.n_people = at_risk, at_risk.n_sets, len(at_risk.stop)
        self._set_stratum, self._calipers = set_stratum, calipers
        inside = self.is_at_risk(case, case_set) & self.is_within_calipers(case, case_set)
        self._case, self._case_set = case[inside], case_set[inside]

    def is_at_risk(self, person: Ints, sets: Ints) -> Bools:
        """Pair by pair, whether the person is in the set's stratum and at risk at its time."""
        return (self.at_risk.first[person] <= sets) & (sets < self.at_risk.stop[person])

    def is_within_calipers(self, person: Ints, sets: Ints) -> Bools:
        """Pair by pair, whether the person is within all of the set's calipers."""
        within = np.ones(len(person), dtype=bool)
        for caliper in self._calipers:
            cell = caliper.cell[person]
            within &= (caliper.low[sets] <= cell) & (cell < caliper.high[sets])
        return within

    def contains(self, person: Ints, sets: Ints) -> Bools:
        """Pair by pair, whether the person is eligible for the set."""
        eligible = self.is_at_risk(person, sets) & (self._own_set[person] != sets)
        return eligible & self.is_within_calipers(person, sets)

    def sum(self, values: Array | None = None) -> Floats:
        """For each set, the sum of its eligible people's values; with no values, their number."""
        if not self._calipers:
            total = self.at_risk.sum(values)
        elif len(self._calipers) > 1:
            total = self._tiled.sum(values)
        else:
            total = np.zeros((self.n_sets, *(() if values is None else values.shape[1:])))
            ordered = None if values is None else values.take(self._by_cell, axis=0)
            for pieces, owner in self._levels:
                total += group_sum(owner, pieces.sum(ordered), self.n_sets)
        own = np.ones(len(self._case)) if values is None else values.take(self._case, axis=0)
        return total - group_sum(self._case_set, own, self.n_sets)

    def accumulate(self, values: Array) -> Floats:
        """For each person, the sum of the values of the sets that they are eligible for."""
        if not self._calipers:
            total = self.at_risk.accumulate(values)
        elif len(self._calipers) > 1:
            total = self._tiled.accumulate(values)
        else:
            total = np.zeros((self.n_people, *values.shape[1:]))
            for pieces, owner in self._levels:
                total += pieces.accumulate(values.take(owner, axis=0))
            total[self._by_cell] = total.copy()
        total[self._case] -= values[self._case_set]
        return total

    @cached_property
    def _own_set(self) -> Array:
        own = np.full(self.n_people, -1, dtype=np.int32)
        own[self._case] = self._case_set
        return own

    @cached_property
    def candidates(self) -> Candidates:
        """The narrowest run of people that one sort can give each set."""
        stratum, stop = self._set_stratum, self.at_risk.stop
        if not self._calipers:
            leaving = np.cumsum(np.bincount(stop, minlength=self.n_sets + 1))
            stratum_end = np.searchsorted(stratum, stratum, side="right")
            return Candidates(order_by(stop, self.n_sets + 1), leaving[:-1], leaving[stratum_end])
        caliper = min(self._calipers, key=lambda caliper: caliper.mean_reach)
        people = np.flatnonzero(stop)
        keys = stratum[stop[people] - 1] * caliper.n_cells + caliper.cell[people]
        bound = (int(stratum[-1]) + 1) * caliper.n_cells
        order = order_by(keys, bound)
        keys, base = keys[order], stratum * caliper.n_cells
        return Candidates(
            people[order],
            count_below(keys, base + caliper.low, bound),
            count_below(keys, base + caliper.high, bound),
        )

    @cached_property
    def _by_cell(self) -> Ints:
        """The order of the people in `_levels`, in which neighbours read neighbouring memory."""
        (caliper,) = self._calipers
        return order_by(caliper.cell, caliper.n_cells)

    @cached_property
    def _levels(self) -> list[tuple[RiskSets, Ints]]:
        """One caliper as exact matching: each set's range of cells is cut into aligned pieces.

        Level 0 has single cells, level 1 blocks of `fan` cells, and so on. Within one level a
        person is in one block, so its pieces are ordinary risk sets with the block as stratum.
        """
        (caliper,) = self._calipers
        low, high, n_blocks = caliper.low, caliper.high, caliper.n_cells
        block, *ends = (
            values[self._by_cell]
            for values in (caliper.cell, self.at_risk.first, self.at_risk.stop)
        )
        # A level costs a pass over the people, and about `fan` pieces for each set.
        fan = int(np.clip(self.n_people / self.n_sets, 4, 64))
        stride = self.n_sets + 1
        levels: list[tuple[RiskSets, Ints]] = []
        while not levels or (low < high).any():
            inner_low, inner_high = -(-low // fan), high // fan
            done = (inner_low >= inner_high) | ((high - low).mean() <= 2 * fan)
            starts = np.column_stack([low, np.where(done, high, inner_high * fan)])
            stops = np.column_stack([np.where(done, high, inner_low * fan), high])
            piece_block, owner = _list_by_block(starts, stops, n_blocks)
            pieces = _pieces_at_risk(piece_block * stride + owner, stride, block, ends)
            levels.append((pieces, owner))
            low, high = inner_low * ~done, inner_high * ~done
            block, n_blocks = block // fan, n_blocks // fan + 1
        return levels

    @cached_property
    def _tiled(self) -> TiledSets:
        return TiledSets(self.at_risk, self._calipers, self.candidates)


def _list_by_block(starts: Ints, stops: Ints, n_blocks: int) -> tuple[Ints, Ints]:
    """The (block, set) pairs in order, from a row of ranges of blocks for each set."""
    side, block = expand_ranges(starts.ravel(), stops.ravel())
    order = order_by(block, n_blocks)
    in_order = np.repeat(np.arange(n_blocks), np.bincount(block, minlength=n_blocks))
    return in_order, side[order] // starts.shape[1]


def _pieces_at_risk(keys: Ints, stride: int, block: Ints, ends: Sequence[Ints]) -> RiskSets:
    """Turn each person's range of sets into a range of their own block's pieces.

    A piece's key is ``block * stride + set``. The people are in order of block, so a batch of them
    needs only a short run of the keys.
    """
    first, stop = np.empty_like(block), np.empty_like(block)
    for begin in range(0, len(block), _BATCH_PEOPLE):
        people = slice(begin, begin + _BATCH_PEOPLE)
        base = block[people] * stride
        lowest, limit = base[0], base[-1] + stride
        before, through = np.searchsorted(keys, [lowest, limit])
        run, base = keys[before:through] - lowest, base - lowest
        for place, end in zip((first, stop), ends, strict=True):
            place[people] = before + count_below(run, base + end[people], limit - lowest)
    return RiskSets(first, stop, len(keys))
