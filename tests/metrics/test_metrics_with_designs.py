"""The metrics on outcomes that carry weights, people and a cohort's censoring."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from sknccs import (
    DesignWarning,
    IPWCoxRegressor,
    NCCSampler,
    full_cohort,
    make_outcome,
    metrics,
    with_weights,
)
from sknccs.datasets import load_flchain
from tests.metrics import twins


def split(d, rng):
    """Cut most people's follow-up in two, and shuffle: the outcome, and whose each row is."""
    entry = np.zeros(len(d.time)) if d.entry is None else d.entry
    cut = np.floor(rng.uniform(entry, d.time))
    two = np.flatnonzero(cut > entry)
    person = np.r_[np.arange(len(d.time)), two]
    y = make_outcome(
        np.r_[np.where(cut > entry, 0, d.cause), d.cause[two]],
        np.r_[np.where(cut > entry, cut, d.time), d.time[two]],
        np.r_[entry, cut[two]],
    )
    order = rng.permutation(len(person))
    return y[order], person[order], order >= len(d.time)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans(), st.integers(1, 2), st.booleans())
def test_splitting_follow_up_changes_nothing(seed, delayed, n_causes, tied):
    d = twins.draw(seed, n=200, delayed=delayed, n_causes=n_causes, tied=tied)
    y, person, _ = split(d, np.random.default_rng(seed))
    y = with_weights(y, d.weight[person], subject=person)
    found = twins.every_metric(y, d.base[person], d.risk[person], 6, tau=8, cause=1)
    whole = twins.every_metric(d.y, d.base, d.risk, 6, tau=8, cause=1, sample_weight=d.weight)
    assert found == pytest.approx(whole)


def test_horizons_use_the_first_rows_risk_and_covariates():
    d = twins.draw(0, n=200)
    y, person, later = split(d, np.random.default_rng(0))
    risk, Z = np.where(later, 0.99, d.risk[person]), np.abs(later - d.base[person])
    found = metrics.brier_score(full_cohort(y, subject=person), risk, 6, censoring_covariates=Z)
    assert found == pytest.approx(metrics.brier_score(d.y, d.risk, 6, censoring_covariates=d.base))


@pytest.mark.parametrize("delayed", [False, True])
def test_scorers_do_not_predict_from_rows_that_continue_another(delayed):
    d = twins.draw(0, n=200, delayed=delayed)
    X = pd.DataFrame({"x": d.risk})
    y, person, _ = split(d, np.random.default_rng(0))
    model = IPWCoxRegressor().fit(X, full_cohort(d.y))
    scorer = metrics.make_brier_scorer(10)
    found = scorer(model, X.iloc[person], full_cohort(y, subject=person))
    assert found == pytest.approx(scorer(model, X, d.y))


def test_weights_in_y_silence_the_warning_about_sample_weight():
    d = twins.draw(0)
    X = d.risk[:, None]
    model = IPWCoxRegressor().fit(X, d.y, sample_weight=d.weight)
    scorer = metrics.make_auc_scorer(6)
    found = scorer(model, X, with_weights(d.y, d.weight))
    assert found == pytest.approx(scorer(model, X, d.y, sample_weight=d.weight))


def draw_study(X, y, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)  # the last sets may be short
        return NCCSampler(n_controls=2, match="sex", random_state=seed).fit(X, y).design_


def test_a_series_in_another_order_than_y_is_refused():
    X, y = load_flchain()
    X.index = "id" + X.index.astype(str)
    age, y = draw_study(X, y, 0).align(X[["age"]])
    for metric, horizon in ((metrics.weighted_concordance_index, ()), (metrics.net_benefit, (10,))):
        with pytest.raises(ValueError, match="another order"):
            metric(y, age["age"].sort_values() / 200, *horizon)


def test_samples_of_the_light_chain_cohort_average_to_the_cohort():
    X, y = load_flchain()
    base = expit(-2.9 + 0.12 * (X.age - 65) + 0.4 * X.sex)
    risk = expit(-3.2 + 0.11 * (X.age - 65) + 0.3 * X.sex + 0.7 * X.log_lambda)
    cohort = pd.Series(twins.every_metric(y, base, risk, 10, tau=12))
    designs = (draw_study(X, y, seed) for seed in range(100))
    samples = pd.DataFrame(
        twins.every_metric(d.y, base.loc[d.subjects], risk.loc[d.subjects], 10, tau=12)
        for d in designs
    )
    error, allowed = (samples.mean() - cohort).abs(), 3.5 * samples.sem() + 1e-12
    assert (error <= allowed).all(), error / allowed
    # Without the weights, the same samples are far off.
    d = draw_study(X, y, 0)
    plain = make_outcome(d.y["event"], d.y["time"])
    assert metrics.observed_expected_ratio(plain, risk.loc[d.subjects], 10) > 1.5 * cohort["ratio"]
