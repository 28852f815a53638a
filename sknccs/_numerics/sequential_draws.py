"""Draws from overlapping pools in which nobody is drawn twice."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from sknccs._numerics.indexing import count_below, order_by
from sknccs._numerics.pools import Caliper
from sknccs._numerics.risk_sets import RiskSets, SetTimes
from sknccs._typing import Ints

# A queue is listed in full once its failed tries have cost as much as listing it does: a fixed
# number of tries, and one more for each so many of its rows. Changing either changes seeded draws.
_TRIES_PER_LISTING, _ROWS_PER_TRY = 24, 32


def draw_without_reuse(
    at_risk: RiskSets,
    times: SetTimes,
    calipers: Sequence[Caliper],
    person: Ints,
    own_row: Ints,
    wanted: Ints,
    rng: np.random.Generator,
) -> tuple[Ints, Ints]:
    """In order of time, a simple random sample of each pool's people who are not yet drawn.

    Each pool lies within a queue: the rows of its stratum, and of a range of caliper values, that
    have entered by its time. Rows of the queue are tried at random. When too many tries fail, the
    queue is listed, and rows that have left or were drawn are removed from it for good. So the
    time grows with the rows plus the controls, also where pools run dry.

    Parameters
    ----------
    at_risk : RiskSets
        The rows at risk for each pool.
    times : SetTimes
    calipers : list of Caliper
    person : array of shape (n_rows,)
        The owner of each row. At most one of a person's rows is at risk at any time.
    own_row : array of shape (n_pools,)
        A row that the pool leaves out, or -1.
    wanted : array of shape (n_pools,)
        A pool with fewer people gives them all.

    Returns
    -------
    row, pool : arrays of int
        The drawn rows and their pools, in order of pool.
    """
    queued, start, end = _queues(at_risk, times.stratum, calipers)
    starts, queue = np.unique(start, return_inverse=True)
    front, failures = starts.tolist(), [0] * len(starts)
    is_drawn = np.zeros(person.max() + 1, dtype=bool)
    # Memory views give Python numbers, several times faster than indexing an array.
    row_at, stop_of, owner_of, drawn = (
        np.ascontiguousarray(a).data for a in (queued, at_risk.stop, person, is_drawn)
    )
    limits = [[np.ascontiguousarray(a).data for a in (c.cell, c.low, c.high)] for c in calipers]
    uniform = _uniforms(rng).__next__
    rows: list[int] = []
    pools: list[int] = []

    order = np.argsort(times.time, kind="stable")
    columns = (order, queue[order], end[order], own_row[order], wanted[order])
    for k, q, back, own, needed in zip(*(c.tolist() for c in columns), strict=True):
        first = front[q]
        size = back - first
        if size <= 0:
            continue
        patience = _TRIES_PER_LISTING + size // _ROWS_PER_TRY - failures[q]
        while needed and patience > 0:
            row = row_at[first + int(uniform() * size)]
            if stop_of[row] > k and row != own and not drawn[owner_of[row]]:
                for cell, low, high in limits:
                    if not low[k] <= cell[row] < high[k]:
                        break
                else:
                    drawn[owner_of[row]] = True
                    rows.append(row)
                    pools.append(k)
                    needed -= 1
                    continue
            patience -= 1
            failures[q] += 1
        if needed:
            left = queued[first:back]
            left = left[(at_risk.stop[left] > k) & ~is_drawn[person[left]]]
            front[q], failures[q] = back - len(left), 0
            queued[front[q] : back] = left
            left = left[left != own]
            for caliper in calipers:
                cells = caliper.cell[left]
                left = left[(caliper.low[k] <= cells) & (cells < caliper.high[k])]
            if len(left) > needed:
                left = left[rng.choice(len(left), needed, replace=False)]
            is_drawn[person[left]] = True
            rows += left.tolist()
            pools += [k] * len(left)

    pool = np.array(pools, dtype=np.intp)
    order = order_by(pool, len(times))
    return np.array(rows, dtype=np.intp)[order], pool[order]


def _uniforms(rng: np.random.Generator) -> Iterator[float]:
    while True:
        yield from rng.random(1024).tolist()


def _queues(
    at_risk: RiskSets, stratum: Ints, calipers: Sequence[Caliper]
) -> tuple[Ints, Ints, Ints]:
    """The rows of all queues, each queue in order of entry; and each pool's range of them.

    The tightest caliper's cells are cut into bands as wide as the widest pool. A queue holds two
    neighbouring bands, so each row is in two queues, and each pool lies within one.
    """
    rows, n_pools = np.flatnonzero(at_risk.stop), at_risk.n_sets
    keys, base, bound = at_risk.first[rows], np.zeros(n_pools, dtype=np.intp), n_pools
    if calipers:
        caliper = min(calipers, key=lambda c: (c.high - c.low).max() / c.n_cells)
        width = max(int((caliper.high - caliper.low).max()), 1)
        keys = keys + caliper.cell[rows] // width * n_pools
        rows, keys = np.r_[rows, rows], np.r_[keys, keys + n_pools]
        base, bound = (caliper.low // width + 1) * n_pools, (caliper.n_cells // width + 2) * n_pools
    order = order_by(keys, bound)
    keys = keys[order]
    start = count_below(keys, base + np.searchsorted(stratum, stratum), bound)
    return rows[order], start, count_below(keys, base + np.arange(n_pools) + 1, bound)
