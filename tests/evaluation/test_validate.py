import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import sknccs
from sknccs import full_cohort, make_outcome, metrics, validate, with_weights


def published(X):
    return -np.expm1(-0.05 * np.exp(0.5 * X["z"] + 0.5 * X["b"]))


@pytest.fixture(scope="module")
def report(study):
    return validate(study[1], published(study[0]), 1)


@pytest.mark.parametrize("data", ["study", "aged_study", "split_study"])
def test_estimates_are_the_metrics(request, data):
    X, y = request.getfixturevalue(data)
    risk = published(X)
    expected = {
        "c_index": metrics.weighted_concordance_index(y, risk),
        "auc": metrics.time_dependent_auc(y, risk, 1),
        "brier_score": metrics.brier_score(y, risk, 1),
        "observed_expected_ratio": metrics.observed_expected_ratio(y, risk, 1),
        "calibration_slope": metrics.calibration_slope(y, risk, 1),
        "net_benefit[0.1]": metrics.net_benefit(y, risk, 1, thresholds=[0.1])["model"][0.1],
    }
    table = validate(y, risk, 1, cutoffs=[0.1], censoring="independent").to_frame()
    assert list(table) == ["estimate", "standard_error", "lower", "upper"]
    assert table.estimate[list(expected)].to_dict() == pytest.approx(expected)
    assert ((table.lower <= table.estimate) & (table.estimate <= table.upper)).all()


def test_the_slope_s_error_is_the_one_step_jackknife_s():
    rng = np.random.default_rng(0)
    risk = np.r_[0.5, rng.uniform(0.02, 0.4, 299)]
    event = np.r_[False, rng.random(299) < risk[1:]]
    y, weight = sknccs.make_outcome(event, np.where(event, 1, 3)), np.r_[15, np.ones(299)]
    errors = validate(with_weights(y, weight), risk, 2).to_frame().standard_error
    X = np.c_[np.ones(300), logit(risk)]

    def newton_step(coef, weight):
        chance = expit(X @ coef)
        information = (X.T * weight * chance * (1 - chance)) @ X
        return np.linalg.solve(information, X.T @ (weight * (event - chance)))

    coef = np.zeros(2)
    for _ in range(20):
        coef += newton_step(coef, weight)
    changes = [newton_step(coef, weight * (1 - left_out))[1] for left_out in np.eye(300)]
    assert errors["calibration_slope"] == pytest.approx(np.linalg.norm(changes), rel=1e-6)


@pytest.mark.parametrize("sampler", [sknccs.NCCSampler(1), sknccs.CaseCohortSampler(0.2)])
def test_errors_are_those_of_perturbation(cohort, sampler):
    X, y = sampler.set_params(random_state=0).fit_resample(*cohort)
    score = sknccs.IPWCoxRegressor().fit(X, y).to_risk_equation([1])
    options = {"cv": None, "n_resamples": 300, "random_state": 0}
    perturbed = sknccs.incremental_value(score, score, X, y, time=1, **options).to_frame()
    table = validate(y, score.predict_cumulative_risk(X, 1), 1).to_frame()
    # A sum of absolute gaps is not linear in the weights, nor is a share of a few heavy people.
    table = table[~table.index.str.match("ici|sensitivity|specificity|ppv|npv")]
    assert_allclose(table.standard_error, perturbed.base_se[table.index], rtol=0.15)


def test_limits_stay_in_range():
    y = full_cohort(make_outcome(np.arange(20) < 4, np.arange(1, 21)))
    risk = np.linspace(0.5, 0.01, 20)[np.r_[0, 1, 2, 11, 4:11, 3, 12:20]]
    table = validate(y, risk, 10).to_frame()
    auc, error, _, upper = table.loc["auc"]
    assert auc < upper < 1 < auc + 1.96 * error
    assert (table.lower[["c_index", "auc", "brier_score", "observed_expected_ratio"]] > 0).all()


def test_an_undefined_measure_leaves_the_others(study):
    report = validate(study[1], np.full(len(study[1]), 0.1), 1)
    assert np.isnan(report.to_frame().estimate["calibration_slope"])
    assert report.to_frame().estimate["auc"] == 0.5
    assert "Calibration slope is missing" in report.notes[0]


def test_it_prints_plots_and_saves(report, tmp_path):
    auc, _, lower, upper = report.to_frame().loc["auc"]
    report.to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    for text in (repr(report), report._repr_html_(), page):
        assert f"{auc:.3f} ({lower:.3f}, {upper:.3f})" in text
    figure = report.plot()
    plt.close(figure)
    assert_allclose(
        next(line for line in figure.axes[1].lines if line.get_marker() == "o").get_ydata(),
        report.calibration.observed,
    )
    assert b"sknccs.design" not in pickle.dumps(report)


def test_reports_name_the_unit_and_the_age_scale(cohort):
    X, y = cohort
    age_in = pd.Series(np.random.default_rng(0).uniform(50, 51, len(y)), name="age_in")
    aged = make_outcome(y["event"], (age_in + y["time"]).rename("age_out"), age_in, unit="years")
    X, y = sknccs.NCCSampler(random_state=0).fit_resample(X, aged)
    added = sknccs.incremental_value("z", "z + b", X, y, time=1, cv=None, n_resamples=0, tau=52)
    for report in (added, validate(y, published(X), 1, tau=52)):
        text = " ".join(repr(report).split())
        for phrase in ("Time scale age", "1 year from entry", "C-index, same age", "age 52 years"):
            assert phrase in text


def test_bad_input(study):
    X, y = study
    risk = published(X)
    with pytest.raises(ValueError, match="divide percentages"):
        validate(y, 100 * risk, 1)
    with pytest.raises(ValueError, match="`risk` has 10 values"):
        validate(y, risk[:10], 1)
    with pytest.raises(ValueError, match="`risk`"):
        validate(y, risk.sort_values(), 1)
    with pytest.raises(ValueError, match="`censoring` must be"):
        validate(y, risk, 1, censoring="age")
    with pytest.raises(ValueError, match="contradicts"):
        validate(y, risk, 1, censoring="independent", censoring_covariates=X)
    with pytest.warns(sknccs.NoDesignWarning):
        validate(make_outcome(y["event"], y["time"]), risk.to_numpy(), 1)
