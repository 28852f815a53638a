"""What `sknccs._compat` assumes of other libraries. A failure here means that one has changed."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.inspection import permutation_importance
from sklearn.model_selection import GridSearchCV, cross_val_score, permutation_test_score
from sklearn.pipeline import make_pipeline
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from sksurv.svm import FastSurvivalSVM

from sknccs import IPWCoxRegressor, _compat, full_cohort, make_outcome
from sknccs.metrics import make_auc_scorer, make_brier_scorer

rng = np.random.default_rng(0)
X = rng.normal(size=(60, 2))
Y = make_outcome(rng.random(60) < 0.7, rng.exponential(np.exp(-X[:, 0])))


class Spy(BaseEstimator):
    """Records what the checks of the call stack say."""

    seen: set = set()  # noqa: RUF012

    def fit(self, X, y):
        self.n_features_in_ = X.shape[1]
        return self

    def score(self, X, y):
        self.seen.add(_compat.called_by_permutation_tool())
        return 0.0


@pytest.mark.parametrize(
    ("tool", "expected"),
    [
        (lambda spy: permutation_importance(spy, X, X[:, 0], n_repeats=1), True),
        (lambda spy: permutation_test_score(spy, X, X[:, 0], cv=2, n_permutations=1), True),
        (lambda spy: cross_val_score(spy, X, X[:, 0], cv=2), False),
    ],
)
def test_permutation_tools_are_recognised(tool, expected):
    Spy.seen.clear()
    tool(Spy().fit(X, None))
    assert Spy.seen == {expected}


def test_selectors_are_recognised_and_users_are_not():
    table = pd.DataFrame({"x": X[:, 0], "site": np.arange(60) % 2, "noise": X[:, 1]})
    model = IPWCoxRegressor(strata=1)
    assert np.isnan(model.fit(table, full_cohort(Y)).coef_[1])
    for selector in (SelectFromModel(model), RFE(model, n_features_to_select=2)):
        assert selector.fit(table, full_cohort(Y)).get_support().tolist() == [True, True, False]


def test_a_search_with_several_scorers_passes_them_the_weights():
    weight, folds = rng.uniform(1, 5, 60), [(np.arange(60), np.arange(60))]
    scorers = {"auc": make_auc_scorer(1), "brier": make_brier_scorer(1)}
    search = GridSearchCV(IPWCoxRegressor(), {"alpha": [0]}, scoring=scorers, refit="auc", cv=folds)
    search.fit(X, Y, sample_weight=weight)
    assert search.best_score_ == scorers["auc"](search.best_estimator_, X, Y, weight)


def test_the_notebooks_html_comes_from_the_mixin():
    model = IPWCoxRegressor(alpha=pd.DataFrame([[123456]]))
    for html in (model._repr_html_(), model._repr_mimebundle_()["text/html"]):
        assert "table of 1 x 1" in html and "123456" not in html


def test_a_forest_still_breaks_the_html():
    assert _compat._breaks_html(RandomSurvivalForest())


def test_a_pipeline_offers_risks_only_if_its_last_step_does():
    assert hasattr(make_pipeline(IPWCoxRegressor()), "predict_cumulative_risk")
    assert not hasattr(make_pipeline(FastSurvivalSVM()), "predict_cumulative_risk")


@pytest.mark.parametrize(
    "model",
    [
        CoxPHSurvivalAnalysis(),
        CoxnetSurvivalAnalysis(alphas=[0.01], fit_baseline_model=True),
        GradientBoostingSurvivalAnalysis(n_estimators=3),
    ],
)
def test_these_scores_are_log_hazards(model):
    assert _compat.is_from_sksurv(model) and _compat.predicts_log_hazard(model)
    curves = model.fit(X, Y).predict_cumulative_hazard_function(X[:5])
    assert np.ptp(np.log([curve(1.0) for curve in curves]) - model.predict(X[:5])) < 1e-6


def test_a_model_of_times_is_recognised():
    for loss, expected in (("squared", True), ("coxph", False)):
        model = GradientBoostingSurvivalAnalysis(loss=loss, n_estimators=5).fit(X, Y)
        assert _compat.predicts_times(model) is expected
        assert (np.corrcoef(model.predict(X), X[:, 0])[0, 1] < 0) == expected
        assert bool(_compat.why_no_curves(model)) is expected
