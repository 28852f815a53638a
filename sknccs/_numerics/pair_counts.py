"""Weighted counts of concordant pairs, in time n log n."""

import numpy as np

from sknccs._numerics.indexing import count_below, order_by
from sknccs._numerics.risk_sets import RiskSets
from sknccs._typing import Bools, Floats, Ints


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

    This descends a wavelet matrix (Claude, Navarro and Ordóñez 2015). From the highest bit down,
    the values are split stably by that bit of their code, and each query's range follows the
    values whose code has matched its own so far. The queries are split too, which keeps them in
    order of position and so keeps memory access sequential.
    """
    start, lower = np.zeros_like(stop), 0.0
    zeros_before = np.zeros(len(code) + 1, dtype=np.intp)
    for bit in reversed(range(int(max(code.max(initial=0), query.max())).bit_length())):
        is_zero, goes_low = code & (1 << bit) == 0, query & (1 << bit) == 0
        is_zero.astype(np.intp).cumsum(out=zeros_before[1:])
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


def _running(values: Floats) -> Floats:
    running = np.empty(len(values) + 1)
    running[0] = 0.0
    values.cumsum(out=running[1:])
    return running
