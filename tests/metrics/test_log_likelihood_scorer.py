import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.tree import SurvivalTree

import sknccs
from sknccs import IPWCoxRegressor, NCCSampler, make_outcome
from sknccs.metrics import make_log_likelihood_scorer

scorer = make_log_likelihood_scorer()


def study(delayed=False, competing=False):
    """Matched on sex, with tied times."""
    rng, n = np.random.default_rng(0), 1500
    X = pd.DataFrame({"a": rng.normal(size=n), "b": rng.normal(size=n), "sex": np.arange(n) % 2})
    onset = np.ceil(rng.exponential(80 * np.exp(-0.8 * X.a - X.sex)))
    end, entry = rng.integers(3, 12, n), rng.integers(0, 5, n) * delayed
    cause = np.where(onset <= end, 1, 2 * competing * rng.integers(0, 2, n))
    y = make_outcome(cause, entry + np.minimum(onset, end), entry if delayed else None)
    return NCCSampler(2, match="sex", cause=1, random_state=0).fit_resample(X, y), entry, cause


def by_loop(y, eta, event, entry=0, stratum=None):
    w, time, eta = y["weight"], y["time"], np.asarray(eta)
    stratum = np.zeros(len(y)) if stratum is None else np.asarray(stratum)
    total = 0
    for i in np.flatnonzero(event):
        at_risk = (entry < time[i]) & (time[i] <= time) & (stratum == stratum[i])
        total += w[i] * (eta[i] - np.log(w[at_risk] @ np.exp(eta[at_risk])))
    return total / w[event].sum()


@pytest.mark.parametrize("delayed", [False, True])
@pytest.mark.parametrize("strata", [None, "sex", [2]])
def test_held_out_rows_against_a_loop(delayed, strata):
    (X, y), entry, _ = study(delayed)
    model = IPWCoxRegressor(alpha=5, strata=strata).fit(X[::2], y[::2])
    X, y = X[1::2], y[1::2]
    eta, stratum = X @ np.nan_to_num(model.coef_), X.sex if strata else None
    expected = by_loop(y, eta, y["event"], entry[X.index], stratum)
    assert make_log_likelihood_scorer(strata=strata)(model, X, y) == pytest.approx(expected)
    pooled = by_loop(y, model.predict(X), y["event"], entry[X.index])
    assert scorer(model, X, y) == pytest.approx(pooled)
    assert pickle.loads(pickle.dumps(scorer))(model, X[X.columns[::-1]], y) == scorer(model, X, y)


@pytest.mark.parametrize("n_sites", [2, 5, 20])
def test_strata_that_mean_nothing_do_not_raise_the_score(n_sites):
    (X, y), *_ = study()
    X = X.assign(site=np.arange(len(X)) // 2 % n_sites)
    grid = {"strata": [None, "site"], "formula": ["a + sex", "b"]}
    search = GridSearchCV(IPWCoxRegressor(), grid, scoring=scorer, cv=sknccs.DesignKFold(2))
    with warnings.catch_warnings(action="ignore", category=sknccs.SknccsWarning):
        results = pd.DataFrame(search.fit(X, y).cv_results_).set_index("param_formula")
    score = results["mean_test_score"]
    assert score["b"].max() < score["a + sex"].min()


def test_other_causes_are_censoring():
    (X, y), _, cause = study(competing=True)
    inner = make_pipeline(StandardScaler(), IPWCoxRegressor())
    model = sknccs.CompetingRisks(inner).fit(X, y)
    expected = by_loop(y, model.estimators_[1].predict(X), cause[X.index] == 1)
    assert scorer(model, X, y) == pytest.approx(expected)
    with pytest.raises(ValueError, match="predicts cause 1"):
        make_log_likelihood_scorer(cause=2)(model, X, y)


def test_other_models_with_proportional_hazards():
    (X, y), *_ = study()
    for model in (sknccs.LangholzBorgan(), sknccs.ModelPair(*[IPWCoxRegressor()] * 2)):
        eta = model.fit(X, y).predict(X)
        assert scorer(model, X, y) == pytest.approx(by_loop(y, eta, y["event"]))
    model = CoxPHSurvivalAnalysis().fit(X, make_outcome(y["event"], y["time"]))
    assert scorer(model, X, y) == pytest.approx(by_loop(y, model.predict(X), y["event"]))


def test_a_model_without_them_is_refused():
    (X, y), *_ = study()
    tree = sknccs.IPWEstimator(SurvivalTree(max_depth=1), cv=None)
    for model in (tree, sknccs.TimeSpecificGLM(5)):
        with pytest.raises(TypeError, match="make_brier_scorer"):
            scorer(model.fit(X, y), X, y)


def test_a_ridge_tuned_by_it_keeps_the_risks():
    (X, y), *_ = study()
    grid, folds = {"alpha": [0.1, 10, 1000, 100_000]}, sknccs.DesignKFold(3)
    search = GridSearchCV(IPWCoxRegressor(), grid, scoring=scorer, cv=folds).fit(X, y)
    truth = -np.expm1(-5 / 80 * np.exp(0.8 * X.a + X.sex))
    risk = sknccs.predict_cumulative_risk(search, X, 5)
    assert np.polyfit(np.log(truth), np.log(risk), 1)[0] == pytest.approx(1, abs=0.2)
