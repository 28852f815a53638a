"""Which test of added value a report gives, and what it says of frozen models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import SelectFromModel, SelectKBest
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import sknccs
from sknccs import IPWCoxRegressor, SknccsWarning, cross_val_predict_risk, incremental_value
from sknccs.datasets import make_zhou_cohort

QUICK = {"time": 1, "n_resamples": 0, "cv": 3}


@pytest.fixture(scope="module")
def panel(study):
    X, y = study
    noise = np.random.default_rng(0).normal(size=(len(y), 10))
    return X.join(pd.DataFrame(noise, X.index).add_prefix("m")), y


def by_events(X, y):
    return np.abs(np.corrcoef(X.T, y["event"])[-1, :-1])


@pytest.mark.parametrize("kind", [IPWCoxRegressor, sknccs.LangholzBorgan])
def test_the_report_s_test_is_the_score_test(panel, kind):
    extended = kind(formula="z + spline(m0)")
    report = incremental_value(kind(formula="z"), extended, *panel, **QUICK)
    for test in ("score", "wald"):
        expected = extended.fit(*panel).test_terms(test=test).loc["spline(m0)"]
        assert_allclose(getattr(report, f"{test}_test"), expected)
    assert f"Score test of no added value: chi-squared {report.score_test[0]:.2f}" in repr(report)


@pytest.mark.parametrize(
    "extended",
    [
        IPWCoxRegressor(alpha=5, l1_ratio=1),
        make_pipeline(SelectFromModel(IPWCoxRegressor(), max_features=3), IPWCoxRegressor()),
        make_pipeline(SelectKBest(by_events, k=3), IPWCoxRegressor()),
        GridSearchCV(IPWCoxRegressor(), {"formula": ["z + b", "z + m0"]}, cv=2),
        sknccs.TimeSpecificGLM(1, formula="z + b"),
    ],
)
def test_a_model_that_chooses_gets_only_the_cross_fitted_test(panel, extended):
    report = incremental_value(["z"], extended, *panel, **QUICK)
    assert report.wald_test is None
    assert report.hazard_ratios is None
    statistic, df, p_value = report.score_test
    assert (df, p_value) == (1, pytest.approx(norm.sf(np.sqrt(statistic))))
    assert p_value < 0.05
    assert "cross-fitted test" in repr(report)


def test_the_cross_fitted_test_of_one_marker_is_its_score_test_with_twice_the_variance(study):
    plain, slight = (
        incremental_value(["z"], IPWCoxRegressor(alpha=alpha), *study, **QUICK).score_test
        for alpha in (0, 0.01)
    )
    assert slight.statistic == pytest.approx(plain.statistic / 2, rel=0.15)


def test_a_lasso_that_keeps_no_marker_adds_nothing(panel):
    X, y = panel
    lasso = IPWCoxRegressor(alpha=dict.fromkeys(X.columns[1:], 1e5), l1_ratio=1)
    assert incremental_value(["z"], lasso, X, y, **QUICK).score_test.p_value >= 0.5


def test_other_kinds_of_base_model(study):
    good, ridge = IPWCoxRegressor(alpha=1), IPWCoxRegressor(formula="z", alpha=1)
    equation = IPWCoxRegressor(formula="z").fit(*study).to_risk_equation([1])
    plain = incremental_value(["z"], good, *study, **QUICK).score_test
    for base in (ridge, equation):
        found = incremental_value(base, good, *study, **QUICK).score_test
        assert found.statistic == pytest.approx(plain.statistic, rel=0.05)
    # Against a base model that chooses, the extended one must be the better.
    search = GridSearchCV(IPWCoxRegressor(), {"alpha": [0]}, cv=2)
    assert incremental_value(search, ridge, *study, **QUICK).score_test.p_value > 0.5


@pytest.mark.parametrize("data", ["study", "split_study"])
def test_steps_that_only_weigh_keep_the_wald_test(request, data):
    X, y = request.getfixturevalue(data)
    subgroup, scaler = (X["z"] > -1).to_numpy(), sknccs.IPWTransformer(StandardScaler())
    for step in (scaler, make_column_transformer((scaler, ["z", "b"]))):
        model = make_pipeline(step, IPWCoxRegressor())
        assert incremental_value(["z"], model, X[subgroup], y[subgroup], **QUICK).wald_test.df == 1


def test_every_report_notes_a_marker_that_is_alike_within_sets(cohort):
    table, y = cohort
    design = sknccs.NCCSampler(2, reuse_controls=False, random_state=0).fit(table, y).design_
    X, y = design.align(table)
    plate = design.sets.groupby("subject")["set"].last()[X.index] // 5
    shift = 2 * np.random.default_rng(0).normal(size=plate.max() + 1)[plate]
    for marker, is_shifted in ((X["b"], False), (X["b"] + shift, True)):
        data, glm = (X.assign(b=marker), y), sknccs.TimeSpecificGLM(1)
        for report in (
            incremental_value(["z"], ["z", "b"], *data, **QUICK),
            sknccs.compare_models({"both": glm, "z": ["z"]}, *data, times=1, cv=2),
            sknccs.validate(y, 0.3 / (1 + np.exp(-marker)), 1),
        ):
            assert any("`BatchCorrector`" in note for note in report.notes) == is_shifted


def test_imputed_models_with_gaps_in_a_shared_column_are_nested(study):
    X, y = study
    X = X.assign(z=X["z"].mask(np.arange(len(y)) % 6 == 0))
    base, extended = (
        sknccs.MultipleImputation(IPWCoxRegressor(formula=f), n_imputations=2, random_state=0)
        for f in ("z", "z + b")
    )
    report = incremental_value(base, extended, X, y, time=1, cv=2, refit=False)
    assert report.hazard_ratios.index.tolist() == ["b"]
    assert report.score_test == report.wald_test


FROZEN = {
    "alone": FrozenEstimator,
    "last step": lambda m: make_pipeline("passthrough", FrozenEstimator(m)),
    "pair": lambda m: sknccs.ModelPair(IPWCoxRegressor(), FrozenEstimator(m)),
    "grid": lambda m: GridSearchCV(
        Pipeline([("m", IPWCoxRegressor())]), {"m": [FrozenEstimator(m)]}, cv=2
    ),
    "selector": lambda m: make_pipeline(
        SelectFromModel(FrozenEstimator(m), max_features=1), IPWCoxRegressor()
    ),
}


@pytest.mark.parametrize("form", FROZEN)
def test_a_frozen_model_that_saw_the_rows_is_not_out_of_fold(study, form):
    model = FROZEN[form](IPWCoxRegressor().fit(*study))
    with pytest.warns(SknccsWarning, match="not out of fold"):
        cross_val_predict_risk(model, *study, 1, cv=2)
    with pytest.warns(SknccsWarning, match="`extended` is frozen"):
        report = incremental_value(["z"], model, *study, **QUICK)
    assert report.score_test is None
    assert "a fit to these people: the extended model" in " ".join(repr(report).split())


def test_the_same_people_are_recognised_under_another_design_and_others_are_not(cohort, study):
    def frozen(X, y):
        return FrozenEstimator(IPWCoxRegressor().fit(X[["z", "b"]], sknccs.full_cohort(y)))

    with pytest.warns(SknccsWarning, match="not out of fold"):
        cross_val_predict_risk(frozen(*cohort), *study, 1)
    X, y = study
    others = frozen(*make_zhou_cohort(1500, random_state=1))
    assert "out of fold" not in repr(incremental_value(others, others, X, y, **QUICK))
    half = FrozenEstimator(IPWCoxRegressor().fit(X[::2], y[::2]))
    cross_val_predict_risk(half, X[1::2], y[1::2], 1)  # warnings are errors here
