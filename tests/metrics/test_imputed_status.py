"""The adjustment for censoring that goes with risk, as reports and horizon models ask for it."""

import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sknccs import NCCSampler, make_outcome
from sknccs.outcome._api import Gradient, Status, allow_for_censoring, read_outcome
from tests.metrics import twins


@pytest.fixture(scope="module")
def study():
    """Half of the cohort is lost by time 8, sooner at high risk. Column 1 is noise."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 2))
    hazard = 0.02 * np.exp(0.8 * X[:, 0])
    time, end = rng.exponential(1 / hazard), 1 + rng.exponential(10 * np.exp(-0.7 * X[:, 0]))
    y = make_outcome(time < end, np.minimum(time, end))
    columns, y = NCCSampler(2, random_state=0).fit_resample(X, y)
    risk = -np.expm1(-8 * 0.02 * np.exp(0.8 * np.asarray(columns)[:, 0]))
    return Status.of(read_outcome(y), 8, 1), np.asarray(columns), risk, np.mean(time <= 8)


@pytest.mark.parametrize("inputs", ["risk", "miscalibrated", "columns", "useless risk", "both"])
def test_the_overall_risk_is_that_of_the_uncensored_cohort(study, inputs):
    status, X, risk, truth = study
    useless = 1 / (1 + np.exp(-X[:, 1]))
    risks, columns = {
        "risk": ([risk], []),
        "miscalibrated": ([risk**3], []),
        "columns": ([], [X]),
        "useless risk": ([useless], [X]),
        "both": ([useless, risk], [X, X[:, :1]]),
    }[inputs]
    horizon = allow_for_censoring(status, "auto", None, risks, columns).horizon
    assert horizon.observed_risk == pytest.approx(truth, rel=0.05)
    assert allow_for_censoring(status, "independent").horizon.observed_risk < 0.9 * truth


def test_neither_the_order_of_the_models_nor_a_repeated_one_matters(study):
    status, X, risk, _ = study
    other = 1 / (1 + np.exp(-X.sum(axis=1)))
    first = allow_for_censoring(status, "auto", None, [risk, other], [X[:, :1], X])
    second = allow_for_censoring(status, "dependent", None, [other, risk, other], [X, X[:, :1]])
    assert_allclose(first.horizon.event_weight, second.horizon.event_weight, rtol=1e-6)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10_000),
    n=st.integers(6, 60),
    delayed=st.booleans(),
    n_causes=st.integers(1, 2),
    kind=st.sampled_from(["ordinary", "constant", "extreme", "outcome", "wide", "no columns"]),
)
def test_any_small_study_gets_chances_and_a_variance(seed, n, delayed, n_causes, kind):
    d = twins.draw(seed, n=n, delayed=delayed, n_causes=n_causes)
    counted = d.weight > 0
    assume(
        (counted & (d.duration > 7)).any() and (counted & (d.duration < 7) & (d.cause == 1)).any()
    )
    status = Status.of(read_outcome(d.y, d.weight), 7, 1)
    risks, columns = {
        "ordinary": ([d.risk, d.base], [d.stratum[:, None]]),
        "constant": ([np.full(n, 0.3)], []),
        "extreme": ([(d.risk > 0.3) * 1.0], []),
        "outcome": ([status.event * 0.98 + 0.01], []),
        "wide": ([], [np.random.default_rng(seed).normal(size=(n, 80))]),
        "no columns": ([], [np.empty((n, 0))]),
    }[kind]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*handful")
        horizon = allow_for_censoring(status, "auto", None, risks, columns).horizon
    assert (horizon.event_weight >= 0).all() and (horizon.non_event_weight >= 0).all()
    assert_allclose(horizon.event_weight[status.event], horizon.weight[status.event])
    assert not horizon.event_weight[status.survived].any()
    gradient = Gradient.stack([horizon.mean_gradient(np.ones(n), np.zeros(n))])
    assert 0 < horizon.covariance(gradient)[0, 0] < np.inf
