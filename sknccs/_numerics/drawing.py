"""Random draws without replacement, from strata and from overlapping pools."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from sknccs._numerics.indexing import count_below, expand_ranges, order_by, place_in_run
from sknccs._numerics.pools import Caliper, Pools
from sknccs._numerics.risk_sets import RiskSets, SetTimes
from sknccs._typing import Ints

_BATCH_CANDIDATES = 1 << 22

# A queue is listed in full once its failed tries have cost as much as listing it does: a fixed
# number of tries, and one more for each so many of its rows. Changing either changes seeded draws.
_TRIES_PER_LISTING, _ROWS_PER_TRY = 24, 32


def as_generator(random_state: Any) -> np.random.Generator:
    """A generator from whatever scikit-learn takes as `random_state`, or from a generator."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    if isinstance(random_state, int | np.integer):
        # A stream of its own, lest data simulated from the same seed steer the draw.
        return np.random.default_rng([int(random_state), 0x5EED])
    return np.random.default_rng(check_random_state(random_state).randint(2**31, size=4))


def draw_from_groups(group: Ints, n_drawn: Ints, rng: np.random.Generator) -> Ints:
    """The positions of a simple random sample of `n_drawn[g]` from each group g."""
    shuffled = rng.permutation(len(group))
    shuffled = shuffled[order_by(group[shuffled], len(n_drawn))]
    return np.sort(shuffled[place_in_run(group[shuffled]) < n_drawn[group[shuffled]]])


def draw_from_pools(
    pools: Pools, n_eligible: Ints, n_drawn: Ints, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """A simple random sample from each pool, as (person, set) pairs in order of set.

    Candidates are tried at random until enough distinct ones prove eligible. The tries add up to
    about the cohort's size times its cumulative hazard, however small some pools are.
    """
    width = pools.candidates.stop - pools.candidates.start
    tries = np.ceil(1.25 * n_drawn * width / np.maximum(n_eligible, 1)).astype(np.intp)
    # Where most of a pool is wanted, or little of the run is eligible, list the run instead.
    tries = np.where(2 * n_drawn > n_eligible, width, np.minimum(tries, width)) * (n_drawn > 0)
    batch = np.cumsum(tries) // _BATCH_CANDIDATES
    batches = np.split(np.arange(pools.n_sets), np.flatnonzero(np.diff(batch)) + 1)
    drawn = [_draw_batch(pools, sets, tries, n_drawn, rng) for sets in batches]
    person, sets = map(np.concatenate, zip(*drawn, strict=True))
    order = order_by(sets, pools.n_sets)
    return person[order], sets[order]


def _draw_batch(
    pools: Pools, pending: Ints, tries: Ints, n_drawn: Ints, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    candidates = pools.candidates
    person = sets = np.empty(0, dtype=np.intp)
    finished = [(person, sets)]
    pending = pending[n_drawn[pending] > 0]
    effort = 1
    while len(pending):
        start, stop = candidates.start[pending], candidates.stop[pending]
        n_tries = np.minimum(tries[pending] * effort, stop - start)
        owner, place = expand_ranges(start, start + n_tries)
        at_random = np.flatnonzero((n_tries < stop - start)[owner])
        place[at_random] = rng.integers(start[owner[at_random]], stop[owner[at_random]])
        found, found_set = candidates.order[place], pending[owner]
        eligible = rng.permutation(np.flatnonzero(pools.contains(found, found_set)))
        person, sets = np.r_[person, found[eligible]], np.r_[sets, found_set[eligible]]
        # The first distinct people of each set, in the order in which they came up.
        first = np.sort(np.unique(sets * pools.n_people + person, return_index=True)[1])
        first = first[order_by(sets[first], pools.n_sets)]
        first = first[place_in_run(sets[first]) < n_drawn[sets[first]]]
        person, sets = person[first], sets[first]
        full = np.bincount(sets, minlength=pools.n_sets) == n_drawn
        finished.append((person[full[sets]], sets[full[sets]]))
        person, sets = person[~full[sets]], sets[~full[sets]]
        pending, effort = pending[~full[pending]], effort * 3
    person, sets = map(np.concatenate, zip(*finished, strict=True))
    return person, sets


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
