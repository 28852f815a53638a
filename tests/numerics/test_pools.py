import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sknccs._numerics import drawing, pools, tiles
from sknccs._numerics.pools import Caliper, Pools
from sknccs._numerics.raking import independent_basis, rake
from sknccs._numerics.risk_sets import SetTimes


def random_pools(seed, n, n_sets, n_calipers):
    """Pools, and the matrix of who is in which."""
    rng = np.random.default_rng(seed)
    stratum, entry = rng.integers(0, 3, n), rng.integers(0, 5, n) * 1.0
    time, values = entry + rng.integers(1, 9, n), rng.normal(size=(n, n_calipers))
    case = rng.choice(n, n_sets, replace=False)
    case = case[np.lexsort((time[case], stratum[case]))]
    width = rng.uniform(0, 2)
    member = (stratum == stratum[case, None]) & (entry < time[case, None])
    member &= time >= time[case, None]
    member &= (np.abs(values - values[case, None]) <= width).all(axis=2)
    member[np.arange(n_sets), case] = False
    at_risk = SetTimes(stratum[case], time[case]).risk_sets(stratum, entry, time)
    calipers = [Caliper.around(column[case], width, column) for column in values.T]
    return Pools(at_risk, stratum[case], calipers, case, np.arange(n_sets)), member


@settings(max_examples=60)
@given(st.integers(0, 999), st.integers(1, 300), st.floats(0, 1), st.integers(0, 3))
def test_sums_equal_the_matrix_of_members(seed, n, share, n_calipers):
    built, member = random_pools(seed, n, max(1, int(share * n)), n_calipers)
    rng = np.random.default_rng(seed)
    of_people, of_sets = rng.normal(size=(n, 2)), rng.normal(size=(len(member), 2))
    assert_array_equal(built.sum(), member.sum(axis=1))
    assert_allclose(built.sum(of_people), member @ of_people, atol=1e-10)
    assert_allclose(built.accumulate(of_sets), member.T @ of_sets, atol=1e-10)
    assert_allclose(built.accumulate(of_sets[:, 0]), member.T @ of_sets[:, 0], atol=1e-10)


@pytest.mark.parametrize("batch", [1, 7, 64])
def test_one_caliper_is_the_same_in_batches_of_people(batch, monkeypatch):
    monkeypatch.setattr(pools, "_BATCH_PEOPLE", batch)
    built, member = random_pools(1, 300, 90, 1)
    assert_array_equal(built.sum(), member.sum(axis=1))
    assert_array_equal(built.accumulate(np.arange(90.0)), member.T @ np.arange(90.0))


@pytest.mark.parametrize("n_calipers", [2, 3])
@pytest.mark.parametrize(("size", "cached"), [(7, 0), (7, 10**6), (150, 0), (5000, 0)])
def test_several_calipers_are_the_same_in_any_tiles(size, cached, n_calipers, monkeypatch):
    monkeypatch.setattr(tiles, "_TILE_PEOPLE", size)
    monkeypatch.setattr(tiles, "_CACHED_BYTES", cached)
    monkeypatch.setattr(tiles, "_LISTED_BYTES", cached)
    built, member = random_pools(1, 600, 300, n_calipers)
    assert_array_equal(built.sum(), member.sum(axis=1))
    assert_array_equal(built.sum(np.arange(600.0)), member @ np.arange(600.0))
    assert_array_equal(built.accumulate(np.arange(300.0)), member.T @ np.arange(300.0))


@given(st.integers(0, 999), st.integers(1, 9), st.integers(0, 3))
def test_draws_are_distinct_members_in_the_right_number(seed, m, n_calipers):
    built, member = random_pools(seed, 200, 50, n_calipers)
    n_eligible = member.sum(axis=1)
    n_drawn = np.minimum(m, n_eligible)
    person, sets = drawing.draw_from_pools(built, n_eligible, n_drawn, np.random.default_rng(seed))
    assert member[sets, person].all()
    assert len(set(zip(sets, person, strict=True))) == len(sets)
    assert_array_equal(np.bincount(sets, minlength=50), n_drawn)


@pytest.mark.parametrize("n_calipers", [0, 1, 2])
def test_every_member_is_as_likely_to_be_drawn(n_calipers, monkeypatch):
    monkeypatch.setattr(drawing, "_BATCH_CANDIDATES", 100)
    built, member = random_pools(4, 200, 30, n_calipers)
    n_eligible, rng, times = member.sum(axis=1), np.random.default_rng(0), np.zeros(member.shape)
    n_drawn, repeats = np.minimum(3, n_eligible), 400
    for _ in range(repeats):
        person, sets = drawing.draw_from_pools(built, n_eligible, n_drawn, rng)
        times[sets, person] += 1
    free = member & (n_drawn < n_eligible)[:, None]
    p = np.broadcast_to((n_drawn / np.maximum(n_eligible, 1))[:, None], member.shape)[free]
    statistic = ((times[free] - repeats * p) ** 2 / (repeats * p * (1 - p))).sum()
    assert 0.001 < stats.chi2.sf(statistic, free.sum()) < 0.999


def test_raking_to_two_margins_equals_iterative_proportional_fitting():
    rng = np.random.default_rng(0)
    a, b, weights = rng.integers(0, 2, 50), rng.integers(0, 2, 50), rng.uniform(1, 5, 50)
    expected = weights.copy()
    for _ in range(200):
        for margin, totals in ((a, [120, 80]), (b, [50, 150])):
            expected *= (totals / np.bincount(margin, expected))[margin]
    values = np.column_stack([a, 1 - a, b, 1 - b]) * 1.0
    basis = independent_basis(values, weights)
    assert basis.shape == (4, 3)
    assert_allclose(rake(values @ basis, weights, np.array([80, 120, 150, 50]) @ basis), expected)
    assert rake(values @ basis, weights, np.array([250, -50, 150, 50]) @ basis) is None
