import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import rankdata

from sknccs._numerics import pair_counts
from sknccs._numerics.ranks import rank_scores, weighted_quantile_groups


@pytest.mark.parametrize("cached_steps", [1, 16, 1000])
@given(st.integers(0, 10**6), st.integers(1, 60), st.integers(1, 40))
def test_pair_counts_equal_the_matrix_of_pairs(cached_steps, seed, n, n_ranks):
    rng = np.random.default_rng(seed)
    time, stratum, early = rng.integers(1, 9, n) * 1.0, rng.integers(0, 3, n), rng.random(n) < 0.5
    early[0], rank, weight = True, rng.integers(0, n_ranks, n), rng.random(n)
    entry = time - rng.choice([0, 1, 3, np.inf], n) - early
    case = np.flatnonzero(early)[::2]
    case_weight, t = rng.random(len(case)), time[case, None]
    at_risk = (entry < t) & np.where(early, t < time, t <= time) & (stratum[case, None] == stratum)
    pairs = np.outer(case_weight, weight) * at_risk
    right = (1 + np.sign(rank[case, None] - rank)) / 2
    counter = pair_counts.PairCounter(stratum, entry, time, early, case)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pair_counts, "_CACHED_STEPS", cached_steps)
        by_case = counter.outranked(rank, weight), counter.at_risk(weight)
        by_row = counter.by_row(rank, case_weight)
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
