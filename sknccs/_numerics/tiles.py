"""Sums over pools with several calipers, from bit masks over tiles of similar people.

The people are cut into tiles that are narrow in two calipers, so that few sets reach each tile.
Within a tile, a person's eligibility for eight sets is one byte, and a table holds the sum of those
sets' values for each of the 256 bytes. No pair of a person and a set is ever listed.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import starmap

import numpy as np
from scipy import sparse

from sknccs._numerics.indexing import order_by
from sknccs._numerics.risk_sets import RiskSets
from sknccs._typing import Array, Floats, Ints

_TILE_PEOPLE = 1536
# Masks up to the first size are kept; up to the second, their look-up matrices too.
_CACHED_BYTES, _LISTED_BYTES = 1 << 26, 1 << 21
# Row b holds the eight bits of the byte b.
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little") * 1.0
# Entry k is the word whose lowest k bits are set.
_LOW_BITS = np.array([2**k - 1 for k in range(65)], dtype="<u8")
_LOWEST_BITS = np.uint64(0x0101010101010101)  # of each byte


@dataclass(frozen=True)
class Ranges:
    """A condition in whole numbers: a person meets it for a set when ``low <= cell < high``."""

    cell: Ints
    low: Ints
    high: Ints
    n_cells: int

    @cached_property
    def mean_reach(self) -> float:
        """How many people meet the condition for a set, on average."""
        below = np.r_[0, np.cumsum(np.bincount(self.cell, minlength=self.n_cells))]
        return float((below[self.high] - below[self.low]).mean())


@dataclass(frozen=True)
class Candidates:
    """An order of the people in which each set's eligible ones lie in ``[start, stop)``."""

    order: Ints
    start: Ints
    stop: Ints


class TiledSets:
    """The two sums of `RiskSets`, over the people who are also within two or more calipers.

    `candidates` orders the people by stratum and by the tightest caliper.
    """

    def __init__(
        self, at_risk: RiskSets, calipers: Sequence[Ranges], candidates: Candidates
    ) -> None:
        self._at_risk, self._calipers = at_risk, calipers
        self._tiles = _cut_tiles(candidates, sorted(calipers, key=lambda c: c.mean_reach)[1])
        self._n_bytes = sum(len(people) * len(sets) for people, sets in self._tiles) // 8
        most = max((len(sets) for _, sets in self._tiles), default=0)
        # Row k has the lowest k bits set.
        self._below = _LOW_BITS.take(
            np.arange(most + 1)[:, None] - np.arange(0, most, 64), mode="clip"
        )

    def sum(self, values: Array | None = None) -> Floats:
        """For each set, the sum of its people's values; with no values, their number."""
        if values is None:
            counts = np.zeros(self._at_risk.n_sets)
            for (_, sets), mask in zip(self._tiles, self._masks(), strict=True):
                counts[sets] += _count_bits(mask)[: len(sets)]
            return counts
        columns = values.reshape(len(values), -1)
        width = columns.shape[1]
        total = np.zeros((self._at_risk.n_sets, width))
        for (people, sets), lookup in zip(self._tiles, self._lookups(), strict=True):
            by_byte = (lookup.T @ columns.take(people, axis=0)).reshape(-1, 256, width)
            total[sets] += (_BITS.T @ by_byte).reshape(-1, width)[: len(sets)]
        return total.reshape(-1, *values.shape[1:])

    def accumulate(self, values: Array) -> Floats:
        """For each person, the sum of the values of the sets that hold them."""
        columns = values.reshape(len(values), -1)
        width = columns.shape[1]
        total = np.zeros((len(self._at_risk.stop), width))
        for (people, sets), lookup in zip(self._tiles, self._lookups(), strict=True):
            padded = np.zeros((lookup.shape[1] // 32, width))
            padded[: len(sets)] = columns.take(sets, axis=0)
            if width == 1:  # one product of matrices is quicker than a stack of them
                table = padded.reshape(-1, 8) @ _BITS.T
            else:
                table = _BITS @ padded.reshape(-1, 8, width)
            total[people] = lookup @ table.reshape(-1, width)
        return total.reshape(-1, *values.shape[1:])

    def _masks(self) -> Iterable[Array]:
        if self._n_bytes <= _CACHED_BYTES:
            return self._kept_masks
        return starmap(self._mask, self._tiles)

    @cached_property
    def _kept_masks(self) -> list[Array]:
        return list(starmap(self._mask, self._tiles))

    def _mask(self, people: Ints, sets: Ints) -> Array:
        """Words in which bit k of row i says whether ``people[i]`` is in ``sets[k]``."""
        below = self._below[: len(sets) + 1, : -(-len(sets) // 64)].copy()
        words = below.take(np.searchsorted(sets, self._at_risk.stop[people]), axis=0)
        first = self._at_risk.first[people]
        if first.max() > sets[0]:
            words ^= below.take(np.searchsorted(sets, first), axis=0)
        for caliper in self._calipers:
            words &= _within(caliper.cell[people], caliper.low[sets], caliper.high[sets])
        return words

    def _lookups(self) -> Iterable[sparse.csr_array]:
        """Each tile's matrix, whose row i picks row ``256 * j + b`` of a table if byte j is b."""
        if self._n_bytes <= _LISTED_BYTES:
            return self._kept_lookups
        return map(_lookup, self._masks())

    @cached_property
    def _kept_lookups(self) -> list[sparse.csr_array]:
        return [_lookup(mask, skip_empty=True) for mask in self._masks()]


def _cut_tiles(candidates: Candidates, second: Ranges) -> list[tuple[Ints, Ints]]:
    """Each tile's people, and in increasing order the sets that may reach them."""
    # Slabs of the candidates' order are cut along the second caliper. This thickness makes a tile
    # span the same share of both calipers, which keeps its sets fewest.
    run = (candidates.stop - candidates.start).mean()
    share = max(second.mean_reach, 1) / max(len(second.cell), 1)
    thickness = _TILE_PEOPLE * max(round(np.sqrt(run / share / _TILE_PEOPLE)), 1)
    tiles = []
    for begin in range(0, len(candidates.order), thickness):
        slab = candidates.order[begin : begin + thickness]
        slab = slab[order_by(second.cell[slab], second.n_cells)]
        near = np.flatnonzero((candidates.start < begin + thickness) & (candidates.stop > begin))
        low, high = second.low[near], second.high[near]
        for start in range(0, len(slab), _TILE_PEOPLE):
            people = slab[start : start + _TILE_PEOPLE]
            sets = near[(low <= second.cell[people[-1]]) & (high > second.cell[people[0]])]
            if len(sets):
                tiles.append((people, sets))
    return tiles


def _count_bits(words: Array) -> Array:
    """How many rows have each bit set."""
    # Adding words adds their bytes side by side, and 255 rows cannot overflow a byte.
    blocks = np.arange(0, len(words), 255)
    counts = np.empty((8 * words.shape[1], 8))
    for bit in range(8):
        sums = np.add.reduceat((words >> np.uint64(bit)) & _LOWEST_BITS, blocks)
        counts[:, bit] = sums.view(np.uint8).sum(axis=0)
    return counts.ravel()


def _lookup(words: Array, *, skip_empty: bool = False) -> sparse.csr_array:
    mask = words.view(np.uint8)
    n, width = mask.shape
    rows = (mask + np.arange(0, 256 * width, 256, dtype=np.int32)).ravel()
    starts = np.arange(0, len(rows) + 1, width, dtype=np.int32)
    if skip_empty:
        used = np.flatnonzero(mask.ravel() != 0)
        rows, starts = rows[used], np.searchsorted(used, starts).astype(np.int32)
    return sparse.csr_array((np.ones(len(rows)), rows, starts), shape=(n, 256 * width))


def _within(cell: Ints, low: Ints, high: Ints) -> Array:
    """For each of `cell`, 64-bit words whose bit k is ``low[k] <= cell < high[k]``."""
    first, last = cell.min(), cell.max()
    # Going up the cells that occur, bit k is switched on at low[k] and off at high[k].
    occurs = np.zeros(last - first + 2, dtype=np.int32)
    occurs[cell - (first - 1)] = 1
    rank = occurs.cumsum()
    k = np.arange(len(low))
    switches = np.zeros((rank[-1] + 1, -(-len(k) // 64)), dtype="<u8")
    bit = np.uint64(1) << (k & 63).astype(np.uint64)
    for end in (low, high):
        np.bitwise_xor.at(switches, (rank.take(end - first, mode="clip"), k >> 6), bit)
    return np.bitwise_xor.accumulate(switches, out=switches).take(rank[cell - first], axis=0)
