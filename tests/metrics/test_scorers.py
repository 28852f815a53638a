import pickle
from operator import itemgetter

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, clone
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sksurv.linear_model import CoxPHSurvivalAnalysis, IPCRidge

from sknccs import IPWCoxRegressor, ModelPair, NoDesignWarning, make_outcome, metrics

pytestmark = pytest.mark.filterwarnings("ignore:.*full cohort:sknccs.NoDesignWarning")
TIME = 4


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=300), "b": rng.normal(size=300), "sex": [0, 1] * 150})
    time, lost = rng.exponential(30 * np.exp(-X.a - X.b / 2 - X.sex)), rng.uniform(0, 12, 300)
    return X, make_outcome(time < lost, np.minimum(time, lost)), rng.uniform(1, 5, 300)


def published(X):
    return 1 / (1 + np.exp(2 - X["a"]))


def cases(X, y, model, weight):
    """Scorers, each with the value that its metric gives."""
    m, w = metrics, {"sample_weight": weight}
    risk, score, base = model.predict_cumulative_risk(X, TIME), model.predict(X), published(X)
    accuracy = m.threshold_accuracy(y, risk, TIME, threshold=0.2, **w)
    nri = m.net_reclassification_improvement(y, base, risk, TIME, cutoffs=None, **w)
    return [
        (m.make_concordance_scorer(), m.weighted_concordance_index(y, score, **w)),
        (
            m.make_concordance_scorer(5, "uno", strata="sex"),
            m.weighted_concordance_index(y, score, tau=5, method="uno", strata=X.sex, **w),
        ),
        (m.make_auc_scorer(TIME), m.time_dependent_auc(y, risk, TIME, **w)),
        (m.make_brier_scorer(TIME), -m.brier_score(y, risk, TIME, **w)),
        (
            m.make_brier_scorer(TIME, censoring_covariates=["a", 2]),
            -m.brier_score(y, risk, TIME, censoring_covariates=X[["a", "sex"]], **w),
        ),
        (m.make_nri_scorer(TIME, reference=published, cutoffs=None), nri.total),
        (
            m.make_risk_scorer(
                m.net_reclassification_improvement,
                TIME,
                field="events",
                reference=published,
                cutoffs=None,
            ),
            nri.events,
        ),
        (m.make_risk_scorer(m.threshold_accuracy, TIME, field="ppv", threshold=0.2), accuracy.ppv),
        (m.make_risk_scorer(m.threshold_accuracy, TIME, field="fpr", threshold=0.2), -accuracy.fpr),
        (
            m.make_risk_scorer(m.net_benefit, TIME, field="model", thresholds=0.2),
            m.net_benefit(y, risk, TIME, **w).loc[0.2, "model"],
        ),
        (m.make_risk_scorer(m.calibration_slope, TIME), m.calibration_slope(y, risk, TIME, **w)),
    ]


def test_scorers_equal_their_metrics_after_pickling(data):
    X, y, weight = data
    model = IPWCoxRegressor(strata="sex").fit(X, y, sample_weight=weight)
    for scorer, expected in cases(X, y, model, weight):
        copy = pickle.loads(pickle.dumps(scorer))
        assert copy(model, X, y, sample_weight=weight) == pytest.approx(expected), scorer
        assert repr(copy).startswith("make_") and " at 0x" not in repr(copy)


def test_risks_count_from_each_entry(data):
    X, y, _ = data
    entry = np.arange(300) % 3 / 2
    y = make_outcome(y["event"], y["time"] + entry, entry)
    model = IPWCoxRegressor().fit(X, y)
    expected = metrics.brier_score(y, model.predict_cumulative_risk(X, TIME, start=entry), TIME)
    assert metrics.make_brier_scorer(TIME)(model, X, y) == -expected


def test_a_model_of_survival_times_is_ranked_the_right_way_round(data):
    X, y, _ = data
    model = make_pipeline(StandardScaler(), IPCRidge()).fit(X, y)
    assert metrics.make_concordance_scorer()(model, X, y) == pytest.approx(model.score(X, y))
    expected = metrics.time_dependent_auc(y, -model.predict(X), TIME)
    assert metrics.make_auc_scorer(TIME)(model, X, y) == expected
    with pytest.raises(TypeError, match="no absolute risks"):
        metrics.make_brier_scorer(TIME)(model, X, y)


def test_nri_of_a_pair_in_a_pipeline_in_a_search(data):
    X, y, _ = data
    pair = ModelPair(IPWCoxRegressor(alpha=300.0), IPWCoxRegressor())
    scorer = metrics.make_nri_scorer(TIME)
    grid = {"modelpair__extended__alpha": [0.0, 300.0]}
    search = GridSearchCV(make_pipeline(StandardScaler(), pair), grid, scoring=scorer, cv=2)
    assert search.fit(X, y).cv_results_["mean_test_score"][1] == 0

    base, extended = (make_pipeline(StandardScaler(), clone(m)) for m in (pair.base, pair.extended))
    risks = [model.fit(X, y).predict_cumulative_risk(X, TIME) for model in (base, extended)]
    expected = metrics.net_reclassification_improvement(y, *risks, TIME).total
    assert scorer(search, X, y) == pytest.approx(expected)
    assert metrics.make_nri_scorer(TIME, reference=base)(extended, X, y) == pytest.approx(expected)
    with pytest.raises(TypeError, match="ModelPair"):
        scorer(extended, X, y)


def fold_scores(scorer, model, X, y, weight):
    return [
        scorer(
            clone(model).fit(X.iloc[train], y[train], sample_weight=weight[train]),
            X.iloc[test],
            y[test],
            sample_weight=weight[test],
        )
        for train, test in KFold(2).split(X)
    ]


@pytest.mark.parametrize("routing", [False, True])
def test_a_search_passes_weights_to_the_scorers(data, routing):
    X, y, weight = data
    scoring = {"c": metrics.make_concordance_scorer(), "auc": metrics.make_auc_scorer(TIME)}
    with sklearn.config_context(enable_metadata_routing=routing):
        model = IPWCoxRegressor()
        if routing:
            model.set_fit_request(sample_weight=True)
        search = GridSearchCV(model, {"alpha": [0.0]}, scoring=scoring, refit="c", cv=2, n_jobs=2)
        results = search.fit(X, y, sample_weight=weight).cv_results_
    for name, scorer in scoring.items():
        expected = np.mean(fold_scores(scorer, model, X, y, weight))
        assert results[f"mean_test_{name}"][0] == pytest.approx(expected)


def test_routing_in_cross_validate_with_and_without_an_alias(data):
    X, y, weight = data
    scorer = metrics.make_brier_scorer(TIME)
    with sklearn.config_context(enable_metadata_routing=True):
        model = IPWCoxRegressor().set_fit_request(sample_weight=True)
        params = {"sample_weight": weight}
        plain = cross_validate(model, X, y, cv=2, scoring=scorer, params=params)
        alias = metrics.make_brier_scorer(TIME).set_score_request(sample_weight="other")
        params["other"] = weight
        aliased = cross_validate(model, X, y, cv=2, scoring=alias, params=params)
    assert_allclose(plain["test_score"], fold_scores(scorer, model, X, y, weight))
    assert_allclose(aliased["test_score"], plain["test_score"])


def test_permutation_importance(data):
    X, y, weight = data
    model = CoxPHSurvivalAnalysis().fit(X, y)
    scoring = {"c": metrics.make_concordance_scorer(), "brier": metrics.make_brier_scorer(TIME)}
    found = permutation_importance(
        model, X, y, scoring=scoring, sample_weight=weight, n_repeats=2, random_state=0
    )
    assert [result.importances_mean.argmax() for result in found.values()] == [0, 0]


@pytest.mark.parametrize("scorer", [metrics.make_concordance_scorer(), metrics.make_auc_scorer(4)])
def test_weights_that_reach_only_the_fit_give_a_warning(data, scorer):
    X, y, weight = data
    model = make_pipeline(StandardScaler(), IPWCoxRegressor())
    model.fit(X, y, ipwcoxregressor__sample_weight=weight)
    with pytest.warns(NoDesignWarning, match="with_weights"):
        scorer(model, X, y)


class CauseModel(BaseEstimator):
    def __init__(self, cause):
        self.cause = cause

    def predict(self, X):
        return published(X).to_numpy()

    def predict_cumulative_risk(self, X, times, *, start=None):
        return self.predict(X)


def test_the_cause_defaults_to_the_models(data):
    X, y, _ = data
    y = make_outcome(y["event"] * (1 + X.sex), y["time"])
    model, risk = CauseModel(2), published(X)
    auc = metrics.time_dependent_auc(y, risk, TIME, cause=2)
    assert metrics.make_auc_scorer(TIME)(make_pipeline(model), X, y) == auc
    c = metrics.weighted_concordance_index(y, risk, cause=2)
    assert metrics.make_concordance_scorer()(model, X, y) == c
    for scorer in (
        metrics.make_auc_scorer(TIME, cause=1),
        metrics.make_concordance_scorer(cause=1),
        metrics.make_nri_scorer(TIME, reference=CauseModel(1)),
    ):
        with pytest.raises(ValueError, match="the same `cause`"):
            scorer(model, X, y)


def test_mistakes_are_refused_before_any_fit(data):
    X, _, weight = data
    m = metrics
    for make, message in [
        (lambda: m.make_auc_scorer([5, 10]), "one number"),
        (lambda: m.make_concordance_scorer(method="kendall"), "`method`"),
        (lambda: m.make_nri_scorer(5, cutoffs=(5, 20)), "`cutoffs`"),
        (lambda: m.make_nri_scorer(5, reference=published(X)), "itemgetter"),
        (lambda: m.make_auc_scorer(5, censoring_covariates=X), "must name columns"),
        (lambda: m.make_concordance_scorer(strata=X.sex), "must name columns"),
        (lambda: m.make_risk_scorer(m.brier_score, 5, reference=published), "one model"),
        (lambda: m.make_risk_scorer(m.brier_score, 5, sample_weight=weight), "with_weights"),
        (lambda: m.make_risk_scorer(m.threshold_accuracy, 5, fp=0.1), "fp"),
        (lambda: m.make_risk_scorer(m.weighted_concordance_index, 5), "make_concordance_scorer"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            make()


def test_results_that_are_not_one_number_and_references_that_are_not_risks(data):
    X, y, _ = data
    model = CauseModel(None)
    for field in (None, "sensitivity"):
        scorer = metrics.make_risk_scorer(metrics.threshold_accuracy, TIME, field=field, fpr=0.1)
        with pytest.raises(ValueError, match=r"fields \['tpr', 'fpr'"):
            scorer(model, X, y)
    with pytest.raises(ValueError, match=r"`reference\(X\)` must hold probabilities"):
        metrics.make_nri_scorer(TIME, reference=itemgetter("a"))(model, X, y)


@pytest.mark.parametrize("classifier", [LogisticRegression(), LinearSVC()])
@pytest.mark.parametrize("wrap", [lambda c: c, lambda c: make_pipeline(StandardScaler(), c)])
def test_a_classifier_is_ranked_by_its_scores_and_not_its_labels(data, classifier, wrap):
    X, y, _ = data
    model = wrap(classifier).fit(X[["a"]], y["event"])
    auc, c_index = metrics.make_auc_scorer(TIME), metrics.make_concordance_scorer()
    assert auc(model, X[["a"]], y) == pytest.approx(metrics.time_dependent_auc(y, X.a, TIME))
    assert c_index(model, X[["a"]], y) == pytest.approx(metrics.weighted_concordance_index(y, X.a))
    with pytest.raises(TypeError, match="labels do not rank"):
        auc(model.fit(X[["a"]], np.arange(len(X)) % 3), X[["a"]], y)
