"""Calibrated weights: the totals that they meet, what they read, their variance and refusals."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler

from sknccs import (
    CaseCohortCox,
    CaseCohortDesign,
    CaseCohortSampler,
    DesignWarning,
    IPWCoxRegressor,
    NCCSampler,
    TimeSpecificGLM,
    full_cohort,
    make_outcome,
)
from sknccs.design._reading.raking_variables import ProxyRegression
from sknccs.outcome._read import rewrite

COVARIATES = ["age", "sex", "marker"]
SAMPLERS = [NCCSampler(n_controls=2, match="sex"), CaseCohortSampler(500, strata="sex")]


def make_study(seed, sampler=SAMPLERS[0], n=3000):
    """The cohort's table with the marker measured in the sample only, its outcome, the design."""
    rng = np.random.default_rng(seed)
    age, marker, noise = rng.normal(size=(3, n))
    X = pd.DataFrame({"age": age, "sex": rng.integers(2, size=n), "marker": marker})
    X["proxy"] = marker + 0.3 * noise
    failure = rng.exponential(80 * np.exp(-0.5 * age - 0.3 * X.sex - 0.4 * marker))
    censoring = rng.uniform(2, 8, n)
    y = make_outcome(failure < censoring, np.minimum(failure, censoring))
    design = sampler.set_params(random_state=seed).fit(X, y).design_
    return X.assign(marker=X.marker[design.subjects]), y, design


def errors(design, X, model=None):
    return (model or IPWCoxRegressor()).fit(*design.align(X[COVARIATES])).standard_errors_


@pytest.fixture(scope="module")
def study():
    return make_study(0)


@settings(max_examples=6)
@given(st.integers(0, 10_000), st.sampled_from(SAMPLERS))
def test_the_sample_reproduces_the_cohorts_model(seed, sampler):
    X, y, design = make_study(seed, sampler)
    X, calibrated = X[["age", "sex"]], design.calibrate(X[COVARIATES])
    assert calibrated.weights.min() > 0
    assert calibrated.weights.sum() == pytest.approx(len(X))
    assert (calibrated.weights[calibrated.y["event"]] == 1).all()
    cohort = IPWCoxRegressor().fit(X, full_cohort(y))
    sample = IPWCoxRegressor().fit(*calibrated.align(X))
    # What remains is of second order: without calibration the gap is near a standard error.
    assert (np.abs(sample.coef_ - cohort.coef_) < 0.1 * cohort.standard_errors_).all()
    assert_allclose(sample.standard_errors_, cohort.standard_errors_, rtol=0.1)
    assert_allclose(*(m.predict_cumulative_risk(X[:5], 3) for m in (sample, cohort)), rtol=0.02)


def test_imputation_is_weighted_regression_in_the_sample(study):
    X, _, design = study
    weight = design.weights.reindex(X.index, fill_value=0).to_numpy()
    complete = X.drop(columns="marker")
    regression = LinearRegression().fit(
        complete.loc[design.subjects], X.marker[design.subjects], design.weights
    )
    assert_allclose(ProxyRegression(X, weight).expected(2)[:, 0], regression.predict(complete))


def test_values_outside_the_sample_are_not_read(study):
    X, _, design = study
    stray = X.assign(marker=X.marker.fillna(pd.Series(99.0, X.index[::4])))
    assert design.calibrate(stray, proxies="proxy") == design.calibrate(X, proxies="proxy")


def test_every_way_to_name_a_proxy_gives_its_precision(study):
    X, _, design = study
    selection = make_column_transformer((StandardScaler(), COVARIATES))
    pipeline, before = make_pipeline(NCCSampler(), selection, IPWCoxRegressor()), X.copy()
    named = design.calibrate(X, proxies="proxy")
    for other in (
        design.calibrate(X.sample(frac=1, random_state=0)),
        design.calibrate(X, estimator=pipeline),
        design.calibrate(X.to_numpy(), proxies=3),
        design.calibrate(X[COVARIATES]).calibrate(X, proxies="proxy"),
    ):
        assert_allclose(other.weights, named.weights, rtol=2e-3)
    assert errors(named, X)[2] < 0.88 * errors(design.calibrate(X[COVARIATES]), X)[2]
    assert X.equals(before)
    assert not hasattr(selection, "transformers_")


def test_a_column_that_cannot_be_predicted_is_left_out(study):
    X, _, design = study
    expected = design.calibrate(X[["age", "sex"]]).weights
    scaled = make_pipeline(StandardScaler(), IPWCoxRegressor())
    for table, options in [
        (X[COVARIATES], {}),
        (X[COVARIATES], {"estimator": scaled}),
        (X.assign(marker=np.nan), {"proxies": "proxy"}),
    ]:
        assert_allclose(design.calibrate(table, **options).weights, expected, rtol=1e-6)


def test_categories_are_imputed_from_their_proxy(study):
    X, _, design = study
    X = X.assign(marker=pd.cut(X.marker, [-9, -0.5, 0.5, 9], labels=["low", "middle", "high"]))
    encoder = make_column_transformer(
        (OneHotEncoder(sparse_output=False), ["marker"]), ("passthrough", ["age", "sex"])
    )
    for options in ({"proxies": "proxy"}, {"estimator": make_pipeline(encoder, IPWCoxRegressor())}):
        assert errors(design.calibrate(X, **options), X)[-1] < 0.93 * errors(design, X)[-1]


@pytest.mark.parametrize(
    "estimator",
    [
        IPWCoxRegressor(strata="sex"),
        TimeSpecificGLM([2, 5]),
        make_pipeline(
            make_column_transformer(
                (SplineTransformer(degree=1, knots=[[-5], [0], [5]], include_bias=False), ["age"])
            ),
            IPWCoxRegressor(),
        ),
    ],
)
def test_calibrating_for_an_estimator_reproduces_its_cohort_fit(study, estimator):
    X, y, design = study
    X = X[["age", "sex"]]
    expected = estimator.fit(X, full_cohort(y)).predict(X)
    before, after = (
        np.std(estimator.fit(*d.align(X)).predict(X) - expected)
        for d in (design, design.calibrate(X, estimator=estimator))
    )
    assert after < 0.15 * before


def test_each_cause_is_calibrated_for(study):
    X, y, _ = study
    X, cause = X[["age", "sex"]], y["event"] * (1 + (X.proxy + X.age > 1))
    design = CaseCohortSampler(400, random_state=0).fit(X, make_outcome(cause, y["time"])).design_
    sample, y_sample = design.calibrate(X).align(X)
    for k in (1, 2):
        cohort = IPWCoxRegressor().fit(X, full_cohort(make_outcome(cause == k, y["time"])))
        model = CaseCohortCox("borgan-ii").fit(
            sample, rewrite(y_sample, event=y_sample["cause"] == k)
        )
        assert (np.abs(model.coef_ - cohort.coef_) < 0.1 * cohort.standard_errors_).all()
    with pytest.raises(ValueError, match="calibrated weights"):
        CaseCohortCox().fit(sample, rewrite(y_sample, event=y_sample["cause"] == 1))


def test_split_follow_up_changes_nothing(study):
    X, y, design = study
    middle, never = y["time"] / 2, np.zeros(len(y), dtype=bool)
    rows = make_outcome(np.r_[never, y["event"]], np.r_[middle, y["time"]], np.r_[never, middle])
    split = design.with_outcome(rows, subject=np.r_[X.index, X.index])
    for table in (X, pd.concat([X, X])):
        assert_allclose(split.calibrate(table).weights, design.calibrate(X).weights, rtol=1e-6)


def test_paired_organs_are_summed_by_person(study):
    X, y, design = study
    X, rows = X[["age", "sex"]], np.r_[y, make_study(1)[1]]
    people = np.r_[X.index, X.index]
    paired = design.with_outcome(rows, subject=people).add_cases(rows["event"][len(y) :])
    cohort = IPWCoxRegressor().fit(X.loc[people], full_cohort(rows, subject=people))
    model = IPWCoxRegressor().fit(*paired.calibrate(X).align(X))
    assert (np.abs(model.coef_ - cohort.coef_) < 0.1 * cohort.standard_errors_).all()


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_perturbation_reproduces_the_standard_errors(sampler):
    X, _, design = make_study(0, sampler)
    design = design.drop_unmeasured(design.subjects[::10]).calibrate(X, proxies="proxy")
    sample, y = design.align(X[COVARIATES])
    rng = np.random.default_rng(0)
    values = [
        IPWCoxRegressor().fit(sample, rewrite(y, weight=r._row_weights, design=r)).coef_
        for r in (design._replicate(rng) for _ in range(400))
    ]
    assert_allclose(np.std(values, axis=0), errors(design, X), rtol=0.12)


def test_totals_that_cannot_be_met_are_an_error(study):
    X, _, design = study
    unsampled = ~X.index.isin(design.subjects) & (X.age > 1)
    with pytest.raises(ValueError, match="did not converge"):
        design.calibrate(X.assign(rare=unsampled))


def test_a_few_gaps_in_a_cheap_column_are_pointed_out(study):
    X, _, design = study
    with pytest.warns(DesignWarning, match="'age' are known for most"):
        design.calibrate(X.assign(age=X.age[1:]))


def test_refusals(study):
    X, y, design = study
    for table, options, message in [
        (X.loc[design.subjects], {}, "whole cohort's table"),
        (X[["marker"]], {}, "Every column"),
        (X, {"proxies": "marker"}, "proxy must be known"),
        (X, {"proxies": "stand-in"}, "not in the table"),
        (X.drop(columns="marker"), {"proxies": "proxy"}, "it has none"),
        (X, {"estimator": IPWCoxRegressor(strata="marker")}, "`strata`"),
    ]:
        with pytest.raises(ValueError, match=message):
            design.calibrate(table, **options)
    with pytest.raises(TypeError, match="`estimator` must be"):
        design.calibrate(X, estimator=LinearRegression())
    other = make_study(1)[1][design.subjects]
    with pytest.raises(ValueError, match="outcome of the whole cohort"):
        design.with_outcome(other).calibrate(X)
    sample, y = X.loc[design.subjects], y[design.subjects]
    members = ~y["event"] | (np.arange(len(y)) % 6 == 0)
    alone = CaseCohortDesign.from_indicator(sample, y, members, cohort_size=len(X))
    with pytest.raises(ValueError, match="linked cohort"):
        alone.calibrate(X)
