"""Weighted counts of concordant pairs, in time n log n."""

from __future__ import annotations

import numpy as np

from sknccs._numerics.indexing import count_below, order_by
from sknccs._numerics.risk_sets import RiskSets
from sknccs._typing import Bools, Floats, Ints

_CACHED_STEPS = 1 << 15  # longer arrays fall out of the processor's cache


def count_pairs(
    risk_sets: RiskSets, rank: Ints, weight: Floats, case: Ints, case_set: Ints, case_weight: Floats
) -> tuple[float, float]:
    """Compare each case with the rows of its set; a pair weighs `case_weight` times `weight`.

    `case` holds row numbers, and `rank` is an integer for each row.

    Returns
    -------
    concordant : float
        The weight of the pairs in which the case ranks higher, plus half that of the ties.
    total : float
        The weight of all pairs.
    """
    n_sets = risk_sets.n_sets
    # Only a row's place among the cases' ranks matters: an odd code is a tie with one of them.
    is_case_rank = np.zeros(rank.max() + 1, dtype=bool)
    is_case_rank[rank[case]] = True
    code = (2 * np.cumsum(is_case_rank) - is_case_rank).astype(np.int32)[rank]

    # Going back in time, a row adds its weight at its exit and takes it away at its entry. Each
    # set is then a prefix of these steps.
    exits, entries = np.flatnonzero(risk_sets.stop), np.flatnonzero(risk_sets.first)
    when = n_sets - np.concatenate([risk_sets.stop[exits], risk_sets.first[entries]])
    order = order_by(when, n_sets)
    step = np.concatenate([weight[exits], -weight[entries]])[order]
    step_code = np.concatenate([code[exits], code[entries]])[order]
    latest_first = order_by(n_sets - 1 - case_set, n_sets)
    length = count_below(when[order], n_sets - case_set[latest_first], n_sets)
    case_weight = case_weight[latest_first]

    total = case_weight @ _running(step)[length]
    lower, tied = _sum_prefixes(step_code, step, code[case[latest_first]], length, case_weight)
    return lower + tied / 2, float(total)


def _sum_prefixes(
    code: Ints, value: Floats, query: Ints, stop: Ints, factor: Floats
) -> tuple[float, float]:
    """Over queries, `factor` times the sum of ``value[:stop]`` with a lower code; and an equal one.

    A large problem is halved by the highest bit of the codes, until its parts fit the cache.
    """
    if not len(query):
        return 0.0, 0.0
    n_bits = int(max(code.max(initial=0), query.max())).bit_length()
    if len(code) <= _CACHED_STEPS or not n_bits:
        return _descend(code, value, query, stop, factor, n_bits)
    half = 1 << (n_bits - 1)
    is_low, asks_low = code < half, query < half
    n_low = _count_before(is_low)[stop]

    steps, queries = is_low.nonzero()[0], asks_low.nonzero()[0]
    low_value = value[steps]
    low = _sum_prefixes(code[steps], low_value, query[queries], n_low[queries], factor[queries])

    steps, queries = (~is_low).nonzero()[0], (~asks_low).nonzero()[0]
    stop, n_low, factor = stop[queries], n_low[queries], factor[queries]
    across = float(factor @ _running(low_value)[n_low])
    high = _sum_prefixes(
        code[steps] - half, value[steps], query[queries] - half, stop - n_low, factor
    )
    return low[0] + across + high[0], low[1] + high[1]


def _descend(
    code: Ints, value: Floats, query: Ints, stop: Ints, factor: Floats, n_bits: int
) -> tuple[float, float]:
    """`_sum_prefixes` through a wavelet matrix, which halves all the parts of a level at once.

    From the highest bit down, the values are split stably by that bit of their code, and each
    query's range follows the values whose code has matched its own so far.
    """
    start, lower = np.zeros_like(stop), 0.0
    for bit in reversed(range(n_bits)):
        is_zero, goes_low = code & (1 << bit) == 0, query & (1 << bit) == 0
        zeros_before = _count_before(is_zero)
        n_zeros, n_low = zeros_before[-1], np.count_nonzero(goes_low)
        order, query_order = _split(is_zero), _split(goes_low)
        code, value = code.take(order), value.take(order)
        query, factor = query[query_order], factor[query_order]
        old_start, old_stop = start[query_order], stop[query_order]
        start, stop = zeros_before[old_start], zeros_before[old_stop]
        high = slice(n_low, None)
        running = _running(value[:n_zeros])
        lower += float(factor[high] @ (running[stop[high]] - running[start[high]]))
        start[high] = n_zeros + old_start[high] - start[high]
        stop[high] = n_zeros + old_stop[high] - stop[high]
    running = _running(value)
    return lower, float(factor @ (running[stop] - running[start]))


def _split(goes_first: Bools) -> Ints:
    return np.concatenate([goes_first.nonzero()[0], (~goes_first).nonzero()[0]])


def _count_before(flags: Bools) -> Ints:
    counts = np.empty(len(flags) + 1, dtype=np.intp)
    counts[0], counts[1:] = 0, flags
    return counts.cumsum(out=counts)


def _running(values: Floats) -> Floats:
    running = np.empty(len(values) + 1)
    running[0] = 0.0
    values.cumsum(out=running[1:])
    return running
