"""The cumulative incidence against a product of matrix exponentials."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm

from sknccs._numerics.incidence import MOST_INTERPOLATED_HAZARD, CauseHazards


def slow_incidence(increments, relative, first, stop):
    state = np.eye(len(increments) + 1)[0]
    for step in increments.T[first:stop] * relative:
        rates = np.zeros((len(state), len(state)))
        rates[0] = np.r_[-step.sum(), step]
        state = state @ expm(rates)
    return state[1:]


def random_steps(rng, n_causes, n_steps):
    """Mostly one cause at a step, the first early and the last late, with ties and big steps."""
    drift = np.linspace(0, n_causes - 1, n_steps) + rng.normal(size=n_steps)
    owner = np.rint(drift).clip(0, n_causes - 1) == np.arange(n_causes)[:, None]
    owner |= rng.random(owner.shape) < 0.05
    return owner * rng.lognormal(0, 1.5, owner.shape) / (5 * max(n_steps, 1))


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(0, 25))
def test_steps_are_a_product_of_matrix_exponentials(seed, n_causes, n_steps):
    rng = np.random.default_rng(seed)
    increments = random_steps(rng, n_causes, n_steps)
    relative = rng.lognormal(0, 2, (3, n_causes))
    first, stop = np.split(np.sort(rng.integers(0, n_steps + 1, (3, 3))), [1], axis=1)
    hazards = CauseHazards(increments)
    risk = np.dstack([hazards.incidence(k, relative, first, stop) for k in range(n_causes)])
    for i, j in np.ndindex(stop.shape):
        expected = slow_incidence(increments, relative[i], first[i, 0], stop[i, j])
        assert_allclose(risk[i, j], expected, rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("n_steps", [70, 900, 12_000])
def test_merged_steps_change_little_and_keep_the_total_within_one(n_steps, shared):
    rng = np.random.default_rng(n_steps)
    hazards = CauseHazards(random_steps(rng, 3, n_steps))
    relative = rng.lognormal(0, 2.5, (150, 3))
    relative[:2] = [[1e130, 1e129, 1.0], [1e-200, 1e-200, 0.0]]
    ends = np.sort(rng.integers(0, n_steps + 1, (1 if shared else 150, 8)))
    windows = ends[:, :1], ends[:, 1:]
    merged, exact = (
        np.array([hazards.incidence(k, relative, *windows, merge=merge) for k in range(3)])
        for merge in (True, False)
    )
    assert_allclose(merged, exact, rtol=5e-6, atol=1e-13)
    assert (merged.sum(axis=0) <= 1).all()
    assert (np.diff(merged, axis=2) >= 0).all()


def test_gradient_is_the_numerical_one():
    rng = np.random.default_rng(0)
    increments, relative = random_steps(rng, 3, 12), rng.lognormal(1, 1, (2, 3))
    first, stop = np.array([0, 3]), np.array([12, 9])
    gradient = CauseHazards(increments).gradient(1, relative, first, stop)
    for k, t in zip(*np.nonzero(increments), strict=True):
        nudge = np.zeros_like(increments)
        nudge[k, t] = 1e-6
        for i in range(2):
            up, down = (
                slow_incidence(increments + sign * nudge, relative[i], first[i], stop[i])[1]
                for sign in (1, -1)
            )
            assert gradient[k, t, i] == pytest.approx((up - down) / 2e-6, abs=1e-7)


@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([3, 40, 600]), st.floats(0.01, 2))
def test_interpolated_gradients_are_accurate_where_they_say(seed, n_causes, n_steps, spread):
    rng = np.random.default_rng(seed)
    hazards = CauseHazards(random_steps(rng, n_causes, n_steps))
    relative = rng.lognormal(0, spread, (400, n_causes)) * rng.choice([0.1, 1], (400, 1))
    first = n_steps // 5
    relative = relative[hazards.total(relative, first, n_steps) < MOST_INTERPOLATED_HAZARD]
    chosen, loadings, is_accurate = hazards.interpolate_gradient(0, relative, first, n_steps)
    assert is_accurate.mean() > 0.5
    for stop in (n_steps, 2 * n_steps // 3):
        ends = np.full(len(relative), first), np.full(len(relative), stop)
        # Each step's error is about proportional to its size.
        exact = hazards.gradient(0, relative, *ends) * hazards.increments[:, :, None]
        error = np.linalg.norm(exact[:, :, chosen] @ loadings.T - exact, axis=(0, 1))
        assert (error <= 0.01 * np.linalg.norm(exact, axis=(0, 1)))[is_accurate].all()
