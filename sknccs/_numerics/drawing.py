"""Random draws without replacement, for all sets or strata at once."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from sknccs._numerics.indexing import expand_ranges, order_by, place_in_run
from sknccs._numerics.pools import Pools
from sknccs._typing import Ints

_BATCH_CANDIDATES = 1 << 22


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
