import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import rankdata

from sknccs._numerics import pair_counts
from sknccs._numerics.ranks import rank_scores, weighted_quantile_groups
from sknccs._numerics.risk_sets import RiskSets


@pytest.mark.parametrize("cached_steps", [1, 16, 1000])
@given(st.integers(0, 10**6), st.integers(1, 60), st.integers(1, 40))
def test_pair_counts_equal_the_matrix_of_pairs(cached_steps, seed, n, n_ranks):
    rng = np.random.default_rng(seed)
    first, stop = rng.integers(0, 9, (2, n))
    rank, weight = rng.integers(0, n_ranks, n), rng.random(n)
    case, case_set, case_weight = rng.integers(0, n, 12), rng.integers(0, 8, 12), rng.random(12)
    pairs = (
        np.outer(case_weight, weight) * (first <= case_set[:, None]) * (case_set[:, None] < stop)
    )
    right = (1 + np.sign(rank[case, None] - rank)) / 2
    counter = pair_counts.PairCounter(RiskSets(first, stop, 8), case, case_set, np.zeros(n, int))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pair_counts, "_CACHED_STEPS", cached_steps)
        by_case, by_row = counter.by_case(rank, weight), counter.by_row(rank, case_weight)
    expected = np.array([pairs * right, pairs])
    assert case_weight * by_case == pytest.approx(expected.sum(axis=2))
    assert weight * by_row == pytest.approx(expected.sum(axis=1))


@pytest.mark.parametrize("center", [0, -1, 1])
def test_ranks_of_scores_that_differ_only_in_late_digits(center):
    steps = np.random.default_rng(0).integers(-3000, 3000, 20_000)
    scores = np.r_[center + steps * 1e-12, 0.0, -0.0, -1e300, 1e300]
    levels, rank = rank_scores(scores)
    assert np.array_equal(rank + 1, rankdata(scores, "dense"))
    assert np.array_equal(levels[rank], scores)


def test_quantile_groups_share_out_the_weight():
    scores = np.arange(8.0)
    groups = weighted_quantile_groups(scores, np.array([0, 3, 1, 1, 1, 0.5, 2.5, 0]), 3)
    assert groups.tolist() == [0, 0, 1, 1, 1, 2, 2, 2]
    assert weighted_quantile_groups(scores, np.full(8, 0.1), 4).tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
