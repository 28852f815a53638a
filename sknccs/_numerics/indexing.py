"""Sorting, searching and grouping."""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy import sparse

from sknccs._typing import Array, Bools, Floats, Ints

_CACHED_KEYS = 1 << 14  # a longer sorted array falls out of the processor's cache
_BLOCK_QUERIES = 1 << 14
_FEW_QUERIES = 1 << 11

EVERYONE = slice(None)
Side = Literal["left", "right"]


def order_by(keys: Ints, bound: int) -> Ints:
    """Stable order of keys in ``[0, bound)``, in linear time."""
    if 1 << 16 < bound <= len(keys):
        # Transposing a sparse row is a counting sort: one pass, where NumPy would need two.
        row = sparse.csr_array((np.arange(len(keys)), keys, [0, len(keys)]), shape=(1, bound))
        row.check_format()
        return row.tocsc().data
    # NumPy radix-sorts 16-bit integers only, so wider keys take one pass for each 16 bits.
    order = np.argsort(keys.astype(np.uint16), kind="stable")
    for shift in range(16, max(bound - 1, 1).bit_length(), 16):
        order = order[np.argsort((keys >> shift).astype(np.uint16)[order], kind="stable")]
    return order


def count_below(keys: Ints, queries: Ints, bound: int) -> Ints:
    """For each query in ``[0, bound]``, how many of the sorted keys are smaller."""
    if bound <= 8 * len(queries):
        return _count_smaller(keys, bound).take(queries)
    return search(keys, queries)


def search(keys: Array, queries: Array | float, side: Side = "left") -> Ints:
    """`np.searchsorted`, several times faster for many queries in no order. Neither has NaN.

    A binary search mispredicts a branch at every step. Here the keys' range is cut into equal
    buckets, and a query starts at its bucket's first key, which is nearly always a step or two
    from the answer. Rounding does no harm, since a larger number never gets a lower bucket.
    """
    queries = np.asarray(queries)
    if queries.ndim != 1 or len(queries) <= _FEW_QUERIES or not len(keys):
        return np.searchsorted(keys, queries, side)
    low, high, n_buckets = float(keys[0]), float(keys[-1]), 2 * len(keys)
    if len(keys) > 4 * len(queries) or not 1e-100 < high - low < np.inf:
        return _bisect(keys, queries, side)

    def bucket(values: Array) -> Ints:
        place = np.clip(values, low, high, dtype=float)
        place -= low
        place *= n_buckets / (high - low)
        return place.astype(np.intp)

    first_key = _count_smaller(bucket(keys), n_buckets + 1)
    padded = np.append(keys, queries.max() + 1)
    is_passed = np.less if side == "left" else np.less_equal
    counts, unfinished = np.empty(len(queries), dtype=np.intp), []
    for begin in range(0, len(queries), _BLOCK_QUERIES):
        block = queries[begin : begin + _BLOCK_QUERIES]
        count = first_key.take(bucket(block), out=counts[begin : begin + len(block)], mode="clip")
        for _ in range(3):
            moves = is_passed(padded.take(count, mode="clip"), block)
            count += moves
        unfinished.append(begin + np.flatnonzero(moves))
    rest = np.concatenate(unfinished)
    counts[rest] = _bisect(keys, queries[rest], side)
    return counts


def _bisect(keys: Array, queries: Array, side: Side) -> Ints:
    if len(keys) <= _CACHED_KEYS:
        return np.searchsorted(keys, queries, side)
    order = np.argsort(queries)
    counts = np.empty(len(queries), dtype=np.intp)
    counts[order] = np.searchsorted(keys, queries[order], side)
    return counts


def _count_smaller(keys: Ints, bound: int) -> Ints:
    """For each of 0, ..., `bound`, how many keys are smaller."""
    counts = np.bincount(keys + 1, minlength=bound + 1)
    return counts.cumsum(out=counts)


def expand_ranges(start: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """Concatenate the ranges ``[start, stop)``. Returns each element's range, and its value."""
    length = stop - start
    owner = np.repeat(np.arange(len(length)), length)
    return owner, np.arange(len(owner)) + (stop - np.cumsum(length))[owner]


def run_starts(*keys: Array) -> Ints:
    """Where each run of equal keys begins."""
    new = np.zeros(len(keys[0]), dtype=bool)
    new[:1] = True
    for key in keys:
        new[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(new)


def place_in_run(keys: Array) -> Ints:
    """0, 1, 2, ... within each run of equal keys."""
    starts = run_starts(keys)
    return np.arange(len(keys)) - np.repeat(starts, np.diff(starts, append=len(keys)))


def group_sum(group: Ints, values: Array, n_groups: int) -> Floats:
    """Sum the entries, or rows, of `values` by group."""
    if values.ndim == 1:
        return np.bincount(group, values, n_groups).astype(float, copy=False)
    n = len(group)
    if n == n_groups and np.array_equal(group, np.arange(n)):  # each row is its own group
        return values.astype(float)
    return sparse.csc_array((np.ones(n), group, np.arange(n + 1)), shape=(n_groups, n)) @ values


def by_row(factor: Array, values: Array) -> Floats:
    """Multiply each entry, or row, of `values` by its factor."""
    return factor * values if values.ndim == 1 else factor[:, None] * values


def mask_of(positions: Ints, n: int) -> Bools:
    """A Boolean array of length `n` that is True at these positions."""
    mask = np.zeros(n, dtype=bool)
    mask[positions] = True
    return mask


def places(values: Ints, among: Ints) -> Ints:
    """The position of each of `values` in the sorted array `among`, or -1."""
    place = np.minimum(search(among, values), len(among) - 1)
    return np.where(among[place] == values, place, -1)


def positions_in(chosen: Ints, n: int) -> Array:
    """For each of 0, ..., n - 1, its position in `chosen`, or -1."""
    position = np.full(n, -1, dtype=np.int32)
    position[chosen] = np.arange(len(chosen))
    return position


def running_sum(values: Floats) -> Floats:
    """Cumulative sums along the last axis, starting with 0."""
    running = np.empty((*values.shape[:-1], values.shape[-1] + 1))
    running[..., 0] = 0.0
    values.cumsum(axis=-1, out=running[..., 1:])
    return running
