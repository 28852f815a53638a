"""Sorting, searching and grouping of integer keys."""

import numpy as np
from scipy import sparse

from sknccs._typing import Array, Floats, Ints

_CACHED_KEYS = 1 << 16  # a longer sorted array falls out of the processor's cache


def order_by(keys: Ints, bound: int) -> Ints:
    """Stable order of keys in ``[0, bound)``, in linear time."""
    # NumPy radix-sorts 16-bit integers only, so wider keys take one pass for each 16 bits.
    order = np.argsort(keys.astype(np.uint16), kind="stable")
    for shift in range(16, max(bound - 1, 1).bit_length(), 16):
        order = order[np.argsort((keys >> shift).astype(np.uint16)[order], kind="stable")]
    return order


def count_below(keys: Ints, queries: Ints, bound: int) -> Ints:
    """For each query in ``[0, bound]``, how many of the sorted keys are smaller."""
    if bound <= 8 * len(queries):
        table = np.zeros(bound + 1, dtype=np.intp)
        np.cumsum(np.bincount(keys, minlength=bound), out=table[1:])
        return table[queries]
    if len(keys) <= _CACHED_KEYS:
        return np.searchsorted(keys, queries)
    order = np.argsort(queries)
    counts = np.empty(len(queries), dtype=np.intp)
    counts[order] = np.searchsorted(keys, queries[order])
    return counts


def expand_ranges(start: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """Every integer of every range ``[start, stop)``: the range's number, and the integer."""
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
    return sparse.csc_array((np.ones(n), group, np.arange(n + 1)), shape=(n_groups, n)) @ values


def by_row(factor: Array, values: Array) -> Floats:
    """Multiply each entry, or row, of `values` by its factor."""
    return factor * values if values.ndim == 1 else factor[:, None] * values
