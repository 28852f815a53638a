"""TimeSpecificClassifier against closed forms, TimeSpecificGLM and the truth of a simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeClassifier
from sksurv.ensemble import GradientBoostingSurvivalAnalysis
from sksurv.tree import SurvivalTree

from sknccs import (
    ExtrapolationWarning,
    IPWEstimator,
    NCCSampler,
    SknccsWarning,
    TimeSpecificClassifier,
    TimeSpecificGLM,
    cumulative_incidence,
    full_cohort,
    make_outcome,
)

LOGISTIC = LogisticRegression(C=np.inf, tol=1e-10, max_iter=1000)
BOOSTING = HistGradientBoostingClassifier(max_iter=15, learning_rate=0.5)


@pytest.fixture(scope="module")
def cohort():
    """People at high risk leave early. The last item is each one's true risk by 5."""
    rng, n = np.random.default_rng(0), 6000
    X = pd.DataFrame({"x": rng.normal(size=n), "site": rng.choice(["a", "b", "c"], n)})
    rate = 0.015 * np.exp(0.9 * X["x"] + (X["site"] == "b")).to_numpy()
    onset, end = rng.exponential(1 / rate), rng.exponential(10 * np.exp(-X["x"])).clip(max=6)
    return X, make_outcome(onset < end, np.minimum(onset, end)), -np.expm1(-5 * rate)


@pytest.fixture(scope="module")
def study(cohort):
    return NCCSampler(2, random_state=0).fit_resample(*cohort[:2])


@pytest.mark.parametrize("censoring", ["auto", "independent"])
def test_a_saturated_model_is_shifted_back_to_the_weighted_risks(study, censoring):
    X, y = study[0][["site"]], study[1]
    expected = TimeSpecificGLM([2, 5], censoring=censoring).fit(X, y)
    for classifier in (LOGISTIC, DecisionTreeClassifier()):
        model = TimeSpecificClassifier(classifier, [2, 5], cv=None, censoring=censoring).fit(X, y)
        assert_allclose(
            *(m.predict_cumulative_risk(X, [5, 2]) for m in (model, expected)), rtol=1e-5
        )
        assert_allclose(model.predict(X), expected.predict(X), atol=1e-5)


@pytest.mark.parametrize(
    "classifier",
    [LOGISTIC, BOOSTING, RandomForestClassifier(12, min_samples_leaf=5, random_state=0)],
)
def test_risks_are_the_cohorts_when_censoring_goes_with_risk(cohort, study, classifier):
    X, _, truth = cohort
    model = TimeSpecificClassifier(classifier, 5, cv=3).fit(*study)
    risk = pickle.loads(pickle.dumps(model)).predict_cumulative_risk(X, 5)
    assert risk.mean() == pytest.approx(truth.mean(), rel=0.12)
    assert np.polyfit(risk, truth, 1)[0] == pytest.approx(1, abs=0.25)
    assert (model.slope_ < 0.85) == (classifier is not LOGISTIC)


def test_a_competing_event_is_not_censoring():
    ends = np.random.default_rng(0).exponential([30, 10, 5], (3000, 3))
    X, y = np.zeros((3000, 1)), full_cohort(make_outcome(ends.argmin(axis=1), ends.min(axis=1)))
    model = TimeSpecificClassifier(DummyClassifier(), 5, cause=1, censoring="independent")
    with pytest.warns(SknccsWarning, match="no better than chance"):
        model.fit(X, y)
    expected = cumulative_incidence(y, 5, cause=1)["risk"]
    assert_allclose(model.predict_cumulative_risk(X[:1], 5), expected)


def with_gaps(X, y):
    """Mostly cases lack `x`, so that a gap is informative."""
    lacks = np.random.default_rng(0).random(len(X)) < np.where(y["event"], 0.4, 0.03)
    return X.assign(x=X["x"].mask(lacks), site=X["site"].mask(np.arange(len(X)) % 9 == 0))


@pytest.mark.parametrize(
    "model",
    [
        TimeSpecificClassifier(BOOSTING, 5, cv=None),
        TimeSpecificClassifier(DecisionTreeClassifier(max_depth=3), 5, cv=2),
        IPWEstimator(SurvivalTree(max_depth=3, min_samples_leaf=20), cv=2),
    ],
)
def test_gaps_reach_a_learner_that_takes_them(study, model):
    X, y = with_gaps(*study), study[1]
    before = X.copy()
    risk = model.fit(X, y).predict_cumulative_risk(X, 5)
    assert X.equals(before)
    lacks = X["x"].isna().to_numpy()
    assert risk[lacks].mean() > 1.5 * risk[~lacks].mean()
    other = X[["site", "x"]].astype({"site": "category", "x": "Float64"})
    assert_array_equal(model.predict_cumulative_risk(other, 5), risk)
    nothing = pd.DataFrame({"x": [None], "site": [None]})
    row = np.flatnonzero(X.isna().all(axis=1))[0]
    assert_allclose(model.predict_cumulative_risk(nothing, 5), risk[row])


def test_gaps_are_refused_for_a_learner_that_does_not(study):
    for model in (
        TimeSpecificClassifier(LOGISTIC, 5),
        IPWEstimator(GradientBoostingSurvivalAnalysis()),
    ):
        with pytest.raises(ValueError, match="NaN in column 'x'"):
            model.fit(with_gaps(*study), study[1])


def test_categories_reach_a_learner_that_takes_them(study):
    model = TimeSpecificClassifier(BOOSTING, 5, cv=None).fit(*study)
    assert model.estimators_[0].is_categorical_.tolist() == [False, True]
    assert (
        TimeSpecificClassifier(LOGISTIC, 5, cv=None).fit(*study).estimators_[0].n_features_in_ == 3
    )
    with pytest.raises(ValueError, match="not seen in training"):
        model.predict(study[0].assign(site="d"))

    class Scorer(sklearn.base.BaseEstimator):
        categorical_features = "from_dtype"

        def fit(self, X, y, sample_weight=None):
            self.levels_ = X["site"].cat.categories.tolist()
            return self

        def predict(self, X):
            return (X["x"] + (X["site"] == "b")).to_numpy()

    wrapper = IPWEstimator(Scorer()).fit(*study)
    assert wrapper.estimator_.levels_ == ["a", "b", "c"]
    assert wrapper.slope_ == pytest.approx(0.9, abs=0.2)


@pytest.mark.parametrize("routing", [False, True])
def test_a_pipeline_gets_the_table_and_its_other_columns_change_nothing(study, routing):
    X, y = study
    encode = make_column_transformer(
        ("passthrough", ["x"]), (OneHotEncoder(drop="first"), ["site"])
    )
    wide = X.assign(exit=y["time"], note=[f"p{i}" for i in range(len(X))])
    with sklearn.config_context(enable_metadata_routing=routing):
        model = TimeSpecificClassifier(make_pipeline(encode, LOGISTIC), 5, cv=2).fit(wide, y)
    expected = TimeSpecificClassifier(LOGISTIC, 5, cv=2).fit(X, y)
    assert_allclose(model.predict(wide), expected.predict(X), atol=1e-6)


def test_split_follow_up_and_delayed_entry(cohort):
    X, y = cohort[0][:1500], cohort[1][:1500]
    age = np.random.default_rng(0).uniform(40, 60, 1500)
    X, middle, end = X.assign(age=age), age + y["time"] / 2, age + y["time"]
    model = TimeSpecificClassifier(
        make_pipeline(make_column_transformer(("passthrough", ["x", "age"])), LOGISTIC), 5
    )
    whole = model.fit(X, full_cohort(make_outcome(y["event"], end, age))).predict(X)
    halves = make_outcome(np.r_[np.zeros(1500), y["event"]], np.r_[middle, end], np.r_[age, middle])
    model.fit(
        pd.concat([X, X], ignore_index=True), full_cohort(halves, subject=np.tile(X.index, 2))
    )
    assert_allclose(model.predict(X), whole, atol=1e-6)
    with pytest.warns(ExtrapolationWarning, match="not the entry time"):
        model.predict_cumulative_risk(X, 5, start=age + 5)
    with pytest.raises(ValueError, match="gives risks there only"):
        model.predict_cumulative_risk(X, 4, start=age)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (TimeSpecificClassifier(SurvivalTree(), 5), "goes in `IPWEstimator`"),
        (TimeSpecificClassifier(KNeighborsClassifier(), 5), "takes no `sample_weight`"),
        (TimeSpecificClassifier(GridSearchCV(LOGISTIC, {}), 5), "Put it around"),
        (TimeSpecificClassifier(make_pipeline(NCCSampler(), LOGISTIC), 5), "holds a NCCSampler"),
        (TimeSpecificClassifier(LOGISTIC, 5, cv=1), "`cv` must be"),
        (TimeSpecificClassifier(LOGISTIC, 5, censoring="none"), "`censoring` must be"),
        (IPWEstimator(BOOSTING), "TimeSpecificClassifier"),
        (IPWEstimator(LinearRegression()), "TimeSpecificClassifier"),
        (IPWEstimator(make_pipeline(OneHotEncoder(), LOGISTIC)), "TimeSpecificClassifier"),
    ],
)
def test_refusals(study, model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(*study)
