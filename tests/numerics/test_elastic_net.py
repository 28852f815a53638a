"""The elastic net's optimality conditions, from a score worked out with a full matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sknccs._numerics.fitting.elastic_net import ElasticNet
from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood


@pytest.mark.parametrize(
    ("n", "p", "correlation", "alpha", "l1_ratio"),
    [
        (200, 30, 0.0, 20, 1),
        (200, 30, 0.99, 0.5, 1),
        (80, 400, 0.5, 3, 1),
        (80, 400, 0.5, 3, 0.2),
        (200, 30, 0.0, 1e-4, 1),
        (80, 400, 0.5, 3, 0),
        (200, 130, 0.999, 0.1, 1),
    ],
)
def test_optimality_conditions(n, p, correlation, alpha, l1_ratio):
    rng = np.random.default_rng(0)
    X = np.sqrt(1 - correlation) * rng.normal(size=(n, p))
    X += np.sqrt(correlation) * rng.normal(size=(n, 1))
    X[:, -1], X[:, -2] = X[:, 2], 0.0  # a copy and a constant
    time = np.ceil(20 * rng.exponential(size=n) / np.exp(X[:, 0] - X[:, 2] + X[:, 3]))
    entry = np.floor(time * rng.random(n) * (rng.random(n) < 0.3))
    stratum, weight = rng.integers(2, size=n), rng.uniform(1, 5, n)
    event_weight = weight * (rng.random(n) < 0.7)
    strength = alpha * np.r_[0, 0, rng.uniform(0.5, 1.5, p - 2)]
    lasso, ridge = l1_ratio * strength, (1 - l1_ratio) * strength
    likelihood, _ = PartialLikelihood.of_cox(stratum, entry, time, event_weight, weight)

    coef = ElasticNet(likelihood, X, list(map(str, range(p))), lasso, ridge).solve()

    at_risk = (stratum[:, None] == stratum) & (entry < time[:, None]) & (time[:, None] <= time)
    risk = at_risk * weight * np.exp(X @ coef)
    score = event_weight @ (X - risk @ X / risk.sum(axis=1, keepdims=True))
    assert_allclose(likelihood.at(X, coef).score, score, atol=1e-8)
    chosen = coef != 0
    assert chosen[:2].all() and 2 < chosen.sum() < p
    assert_allclose(
        (score - ridge * coef)[chosen],
        (lasso * np.sign(coef))[chosen],
        atol=1e-6 if l1_ratio else 1e-4,
    )
    assert (np.abs(score[~chosen]) <= lasso[~chosen] + 1e-6).all()
