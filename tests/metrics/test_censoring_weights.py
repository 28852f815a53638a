"""The status at a horizon, and the weights that make up for censoring."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sksurv.linear_model import CoxPHSurvivalAnalysis

from sknccs import make_outcome, metrics
from sknccs.outcome._horizon import CensoringCovariates, status_at
from sknccs.outcome._read import read_outcome
from tests.metrics import twins


def test_worked_example():
    # G falls to 4/5 at 2, where the event leaves first, and to 4/5 * 2/3 at the horizon 4.
    y = make_outcome([1, 1, 0, 2, 0, 1, 0], [1, 2, 2, 3, 4, 5, 6])
    horizon = status_at(read_outcome(y), 4, cause=1)
    assert horizon.event.tolist() == [True, True, False, False, False, False, False]
    assert_allclose(horizon.weight, [1, 1, 0, 5 / 4, 0, 15 / 8, 15 / 8])


@pytest.mark.parametrize("covariates", [False, True])
@pytest.mark.parametrize("stragglers", [0, 2])
def test_a_study_that_closes_at_the_horizon(stragglers, covariates):
    d = twins.draw(2, n=200, tied=False)
    options = {
        "sample_weight": d.weight + 1,
        "censoring_covariates": d.base if covariates else None,
    }
    open_ended = d.y
    closed = np.flatnonzero(d.time > 6)[stragglers:]
    d.time[closed], d.cause[closed] = 6, 0
    for metric in (metrics.time_dependent_auc, metrics.brier_score):
        expected = metric(open_ended, d.risk, 6, **options)
        assert metric(d.y, d.risk, 6, **options) == pytest.approx(expected)


def test_times_equal_to_the_horizon_but_for_rounding():
    entry = np.array([50.1, 60.7, 70.3, 55.9, 64.4, 0.1])
    event, duration = [1, 1, 1, 0, 0, 0], np.array([0.3, 0.3, 0.3, 0.3, 0.3, 0.3])
    assert len(set(entry + duration - entry)) > 1
    horizon = status_at(read_outcome(make_outcome(event, entry + duration, entry)), 0.3)
    assert horizon.event.tolist() == [True] * 3 + [False] * 3
    assert_allclose(horizon.weight, 1)


def test_cox_weights_equal_those_from_scikit_survival():
    d = twins.draw(4, n=200)
    Z = np.c_[d.base, d.stratum]
    outcome = read_outcome(d.y, d.weight)
    found = status_at(outcome, 6, censoring=CensoringCovariates.read(Z, d.y, outcome)).weight

    rows = np.repeat(np.arange(200), d.weight.astype(int))
    leaves = np.minimum(d.time - 0.5 * (d.cause > 0), 6.25)
    lost = (d.cause == 0) & (d.time <= 6)
    model = CoxPHSurvivalAnalysis(tol=1e-13).fit(Z[rows], make_outcome(lost, leaves)[rows])
    curves = model.predict_survival_function(Z)
    chance = np.array([curve(t) for curve, t in zip(curves, leaves, strict=True)])
    assert_allclose(found, d.weight * ~lost / chance, rtol=1e-6)


def test_the_cox_model_removes_the_bias_from_dependent_censoring():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1.5, 1.5, 40_000)
    time, lost = rng.exponential(2 * np.exp(-x)), rng.exponential(1.5 * np.exp(-x))
    y, risk = make_outcome(time < lost, np.minimum(time, lost)), 1 - np.exp(-np.exp(x) / 2)
    table = pd.DataFrame({"x": x, "noise": rng.choice(["a", "b"], len(x))})
    assert metrics.observed_expected_ratio(y, risk, 1) < 0.93
    ratio = metrics.observed_expected_ratio(y, risk, 1, censoring_covariates=table)
    assert ratio == pytest.approx(1, abs=0.025)


def test_the_cox_model_is_not_needed_when_nobody_is_lost():
    y = make_outcome([1, 1, 0, 0], [1, 2, 3, 4])
    risk = [0.9, 0.4, 0.6, 0.1]
    assert metrics.time_dependent_auc(y, risk, 2.5, censoring_covariates=[1, 2, 3, 4]) == 0.75


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (["age"], "not column names"),
        (np.ones((3, 1)), "`censoring_covariates` has 3 rows"),
        (np.ones((70, 1)), "Cox model for censoring"),
        (pd.DataFrame({"age": [np.nan, *range(69)]}), "`censoring_covariates` has missing.*age"),
    ],
)
def test_bad_censoring_covariates(table, message):
    d = twins.draw(0)
    with pytest.raises(ValueError, match=message):
        metrics.brier_score(d.y, d.risk, 6, censoring_covariates=table)


@pytest.mark.parametrize(
    ("event", "time", "cause", "message"),
    [
        ([1, 0, 0], 3.5, None, "past the end of follow-up: the longest in `y` is 3"),
        ([0, 1, 0], 1.5, None, "no events by the horizon 1.5: the first is at 2"),
        ([0, 0, 0], 2, None, "no events in its 3 rows"),
        ([1, 0, 1], 3, None, "Nobody in `y` is still followed"),
        ([1, 2, 0], 2, None, r"the causes \[1, 2\]"),
        ([1, 2, 0], 2, 3, "no events of `cause=3`"),
        ([1, 0, 0], -1, None, "`time` holds -1"),
        ([1, 0, 0], [1, 2], None, "one number"),
    ],
)
def test_errors(event, time, cause, message):
    with pytest.raises(ValueError, match=message):
        metrics.brier_score(make_outcome(event, [1, 2, 3]), [0.1, 0.2, 0.3], time, cause=cause)
