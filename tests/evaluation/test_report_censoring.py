"""Reports and metrics when one censoring curve does not fit everyone, or few are followed."""

import numpy as np
import pandas as pd
import pytest

import sknccs
from sknccs import NCCSampler, SknccsWarning, incremental_value, make_outcome, metrics, validate
from sknccs.datasets import load_flchain
from sknccs.outcome._api import read_outcome

N, TIME = 12_000, 8


def cohort(leaving, competing=False):
    """The table, `y`, and the true risks. `leaving` gives each person's censoring time."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"z": rng.normal(size=N), "centre": rng.integers(0, 2, N)})
    hazard, other = 0.01 * np.exp(0.8 * X.z + X.centre), 0.03 * competing
    time, end = rng.exponential(1 / (hazard + other)), np.minimum(leaving(X, rng), 12)
    cause = (time <= end) * np.where(rng.random(N) < hazard / (hazard + other), 1, 2)
    X["risk"] = -np.expm1(-TIME * (hazard + other)) * hazard / (hazard + other)
    return X, make_outcome(cause, np.minimum(time, end))


def by_risk(X, rng):
    return 1 + rng.exponential(10 * np.exp(-X.z))


def by_centre(X, rng):
    return np.where(X.centre, rng.uniform(1, 10, N), 12)


def centre_closes_early(X, rng):
    return np.where(X.centre, 5, 12)


def ratio(report, column="estimate"):
    return report.to_frame()[column]["observed_expected_ratio"]


@pytest.mark.parametrize("competing", [False, True])
@pytest.mark.parametrize("leaving", [by_risk, by_centre, centre_closes_early])
def test_both_reports_allow_for_a_link(leaving, competing):
    X, y = NCCSampler(cause=1, random_state=0).fit_resample(*cohort(leaving, competing))
    naive = metrics.observed_expected_ratio(y, X.risk, TIME, cause=1)
    assert naive < 0.93
    given = validate(y, X.risk, TIME, cause=1)
    assert ratio(given, "lower") < 1 < ratio(given, "upper")
    options = {"time": TIME, "cause": 1, "cv": None, "n_resamples": 0}
    fitted = incremental_value(["centre"], ["centre", "z"], X, y, **options)
    assert ratio(fitted, "extended") == pytest.approx(1, abs=(1 - naive) / 2)
    for report in (given, fitted):
        assert "allowed to go with" in repr(report)


def test_one_curve_is_used_on_request():
    X, y = NCCSampler(random_state=0).fit_resample(*cohort(by_risk))
    report = validate(y, X.risk, TIME, censoring="independent")
    assert ratio(report) == pytest.approx(metrics.observed_expected_ratio(y, X.risk, TIME))


def test_circulatory_death_in_the_light_chain_cohort():
    X, y = NCCSampler(2, match="sex", random_state=0).fit_resample(*load_flchain())
    models = ["age", "sex"], ["age", "sex", "log_kappa", "log_lambda"]
    default = incremental_value(*models, X, y, time=10, n_resamples=0)
    assert ratio(default, "base") == pytest.approx(1, abs=0.05)
    assert ratio(default, "extended") == pytest.approx(1, abs=0.05)
    naive = incremental_value(*models, X, y, time=10, n_resamples=0, censoring="independent")
    assert ratio(naive, "extended") < 0.9


@pytest.mark.parametrize("centre", [0, 1])
@pytest.mark.parametrize("sampler", [NCCSampler(match="centre"), sknccs.CaseCohortSampler(0.1)])
def test_a_subgroup_has_its_own_curve(sampler, centre):
    X, y = sampler.set_params(random_state=0).fit_resample(*cohort(by_centre))
    rows = (X.centre == centre).to_numpy()
    alone = sknccs.with_weights(make_outcome(y["event"], y["time"])[rows], y["weight"][rows])
    risk = X.risk.to_numpy()
    expected = metrics.observed_expected_ratio(alone, risk[rows], TIME)
    assert expected == pytest.approx(1, abs=0.1)
    report = validate(y[rows], risk[rows], TIME, censoring="independent")
    assert ratio(report) == pytest.approx(expected)
    by_weight = metrics.observed_expected_ratio(y, risk, TIME, sample_weight=1.0 * rows)
    assert by_weight == pytest.approx(expected)


def test_a_fold_keeps_the_cohorts_curve():
    X, y = NCCSampler(random_state=0).fit_resample(*cohort(by_centre))
    for _, test in sknccs.DesignKFold(5).split(X, y):
        assert read_outcome(y[test]).cohort_censoring_curve() is not None


def test_few_followed_past_the_horizon_and_the_horizon_that_is_advised():
    table, y = cohort(lambda X, rng: np.where(rng.random(N) < 0.003, 8.002, 7.999))
    X, y = NCCSampler(random_state=0).fit_resample(table, y)
    advice = r"handful of people: only \d of .* earlier horizon, below 7\.999\."
    for call in (metrics.brier_score, metrics.time_dependent_auc, validate):
        with pytest.warns(SknccsWarning, match=advice) as caught:
            call(y, X.risk, 8)
        assert len(caught) == 1
    assert metrics.observed_expected_ratio(y, X.risk, 7.99) == pytest.approx(1, abs=0.06)


def test_few_events_by_the_horizon():
    X, y = NCCSampler(random_state=0).fit_resample(*cohort(by_centre))
    with pytest.warns(SknccsWarning, match="only 3 of the .* events .* later horizon"):
        metrics.time_dependent_auc(y, X.risk, np.sort(y["time"][y["event"]])[2])


def test_a_few_large_censoring_weights():
    X, y = cohort(lambda X, rng: rng.exponential(15 * np.exp(-2 * X.z)))
    y = make_outcome(y["event"] & (X.index > 0), np.where(X.index > 0, y["time"], 12))
    X.loc[0, "z"] = 1.5  # someone who stayed against all the odds
    with pytest.warns(SknccsWarning, match="censoring weights reach"):
        metrics.brier_score(y, X.risk, TIME, censoring_covariates=X.z)
