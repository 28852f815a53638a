"""Sums over risk sets against a matrix of who is in which."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sknccs._numerics.risk_sets import RiskSets, SetTimes


@given(st.integers(0, 10_000), st.integers(1, 4), st.booleans())
def test_sums_equal_the_membership_matrix(seed, n_strata, delayed):
    rng = np.random.default_rng(seed)
    stratum, time = rng.integers(n_strata, size=60), rng.integers(1, 25, 60).astype(float)
    entry = time - rng.integers(0, 12, 60) if delayed else np.full(60, -np.inf)
    early = rng.random(60) < 0.3
    sets, event_set = SetTimes.of_events(stratum[:30], time[:30])
    assert_array_equal(sets.time[event_set], time[:30])
    assert_array_equal(sets.stratum[event_set], stratum[:30])
    t = sets.time[:, None]
    member = (sets.stratum[:, None] == stratum) & (entry < t) & np.where(early, t < time, t <= time)
    fast = sets.risk_sets(stratum, entry, time, early)
    for risk_sets in (fast, fast.without_subtraction):
        assert_array_equal(risk_sets.sum(), member.sum(axis=1))
        for shape in ((), (3,)):
            of_rows, of_sets = rng.normal(size=(60, *shape)), rng.normal(size=(len(sets), *shape))
            assert_allclose(risk_sets.sum(of_rows), member @ of_rows, atol=1e-12)
            assert_allclose(risk_sets.accumulate(of_sets), member.T @ of_sets, atol=1e-12)


@pytest.mark.parametrize("longest", [1, 2, 5, 64, 300])
def test_values_far_apart_keep_their_digits(longest):
    rng = np.random.default_rng(longest)
    first = rng.integers(0, 300, 400)
    stop = np.minimum(first + rng.integers(0, longest + 1, 400), 300)
    member = (first <= np.arange(300)[:, None]) & (np.arange(300)[:, None] < stop)
    of_rows, of_sets = np.exp(rng.normal(0, 30, 400)), np.exp(rng.normal(0, 30, 300))
    risk_sets = RiskSets(first, stop, 300).without_subtraction
    assert_allclose(risk_sets.sum(of_rows), member @ of_rows, rtol=1e-13)
    assert_allclose(risk_sets.accumulate(of_sets), member.T @ of_sets, rtol=1e-13)


def test_counts_among_many_sets():
    time = np.random.default_rng(0).permutation(20_000).astype(float)
    stratum = np.zeros(20_000, dtype=np.intp)
    sets, _ = SetTimes.of_events(stratum, time)
    assert_array_equal(sets.count_through(stratum, time), time + 1)
