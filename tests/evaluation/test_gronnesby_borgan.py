import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sknccs import (
    CaseCohortCox,
    CaseCohortSampler,
    IPWCoxRegressor,
    LangholzBorgan,
    MultipleImputation,
    NCCDesign,
    NCCSampler,
    SknccsWarning,
    full_cohort,
    gronnesby_borgan_test,
    make_outcome,
)


def test_equals_the_test_done_by_hand(study):
    X, y = study
    w, time, event = y["weight"], y["time"], y["event"]
    score = IPWCoxRegressor().fit(X, y).predict(X)
    limits = np.quantile(score, [0.25, 0.5, 0.75], weights=w, method="inverted_cdf")
    group = np.searchsorted(limits, score)
    wider = IPWCoxRegressor().fit(X.assign(group=pd.Categorical(group)), y)
    coef = wider.coef_[2:]
    expected = np.zeros(4)
    for i in np.flatnonzero(event):
        share = w * np.exp(score) * (time >= time[i])
        expected += w[i] * np.bincount(group, share) / share.sum()

    result = gronnesby_borgan_test(IPWCoxRegressor(), X, y, n_groups=4)
    assert result.df == 3
    assert result.statistic == pytest.approx(
        coef @ np.linalg.solve(wider.covariance_[2:, 2:], coef), rel=1e-5
    )
    assert_allclose(result.table.observed, np.bincount(group, w * event))
    assert_allclose(result.table.expected, expected)
    assert (np.sign(result.table.z) == np.sign(result.table.observed - expected)).all()
    assert "on 3 df" in repr(result)


@pytest.mark.parametrize("model", [IPWCoxRegressor(), LangholzBorgan()])
def test_splitting_and_pipelines_change_nothing(model, cohort, study, split_study):
    plain = gronnesby_borgan_test(model, *study)
    for other in (
        gronnesby_borgan_test(model, *split_study),
        gronnesby_borgan_test(make_pipeline(StandardScaler(), model), *study),
        gronnesby_borgan_test(make_pipeline(NCCSampler(2, random_state=0), model), *cohort),
    ):
        assert other.statistic == pytest.approx(plain.statistic, rel=1e-5)
        assert_allclose(other.table, plain.table, rtol=1e-5)


@pytest.mark.parametrize(
    ("sampler", "model"),
    [
        (NCCSampler(2, random_state=0), IPWCoxRegressor()),
        (NCCSampler(2, random_state=0), LangholzBorgan()),
        (CaseCohortSampler(800, random_state=0), CaseCohortCox()),
    ],
)
def test_detects_an_omitted_square(sampler, model):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 5000)
    time = rng.exponential(40 * np.exp(-0.4 * x - 0.6 * x**2))
    X = pd.DataFrame({"x": x, "square": x**2})
    X, y = sampler.fit_resample(X, make_outcome(time < 1, np.minimum(time, 1)))
    assert gronnesby_borgan_test(model, X[["x"]], y).p_value < 1e-6
    assert gronnesby_borgan_test(model, X, y).p_value > 0.01


def test_strata_keep_their_column(study):
    X, y = study
    X = X.assign(z=X["z"] > 0)[["b", "z"]]
    by_name = gronnesby_borgan_test(IPWCoxRegressor(strata="z"), X, y)
    from_end = gronnesby_borgan_test(IPWCoxRegressor(strata=-1), X.to_numpy(float), y)
    assert from_end.statistic == pytest.approx(by_name.statistic)


def test_groups_that_the_covariates_explain_cost_degrees_of_freedom(study):
    X, y = study
    three_levels = pd.DataFrame({"b": np.digitize(X["b"], [-0.5, 0.8])})
    assert gronnesby_borgan_test(IPWCoxRegressor(), three_levels, y).df == 1
    with pytest.raises(ValueError, match="nothing to test"):
        gronnesby_borgan_test(IPWCoxRegressor(), three_levels.astype("category"), y)


def test_a_group_without_events_is_merged(cohort):
    X, y = cohort
    b = X[["b"]]
    y = make_outcome(y["event"] & (b["b"] > b["b"].quantile(0.21)), y["time"])
    with pytest.warns(SknccsWarning, match="1 of the 5 risk groups"):
        result = gronnesby_borgan_test(IPWCoxRegressor(), b, full_cohort(y))
    assert (result.df, len(result.table)) == (3, 4)


def test_bad_input(study):
    with pytest.raises(ValueError, match="penalised"):
        gronnesby_borgan_test(IPWCoxRegressor(alpha=1), *study)
    with pytest.raises(TypeError, match="FrozenEstimator"):
        gronnesby_borgan_test(FrozenEstimator(IPWCoxRegressor().fit(*study)), *study)
    with pytest.raises(ValueError, match="`n_groups`"):
        gronnesby_borgan_test(IPWCoxRegressor(), *study, n_groups=1)


def test_matched_sets_share_out_their_cases(design, study):
    X, y = study
    score = pd.Series(LangholzBorgan().fit(X, y).predict(X), X.index)
    limit = np.quantile(score, 0.5, weights=y["weight"], method="inverted_cdf")
    members = design.sets.assign(score=lambda sets: score[sets.subject].to_numpy())
    hazard = np.exp(members.score)
    share = hazard / hazard.groupby(members.set).transform("sum")
    wider = LangholzBorgan().fit(X.assign(high=score > limit), y)

    result = gronnesby_borgan_test(LangholzBorgan(), X, y, n_groups=2)
    assert result.p_value == pytest.approx(wider.summary().p_value["high"], rel=1e-5)
    assert_allclose(result.table.expected, share.groupby(members.score > limit).sum())
    assert_allclose(result.table.observed, members.is_case.groupby(members.score > limit).sum())


def test_matched_sets_need_no_cohort(design, study):
    bare = NCCDesign.from_matched(design.sets[["set", "subject", "is_case"]])
    result = gronnesby_borgan_test(LangholzBorgan(), *bare.align(study[0]))
    assert result.df == 4
    assert result.table.expected.sum() == pytest.approx(design.sets.is_case.sum())


def test_clinical_categories_equal_the_test_done_by_hand(study):
    X, y = study
    time = np.median(y["time"])
    risk = IPWCoxRegressor().fit(X, y).predict_cumulative_risk(X, time)
    cutoffs = [risk.min() / 2, *np.quantile(risk, [0.4, 0.8])]
    category = pd.cut(risk, [0, *cutoffs, 1]).remove_unused_categories()
    by_hand = IPWCoxRegressor().fit(X.assign(group=category.codes.astype(str) + "th"), y)
    result = gronnesby_borgan_test(IPWCoxRegressor(), X, y, cutoffs=cutoffs, time=time)
    assert result.p_value == pytest.approx(by_hand.test_terms()["p_value"]["group"], rel=1e-4)
    assert result.table.index.tolist() == [2, 3, 4]
    with pytest.raises(ValueError, match="both `cutoffs` and `time`"):
        gronnesby_borgan_test(IPWCoxRegressor(), X, y, cutoffs=cutoffs)


def test_an_imputed_model_is_tested_only_without_gaps(study):
    X, y = study
    cox = IPWCoxRegressor(formula=" + ".join(X.columns))
    model = MultipleImputation(cox, n_imputations=2, random_state=0)
    expected = gronnesby_borgan_test(cox, X, y).statistic
    assert gronnesby_borgan_test(model, X, y).statistic == pytest.approx(expected)
    with pytest.raises(ValueError, match="has gaps"):
        gronnesby_borgan_test(model, X.mask(np.eye(*X.shape, dtype=bool)), y)
