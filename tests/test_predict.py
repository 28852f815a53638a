import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sksurv.ensemble import (
    ComponentwiseGradientBoostingSurvivalAnalysis,
    GradientBoostingSurvivalAnalysis,
    RandomSurvivalForest,
)
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from sksurv.metrics import as_concordance_index_ipcw_scorer
from sksurv.svm import FastSurvivalSVM
from sksurv.tree import SurvivalTree

from sknccs import (
    IPWCoxRegressor,
    _predict,
    make_outcome,
    predict_cumulative_risk,
    predict_risk_interval,
)

pytestmark = pytest.mark.filterwarnings("ignore::sknccs.NoDesignWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(3, 2, (150, 2)), columns=["a", "b"])
    time, lost = rng.exponential(20 * np.exp(-X.a / 3)), rng.uniform(0, 12, 150)
    return X, make_outcome(time < lost, np.ceil(4 * np.minimum(time, lost)) / 4)


@pytest.mark.parametrize(
    "model",
    [
        CoxPHSurvivalAnalysis(),
        CoxnetSurvivalAnalysis(fit_baseline_model=True, n_alphas=5),
        GradientBoostingSurvivalAnalysis(n_estimators=5),
        ComponentwiseGradientBoostingSurvivalAnalysis(n_estimators=5),
        RandomSurvivalForest(n_estimators=3, min_samples_leaf=20, random_state=0),
        SurvivalTree(min_samples_leaf=30),
    ],
    ids=lambda model: type(model).__name__,
)
def test_scikit_survival_models_give_their_own_curves(data, model, monkeypatch):
    monkeypatch.setattr(_predict, "_CHUNK_CELLS", 2000)
    X, y = data
    curves = model.fit(X, y).predict_survival_function(X)
    times = np.array([0.25, 2, 3.1])
    expected = np.array([1 - curve(times) for curve in curves])
    assert_allclose(predict_cumulative_risk(model, X, times), expected, atol=1e-12)
    assert_allclose(predict_cumulative_risk(model, X, 2), expected[:, 1], atol=1e-12)
    assert not predict_cumulative_risk(model, X, 0.1).any()

    start = np.linspace(0.25, 2, len(X))
    expected = [1 - curve(s + times) / curve(s) for curve, s in zip(curves, start, strict=True)]
    assert_allclose(predict_cumulative_risk(model, X, times, start=start), expected, atol=1e-12)
    with pytest.raises(ValueError, match="past the end of follow-up"):
        predict_cumulative_risk(model, X, 10, start=5)


def test_scikit_survivals_cox_model_agrees_with_ours_on_events_at_0(data):
    X, y = data
    y = make_outcome(y["event"], y["time"] - 0.25)
    theirs, ours = CoxPHSurvivalAnalysis().fit(X, y), IPWCoxRegressor().fit(X, y)
    for start in (None, 0, 1):
        found, expected = (
            predict_cumulative_risk(m, X, [0, 3], start=start) for m in (theirs, ours)
        )
        assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("final", [IPWCoxRegressor, CoxPHSurvivalAnalysis])
def test_nested_wrappers(data, final):
    X, y = data
    inner = Pipeline([("skip", "passthrough"), ("scale", StandardScaler()), ("cox", final())])
    search = GridSearchCV(inner, {"cox__alpha": [1.0]}, cv=2)
    model = make_pipeline(FunctionTransformer(np.square), search).fit(X, y)
    Z = StandardScaler().fit_transform(X**2)
    expected = predict_cumulative_risk(final(alpha=1.0).fit(Z, y), Z, [2, 4], start=1)
    frozen = make_pipeline(FrozenEstimator(model))
    for wrapped in (model, FrozenEstimator(model), frozen):
        assert_allclose(predict_cumulative_risk(wrapped, X, [2, 4], start=1), expected)
    method = pickle.loads(pickle.dumps(model.predict_cumulative_risk))
    assert_allclose(method(X, times=[2, 4], start=1), expected)


def test_scikit_survivals_score_wrapper(data):
    X, y = data
    wrapped = as_concordance_index_ipcw_scorer(CoxPHSurvivalAnalysis()).fit(X, y)
    expected = predict_cumulative_risk(CoxPHSurvivalAnalysis().fit(X, y), X, 3)
    assert_allclose(predict_cumulative_risk(wrapped, X, 3), expected)


def test_intervals_through_a_pipeline(data):
    X, y = data
    model = make_pipeline(StandardScaler(), IPWCoxRegressor()).fit(X, y)
    expected = IPWCoxRegressor().fit(X, y).predict_risk_interval(X, 3, start=1, confidence=0.8)
    assert_allclose(
        predict_risk_interval(model, X, 3, start=1, confidence=0.8), expected, rtol=1e-6
    )
    assert not hasattr(Pipeline, "predict_risk_interval")
    with pytest.raises(TypeError, match="`perturb`"):
        predict_risk_interval(CoxPHSurvivalAnalysis().fit(X, y), X, 3)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LinearRegression(), "no absolute risks"),
        (FastSurvivalSVM(), "no absolute risks"),
        (CoxnetSurvivalAnalysis(), "fit_baseline_model=True"),
        (GradientBoostingSurvivalAnalysis(loss="squared"), "coxph"),
        (RandomSurvivalForest(low_memory=True), "low_memory"),
    ],
)
def test_models_without_absolute_risks(data, model, message):
    assert not hasattr(make_pipeline(StandardScaler(), model), "predict_cumulative_risk")
    with pytest.raises(TypeError, match=message):
        predict_cumulative_risk(model, data[0], 3)


def test_models_that_are_not_fitted(data):
    X, y = data
    search = GridSearchCV(CoxPHSurvivalAnalysis(), {"alpha": [1.0]}, cv=2, refit=False)
    for model in (search, CoxPHSurvivalAnalysis(), make_pipeline(IPWCoxRegressor())):
        with pytest.raises(NotFittedError):
            predict_cumulative_risk(model, X, 3)
    with pytest.raises(ValueError, match="refit=False"):
        predict_cumulative_risk(search.fit(X, y), X, 3)


def test_bad_start(data):
    X, y = data
    model = make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis()).fit(X, y)
    for start, message in [
        ([1, 2], "2 values but `X` has 150 rows"),
        (np.nan, "missing"),
        (-1, "starts at 0"),
        (X.a.abs().sort_values() / 10, "another order"),
    ]:
        with pytest.raises(ValueError, match=message):
            predict_cumulative_risk(model, X, 3, start=start)
    tree = SurvivalTree(min_samples_leaf=1, min_samples_split=2).fit(X, y)
    with pytest.raises(ValueError, match="no chance of being event-free"):
        predict_cumulative_risk(tree, X, 1, start=8)
