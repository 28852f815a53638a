"""The exact conditional likelihood against a sum over every subset."""

from itertools import combinations

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

from sknccs._numerics.fitting.conditional_likelihood import exact_likelihood


@given(
    seed=st.integers(0, 10_000),
    sizes=st.lists(st.tuples(st.integers(1, 4), st.integers(0, 5)), min_size=1, max_size=4),
    strength=st.sampled_from([0.0, 1.0, 500.0]),
)
def test_equals_the_sum_over_subsets(seed, sizes, strength):
    rng = np.random.default_rng(seed)
    member_set = np.repeat(np.arange(len(sizes)), [d + m for d, m in sizes])
    is_case = np.concatenate([np.arange(d + m) < d for d, m in sizes])
    order = rng.permutation(len(is_case))
    member_set, is_case = member_set[order], is_case[order]
    X, coef = rng.normal(size=(len(order), 2)), strength * rng.normal(size=2)
    weight = rng.uniform(0.5, 2, len(sizes))

    value, scores, information = 0.0, [], np.zeros((2, 2))
    for k, (d, _) in enumerate(sizes):
        totals = np.array([sum(rows) for rows in combinations(X[member_set == k], d)])
        observed, chance = X[(member_set == k) & is_case].sum(axis=0), softmax(totals @ coef)
        gap = totals - chance @ totals
        value += weight[k] * (observed @ coef - logsumexp(totals @ coef))
        scores.append(weight[k] * (observed - chance @ totals))
        information += weight[k] * (gap.T * chance) @ gap

    point = exact_likelihood(X, X @ coef, member_set, is_case, weight)
    assert_allclose(point.value, value, atol=1e-9)
    assert_allclose(point.set_scores, scores, atol=1e-9)
    assert_allclose(point.information, information, atol=1e-9)
