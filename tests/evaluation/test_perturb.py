import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis

from sknccs import (
    IPWCoxRegressor,
    IPWEstimator,
    LangholzBorgan,
    NCCDesign,
    NCCSampler,
    NoDesignWarning,
    SknccsWarning,
    TimeSpecificGLM,
    _parallel,
    full_cohort,
    make_outcome,
    perturb,
)
from sknccs._warnings import warn
from sknccs.metrics import make_auc_scorer, make_brier_scorer

FEW = {"n_resamples": 5, "random_state": 0}


class Unweighted(BaseEstimator):
    def fit(self, X, y):
        self.coef_ = X[y["event"]].mean().to_numpy()
        return self

    def predict(self, X):
        return X.to_numpy() @ self.coef_


class Published(BaseEstimator):
    def fit(self, X, y):
        return self

    def predict(self, X):
        return X["b"].to_numpy()


def total_weight(model, X, y):
    return y["weight"].sum()


def test_agrees_with_nccipw(shared_reference):
    d = pd.read_csv(shared_reference / "subset_of_events.csv")
    design = NCCDesign.from_indicator(
        d,
        make_outcome(d.status, d.time),
        (d.case == 1) | (d.control == 1),
        cases=d.case == 1,
        n_controls=3,
        match="Mvar1",
        caliper={"Mvar2": 1},
    )
    X, y = design.align(d[["marker1", "marker2"]])
    statistics = {"coef": "coefficients", "auc": make_auc_scorer(1)}
    result = perturb(IPWCoxRegressor(), X, y, statistics, random_state=0, progress=False)
    assert_allclose(result.standard_error, [0.064, 0.052, 0.015], rtol=0.15)


def test_coefficients_match_the_fit_and_its_design_variance(study):
    model = IPWCoxRegressor().fit(*study)
    result = perturb(IPWCoxRegressor(), *study, n_resamples=300, random_state=0, progress=False)
    assert result.estimate.to_dict() == dict(zip(["z", "b"], model.coef_, strict=True))
    assert_allclose(result.standard_error, model.standard_errors_, rtol=0.15)
    normal = result.confidence_interval(0.9)
    assert_allclose(normal.upper - result.estimate, 1.644854 * result.standard_error, rtol=1e-6)
    percentile = result.confidence_interval(0.9, method="percentile")
    assert_allclose((result.replicates < percentile.lower).mean(), 0.05)
    assert "300 perturbed replicates" in repr(result)


def test_a_mean_over_a_full_cohort_has_its_textbook_error(cohort):
    X, y = cohort

    def mean(model, X, y):
        return np.average(X["z"], weights=y["weight"])

    with pytest.warns(NoDesignWarning) as caught:
        result = perturb(Published(), X, y, mean, n_resamples=600, random_state=0, progress=False)
    assert len(caught) == 1
    assert result.standard_error["score"] == pytest.approx(X["z"].sem(), rel=0.1)


def test_subsets_and_edited_weights_follow_the_same_replicates(study):
    X, y = study
    keep = X["z"].to_numpy() > 0
    edited = y[keep]
    edited["weight"] *= 3
    whole = perturb(Published(), X, y, lambda m, X, y: y["weight"][keep].sum(), **FEW)
    part = perturb(Published(), X[keep], edited, total_weight, **FEW)
    assert_allclose(part.replicates, 3 * whole.replicates)
    assert_allclose(y["weight"], y["design"][0].weights)


def test_vectors_are_labelled(study):
    statistics = {
        "series": lambda m, X, y: pd.Series(m.coef_, ["p", "q"]),
        "array": lambda m, X, y: m.predict_cumulative_risk(X[:2], 1),
    }
    result = perturb(IPWCoxRegressor(), *study, statistics, **FEW)
    assert result.estimate.index.tolist() == ["series[p]", "series[q]", "array[0]", "array[1]"]
    scaled = perturb(make_pipeline(StandardScaler(), IPWCoxRegressor()), *study, **FEW)
    assert scaled.estimate.index.tolist() == ["z", "b"]


def test_a_stratum_has_no_coefficient_and_fails_no_replicate(study):
    X, y = study
    result = perturb(IPWCoxRegressor(strata="z"), X.assign(z=X["z"] > 0), y, **FEW)
    assert result.standard_error.isna().tolist() == [True, False]
    assert result.n_failed == 0


def test_a_leading_sampler_draws_once(cohort, study):
    pipe = make_pipeline(NCCSampler(2, random_state=0), StandardScaler(), IPWCoxRegressor())
    drawn = perturb(pipe, *cohort, **FEW)
    assert drawn.estimate.iloc[0] == pytest.approx(pipe[1:].fit(*study)[-1].coef_[0])
    seen = set()

    def rows(model, X, y):
        seen.add(tuple(X.index))
        return total_weight(model, X, y)

    unseeded = make_pipeline(NCCSampler(2), IPWCoxRegressor())
    first, second = (perturb(unseeded, *cohort, rows, **FEW) for _ in range(2))
    assert len(seen) == 1
    assert_frame_equal(first.replicates, second.replicates)
    with pytest.raises(ValueError, match="fit_resample"):
        perturb(GridSearchCV(unseeded, {"ipwcoxregressor__alpha": [0, 1]}), *cohort)


def test_fixed_models_are_only_scored(study):
    model = IPWCoxRegressor().fit(*study)
    scorer = make_brier_scorer(1)
    frozen = perturb(FrozenEstimator(model), *study, scorer, **FEW)
    equation = perturb(model.to_risk_equation([1]), *study, scorer, **FEW)
    assert frozen.estimate["score"] == scorer(model, *study)
    assert frozen.standard_error["score"] > 0
    assert_allclose(equation.replicates, frozen.replicates)
    assert perturb(Published(), *study, make_auc_scorer(1), **FEW).standard_error["score"] > 0
    with pytest.raises(ValueError, match="None of the statistics"):
        perturb(FrozenEstimator(model), *study, **FEW)


def test_whatever_ignores_the_weights_is_caught(cohort, study):
    with pytest.raises(ValueError, match="ignores the design"):
        perturb(Unweighted(), *study, make_auc_scorer(1), **FEW)
    with pytest.raises(TypeError, match="IPWEstimator"):
        perturb(CoxPHSurvivalAnalysis(), cohort[0], full_cohort(cohort[1]))
    with pytest.warns(SknccsWarning, match="'n'.*same in every replicate"):
        perturb(Published(), *study, {"n": lambda m, X, y: len(y), "w": total_weight}, **FEW)


@pytest.mark.parametrize("fault", ["error", "nan"])
def test_failures_are_counted(study, fault):
    options = {"n_resamples": 40, "random_state": 0}
    totals = perturb(Published(), *study, total_weight, **options).replicates["score"]

    def failing(n):
        def scorer(model, X, y):
            if total_weight(model, X, y) < totals.nlargest(n).min():
                return total_weight(model, X, y)
            if fault == "error":
                raise ValueError("too heavy")
            return np.nan

        return scorer

    with pytest.warns(SknccsWarning, match="3 of the 40 replicates failed") as caught:
        result = perturb(Published(), *study, failing(3), **options)
    assert (len(caught), result.n_failed) == (1, 3)
    assert result.replicates["score"].equals(totals.drop(totals.nlargest(3).index))
    with pytest.raises(ValueError, match="5 of the 40 replicates failed, too many"):
        perturb(Published(), *study, failing(5), **options)


@pytest.mark.parametrize("in_estimate", [True, False])
def test_a_warning_is_given_once(study, in_estimate):
    def noisy(model, X, y):
        if in_estimate or "perturbed" in repr(y["design"][0]):
            warn(f"the weights add up to {y['weight'].sum():,.2f}", key="total")
        return total_weight(model, X, y)

    with pytest.warns(UserWarning, match="add up to") as caught:
        perturb(Published(), *study, noisy, **FEW)
    assert len(caught) == 1
    assert ("In 5 of the 5 replicates" in str(caught[0].message)) != in_estimate


def test_only_long_runs_show_a_bar(study, capsys, monkeypatch):
    monkeypatch.setattr(_parallel, "_someone_is_watching", lambda: True)
    perturb(Published(), *study, total_weight, **FEW)
    monkeypatch.setattr(_parallel, "_SECONDS_BEFORE_BAR", 0)
    perturb(Published(), *study, total_weight, progress=False, **FEW)
    assert not capsys.readouterr().err
    perturb(Published(), *study, total_weight, **FEW)
    assert "replicates" in capsys.readouterr().err


def test_bad_input(study):
    X, y = study
    twice = np.r_[0, np.arange(len(y))]
    with pytest.raises(ValueError, match="bootstrap"):
        perturb(IPWCoxRegressor(), X.iloc[twice], y[twice])
    with pytest.raises(ValueError, match="`n_resamples`"):
        perturb(IPWCoxRegressor(), X, y, n_resamples=1)
    with pytest.raises(TypeError, match="dict of scorers"):
        perturb(IPWCoxRegressor(), X, y, {"auc": "roc_auc"})
    with pytest.raises(TypeError, match="'table' returned a DataFrame"):
        perturb(IPWCoxRegressor(), X, y, {"table": lambda m, X, y: m.summary()})
    with pytest.raises(TypeError, match="no coefficients"):
        perturb(Published(), X, y)
    with pytest.raises(TypeError, match="must be an estimator"):
        perturb(IPWCoxRegressor, X, y)
    with pytest.raises(ValueError, match="`method`"):
        perturb(IPWCoxRegressor(), X, y, **FEW).confidence_interval(method="bca")


def test_matched_sets_alone_can_be_perturbed(design, study):
    bare = NCCDesign.from_matched(design.sets[["set", "subject", "is_case"]])
    X, y = bare.align(study[0])
    result = perturb(LangholzBorgan(), X, y, n_resamples=150, random_state=0, progress=False)
    assert_allclose(result.standard_error, LangholzBorgan().fit(X, y).standard_errors_, rtol=0.25)


def test_coefficients_at_several_horizons_are_named(study):
    model = TimeSpecificGLM([0.5, 1])
    estimate = perturb(model, *study, **FEW).estimate
    assert estimate.index.tolist() == ["z at 0.5", "b at 0.5", "z at 1", "b at 1"]
    assert estimate["z at 1"] == model.fit(*study).coef_[1, 0]


def test_an_unseeded_forest_gives_the_same_result_twice(study):
    forest = IPWEstimator(RandomSurvivalForest(2, min_samples_leaf=30))
    first, second = (perturb(forest, *study, make_auc_scorer(1), **FEW) for _ in range(2))
    assert_frame_equal(first.replicates, second.replicates)
    assert forest.estimator.random_state is None


def test_an_offset_is_still_without_a_warning(study):
    first, second = study[0].columns[:2]
    result = perturb(IPWCoxRegressor(formula=f"{first} + offset({second})"), *study, **FEW)
    assert result.standard_error.gt(0).tolist() == [True, False]
