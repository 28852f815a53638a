"""IPWEstimator: what scikit-survival does with weights, and risks that honour them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sksurv.ensemble import (
    ComponentwiseGradientBoostingSurvivalAnalysis,
    ExtraSurvivalTrees,
    GradientBoostingSurvivalAnalysis,
    RandomSurvivalForest,
)
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.svm import NaiveSurvivalSVM
from sksurv.tree import SurvivalTree

from sknccs import (
    IPWCoxRegressor,
    IPWEstimator,
    NCCSampler,
    SknccsWarning,
    full_cohort,
    make_outcome,
    metrics,
    perturb,
    predict_cumulative_risk,
    predict_risk_interval,
    with_weights,
)

TREE = SurvivalTree(max_depth=2, random_state=0)
BOOSTING = GradientBoostingSurvivalAnalysis(n_estimators=8, learning_rate=0.5, random_state=0)


def rate(X):
    return 0.015 * np.exp(0.9 * X["marker"] + 0.5 * (X["sex"] == "M")).to_numpy()


def simulate(n, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"marker": rng.uniform(-2, 2, n), "sex": rng.choice(["F", "M"], n)})
    time, end = rng.exponential(1 / rate(X)), rng.uniform(2, 8, n)
    return X, make_outcome(time < end, np.ceil(np.minimum(time, end) * 4) / 4)


def encoded(X):
    return np.column_stack([X["marker"], X["sex"] == "M"])


@pytest.fixture(scope="module")
def cohort():
    return simulate(2000)


@pytest.fixture(scope="module")
def design(cohort):
    return NCCSampler(2, random_state=0).fit(*cohort).design_


@pytest.fixture(scope="module")
def study(cohort, design):
    return design.align(cohort[0])


@pytest.mark.parametrize(
    "estimator",
    [
        RandomSurvivalForest(10, min_samples_leaf=10, random_state=0),
        ExtraSurvivalTrees(10, min_samples_leaf=10, random_state=0),
        TREE,
        BOOSTING,
        ComponentwiseGradientBoostingSurvivalAnalysis(n_estimators=4, learning_rate=1.0),
    ],
    ids=["forest", "extra", "tree", "boosting", "componentwise"],
)
def test_risks_are_the_cohorts(study, estimator):
    model = IPWEstimator(estimator, cv=3).fit(*study)
    new, _ = simulate(2000, seed=1)
    risk, truth = model.predict_cumulative_risk(new, 5), -np.expm1(-5 * rate(new))
    # The study has about 280 events, so this is 2.5 standard errors. Unweighted, the risk triples.
    assert risk.mean() == pytest.approx(truth.mean(), rel=0.15)
    assert np.corrcoef(risk, truth)[0, 1] > 0.7
    assert np.corrcoef(model.predict(new), truth)[0, 1] > 0.5


def test_a_model_of_survival_times_is_turned_round(study):
    X, y = study
    model = IPWEstimator(clone(BOOSTING).set_params(loss="squared"), cv=None).fit(X, y)
    times = model.estimator_.predict(encoded(X))
    assert_array_equal(model.predict(X), -times)
    score = -np.log(times)[:, None]
    expected = IPWCoxRegressor().fit(score, y).predict_cumulative_risk(score, 5)
    assert_allclose(model.predict_cumulative_risk(X, 5), expected)
    assert model.score(X, y) > 0.7


def test_small_leaves_overstate_risk_unless_recalibrated():
    X, y = simulate(4000)
    study = NCCSampler(random_state=0).fit_resample(X, y)
    forest = RandomSurvivalForest(10, max_samples=1.0, random_state=0)
    new, _ = simulate(2000, seed=1)
    truth = -np.expm1(-5 * rate(new)).mean()
    own, scaled = (
        IPWEstimator(forest, cv=cv).fit(*study).predict_cumulative_risk(new, 5).mean()
        for cv in (None, 5)
    )
    assert own > 1.25 * truth
    assert scaled == pytest.approx(truth, rel=0.12)


def test_a_trees_weights_are_repeated_rows_at_any_scale(cohort):
    X, y = cohort[0][:300], cohort[1][:300]
    weight = np.random.default_rng(0).integers(0, 5, 300)
    tree = clone(TREE).set_params(min_samples_leaf=1, min_samples_split=2)
    repeated = clone(tree).fit(encoded(X).repeat(weight, axis=0), y.repeat(weight))
    counted = X[weight > 0]
    for scale in (1, 1e-3):
        model = IPWEstimator(tree, cv=None).fit(X, y, sample_weight=weight * scale)
        assert_allclose(
            model.predict_cumulative_risk(counted, [2, 5], start=1),
            predict_cumulative_risk(repeated, encoded(counted), [2, 5], start=1),
        )


def test_in_sample_recalibration_is_a_weighted_cox_model_on_the_score(study):
    X, y = study
    model = IPWEstimator(BOOSTING, cv=None).fit(X, y)
    score = model.predict(X)[:, None]
    cox = IPWCoxRegressor().fit(score, y)
    assert model.slope_ == pytest.approx(cox.coef_[0])
    assert_allclose(model.predict_cumulative_risk(X, 5), cox.predict_cumulative_risk(score, 5))


def test_out_of_fold_scores_keep_an_overfitted_model_from_extreme_risks(study):
    deep = clone(BOOSTING).set_params(max_depth=8)
    new, _ = simulate(2000, seed=1)
    own, held_out = (
        IPWEstimator(deep, cv=cv).fit(*study).predict_cumulative_risk(new, 5) for cv in (None, 5)
    )
    truth = -np.expm1(-5 * rate(new))
    assert np.mean((held_out - truth) ** 2) < np.mean((own - truth) ** 2) / 2


@pytest.mark.parametrize("estimator", [TREE, BOOSTING], ids=["tree", "boosting"])
def test_curves_start_and_pickling(study, estimator):
    X, y = study
    model = pickle.loads(pickle.dumps(IPWEstimator(estimator, cv=2).fit(X, y)))
    assert model.encoded_names_.tolist() == ["marker", "sex[M]"]
    start = np.array([0.0, 1.0, 2.5])
    risk = model.predict_cumulative_risk(X[:3], 3, start=start)
    curves = model.predict_survival_function(X[:3])
    assert_allclose(risk, [1 - S(s + 3) / S(s) for S, s in zip(curves, start, strict=True)])
    hazard = model.predict_cumulative_hazard_function(X[:3], return_array=True)
    assert_allclose(np.exp(-hazard), [S(model.unique_times_) for S in curves])
    with pytest.raises(ValueError, match="past the end of follow-up"):
        model.predict_cumulative_risk(X, 20)
    with pytest.raises(TypeError, match="Use `perturb`"):
        predict_risk_interval(model, X, 5)


def test_split_follow_up_is_joined_unless_covariates_change(cohort, design, study):
    X, y = cohort
    late = y["time"] > 3
    split = make_outcome(
        np.r_[y["event"] & ~late, y["event"][late]],
        np.r_[y["time"].clip(max=3), y["time"][late]],
        np.r_[np.zeros(len(y)), np.full(late.sum(), 3.0)],
    )
    rows, outcome = design.with_outcome(split, subject=X.index.append(X.index[late])).align(X)
    joined, whole = (IPWEstimator(TREE).fit(*data) for data in ((rows, outcome), study))
    assert_array_equal(joined.predict_cumulative_risk(X, 5), whole.predict_cumulative_risk(X, 5))
    with pytest.raises(ValueError, match="change during follow-up"):
        joined.fit(rows.assign(marker=rows["marker"] + outcome["entry"]), outcome)


def test_a_persons_rows_share_a_fold(study):
    X, y = study
    plain, twice = make_outcome(y["event"], y["time"]), np.arange(len(y)).repeat(2)
    paired = with_weights(plain[twice], y["weight"][twice], subject=twice)
    tree = SurvivalTree(min_samples_leaf=1, min_samples_split=2, random_state=0)
    # With its twin in training, a row would be predicted almost exactly, and the factor be 1.
    assert IPWEstimator(tree).fit(X.iloc[twice], paired).hazard_factor_ < 0.8


def test_a_score_that_ranks_nobody_gives_the_average_risk(study):
    _, y = study
    with pytest.warns(SknccsWarning, match="no better than chance"):
        model = IPWEstimator(BOOSTING, cv=2).fit(np.ones((len(y), 1)), y)
    steps = [
        y["weight"] @ (y["event"] & (y["time"] == t)) / (y["weight"] @ (y["time"] >= t))
        for t in np.unique(y["time"][y["time"] <= 5])
    ]
    assert_allclose(model.predict_cumulative_risk([[1], [7]], 5), -np.expm1(-sum(steps)))


def test_pipeline_search_and_perturbation(cohort, study):
    model = IPWEstimator(TREE, cv=2)
    pipe = make_pipeline(NCCSampler(2, random_state=0), clone(model)).fit(*cohort)
    assert_array_equal(pipe.predict(cohort[0]), model.fit(*study).predict(cohort[0]))
    grid = {"estimator__min_samples_leaf": [10_000, 10]}
    search = GridSearchCV(model, grid, scoring=metrics.make_brier_scorer(5), cv=2).fit(*study)
    assert search.best_params_ == {"estimator__min_samples_leaf": 10}
    result = perturb(
        model, *study, metrics.make_auc_scorer(5), n_resamples=10, random_state=0, progress=False
    )
    assert 0.005 < result.standard_error.iloc[0] < 0.05


def test_a_low_memory_forest_ranks_but_gives_no_risks(study):
    model = IPWEstimator(RandomSurvivalForest(3, low_memory=True, random_state=0)).fit(*study)
    assert model.score(*study) > 0.6
    with pytest.raises(TypeError, match="no absolute risks"):
        predict_cumulative_risk(model, study[0], 5)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (IPWEstimator(CoxPHSurvivalAnalysis()), TypeError, "takes no `sample_weight`"),
        (IPWEstimator(NaiveSurvivalSVM()), TypeError, "takes no `sample_weight`"),
        (IPWEstimator(make_pipeline(TREE)), TypeError, "around `IPWEstimator"),
        (IPWEstimator(IPWCoxRegressor()), TypeError, "without a wrapper"),
        (IPWEstimator(SurvivalTree), TypeError, "must be a model"),
        (IPWEstimator(TREE, cv=1), ValueError, "`cv` must be"),
        (IPWEstimator(TREE, cv=1000), ValueError, "too few"),
    ],
)
def test_bad_parameters(study, model, error, message):
    with pytest.raises(error, match=message):
        model.fit(*study)


def test_outcomes_that_these_models_cannot_handle(cohort):
    X, y = cohort
    delayed = make_outcome(y["event"], y["time"] + 50, np.linspace(40, 50, len(y)))
    with pytest.raises(ValueError, match="delayed entry"):
        IPWEstimator(TREE).fit(X, full_cohort(delayed))
    causes = make_outcome(y["event"] * (1 + np.arange(len(y)) % 2), y["time"])
    with pytest.raises(ValueError, match=r"the causes \[1, 2\]"):
        IPWEstimator(TREE).fit(X, full_cohort(causes))
    componentwise = IPWEstimator(ComponentwiseGradientBoostingSurvivalAnalysis())
    with pytest.raises(ValueError, match="repeated rows"):
        componentwise.fit(X, with_weights(y, np.where(y["event"], 1, 100)))


@pytest.mark.parametrize(
    "estimator", [SurvivalTree(max_depth=2), BOOSTING], ids=["tree", "boosting"]
)
def test_a_lag_is_a_later_origin(cohort, design, estimator):
    X, y = design.with_lag(2).align(cohort[0])
    shifted = with_weights(make_outcome(y["event"], y["time"] - 2), y["weight"])
    expected = IPWEstimator(estimator, cv=2).fit(X, shifted).predict_cumulative_risk(X, 3)
    model = IPWEstimator(estimator, cv=2).fit(X, y)
    assert_allclose(model.predict_cumulative_risk(X, 3, start=2), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="`start` is required"):
        model.predict_cumulative_risk(X, 3)
    with pytest.raises(ValueError, match="nobody in the training data was at risk"):
        model.predict_cumulative_risk(X, 3, start=0)
