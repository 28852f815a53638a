"""Searching and ordering, against NumPy's own at sizes that reach the fast routes."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sknccs._numerics.indexing import count_below, order_by, search

KEYS = {
    "even": lambda rng, n: rng.random(n),
    "skewed": lambda rng, n: np.exp(10 * rng.normal(size=n)),
    "tied": lambda rng, n: rng.integers(-5, 6, n) / 10,
    "constant": lambda rng, n: np.ones(n),
    "last bits": lambda rng, n: 1 + rng.integers(0, 9, n) * 2.0**-52,
    "subnormal": lambda rng, n: rng.integers(0, 9, n) * 5e-324,
    "infinite": lambda rng, n: np.r_[-np.inf, rng.random(n), np.inf],
    "integer": lambda rng, n: rng.integers(-(10**6), 10**6, n),
    "beyond a float's digits": lambda rng, n: 2**60 + rng.integers(0, 10**4, n),
}


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("n", [1, 300, 20_000])
@pytest.mark.parametrize("kind", KEYS)
def test_search_equals_searchsorted(kind, n, side):
    rng = np.random.default_rng(0)
    keys = np.sort(KEYS[kind](rng, n))
    queries = rng.permutation(np.r_[keys, keys[0] - 1, keys[-1] + 1, KEYS[kind](rng, 20_000)])
    for some in (queries, queries[:3_000], np.minimum(queries, keys[n // 2]), queries[:0]):
        assert_array_equal(search(keys, some, side), np.searchsorted(keys, some, side))


@pytest.mark.parametrize("side", ["left", "right"])
def test_search_takes_infinite_queries_a_scalar_and_no_keys(side):
    keys, queries = np.arange(10.0), np.tile([-np.inf, 3, 9, 1e308, np.inf], 1_000)
    assert_array_equal(search(keys, queries, side), np.searchsorted(keys, queries, side))
    assert search(keys, 3.0, side) == 3 + (side == "right")
    assert not search(keys[:0], queries, side).any()


@pytest.mark.parametrize("bound", [1, 1 << 16, (1 << 16) + 1, 100_000, 1 << 40])
def test_order_is_stable_and_counts_are_exact(bound):
    keys = np.tile(np.random.default_rng(0).integers(bound, size=50_000), 2)
    order = order_by(keys, bound)
    assert_array_equal(order, np.argsort(keys, kind="stable"))
    queries = np.r_[keys, 0, bound]
    expected = np.searchsorted(keys[order], queries)
    assert_array_equal(count_below(keys[order], queries, bound), expected)
