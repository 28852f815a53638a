"""The three ways in, with scikit-learn's own tools."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.inspection import permutation_importance
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler

import sknccs
from sknccs import IPWCoxRegressor, LangholzBorgan, NCCDesign, NCCSampler
from sknccs.datasets import load_flchain
from sknccs.metrics import make_auc_scorer, make_concordance_scorer

COHORT, OUTCOME = load_flchain()
COHORT = COHORT[["age", "sex", "log_kappa"]]
DESIGN = NCCSampler(2, match="sex", random_state=0).fit(COHORT, OUTCOME).design_
FOLDS = KFold(3, shuffle=True, random_state=0)


@pytest.mark.parametrize("estimator", [IPWCoxRegressor(), LangholzBorgan()], ids=repr)
@pytest.mark.parametrize("arrays", [False, True], ids=["frames", "arrays"])
@pytest.mark.parametrize("way", ["drawn", "described", "in the pipeline"])
def test_every_way_in(way, arrays, estimator):
    cohort = COHORT.to_numpy() if arrays else COHORT
    sampler = NCCSampler(2, match=1 if arrays else "sex", random_state=0)
    if way == "drawn":
        first, (X, y) = [], sampler.fit(cohort, OUTCOME).design_.align(cohort)
    elif way == "described":
        design = NCCDesign.from_sets(cohort, OUTCOME, DESIGN.sets, match=sampler.match)
        first, (X, y) = [], design.align(cohort)
    else:
        first, X, y = [sampler], cohort, OUTCOME
    columns = make_column_transformer(
        (StandardScaler(), [2, 0]), (OneHotEncoder(drop="first", sparse_output=False), [1])
    )
    pipeline = make_pipeline(*first, columns, estimator)
    if first or not arrays:
        pipeline.set_output(transform="pandas")

    model = pickle.loads(pickle.dumps(clone(pipeline).fit(X, y)))
    direct = clone(estimator).fit(*DESIGN.align(COHORT))
    expected = direct.predict_risk_interval(COHORT[::400], [5, 10])
    assert_allclose(model.predict_cumulative_risk(cohort[::400], [5, 10]), expected.risk, rtol=1e-7)
    assert_allclose(
        sknccs.predict_risk_interval(model, cohort[::400], [5, 10]), expected, rtol=1e-7
    )

    scoring = {"c": make_concordance_scorer(), "auc": make_auc_scorer(10)}
    scores = cross_validate(pipeline, X, y, scoring=scoring, cv=FOLDS, error_score="raise")
    assert_allclose(scores["test_c"].mean(), direct.score(COHORT, OUTCOME), atol=0.02)
    assert scores["test_auc"].min() > 0.8

    alpha = f"{pipeline.steps[-1][0]}__alpha"
    search = GridSearchCV(pipeline, {alpha: [1e6, 0.0]}, cv=FOLDS, n_jobs=2, error_score="raise")
    assert search.fit(X, y).best_params_ == {alpha: 0.0}
    assert_allclose(search.best_score_, scores["test_c"].mean())
    risk = sknccs.predict_cumulative_risk(search, cohort[::400], [5, 10])
    assert_allclose(risk, expected.risk, rtol=1e-7)

    importance = permutation_importance(model, X, y, n_repeats=1, random_state=0)
    assert importance.importances_mean.argmax() == 0


@pytest.mark.parametrize(
    "step", [SimpleImputer(), PCA(2), SplineTransformer(3, include_bias=False)], ids=repr
)
def test_the_design_passes_through_other_steps_and_a_cache(step, tmp_path):
    expected = make_pipeline(clone(step), IPWCoxRegressor(alpha=1)).fit(*DESIGN.align(COHORT))
    sampler = NCCSampler(2, match="sex", random_state=0)
    for _ in range(2):
        pipeline = make_pipeline(
            sampler, clone(step), IPWCoxRegressor(alpha=1), memory=str(tmp_path)
        )
        pipeline.set_output(transform="pandas").fit(COHORT, OUTCOME)
        assert_allclose(pipeline.predict(COHORT), expected.predict(COHORT), atol=1e-8)


@pytest.mark.parametrize("estimator", [IPWCoxRegressor(), LangholzBorgan()], ids=repr)
def test_a_lost_design_and_a_wrong_order_are_errors(estimator):
    with pytest.raises(ValueError, match=r'set_output\(transform="pandas"\)'):
        make_pipeline(NCCSampler(), StandardScaler(), estimator).fit(COHORT, OUTCOME)
    X, y = DESIGN.align(COHORT)
    with pytest.raises(ValueError, match=r"7,874 rows .* design.align"):
        estimator.fit(COHORT, y)
    with pytest.raises(ValueError, match="in another order"):
        estimator.fit(X.sort_values("age"), y)
    with pytest.raises(ValueError, match="3 NaN in column 'log_kappa'.*drop_unmeasured"):
        estimator.fit(X.assign(log_kappa=X["log_kappa"].mask(np.arange(len(X)) < 3)), y)
