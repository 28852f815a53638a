"""Replicates that update a Cox model from its influence values, against those that refit it."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sknccs
from sknccs import IPWCoxRegressor, incremental_value
from sknccs.datasets import make_zhou_cohort
from sknccs.evaluation import _replicators
from sknccs.evaluation._candidates import Candidate, chooses_by_outcome
from sknccs.evaluation._out_of_fold import cross_fit
from sknccs.outcome._api import read_folds, read_outcome

large = partial(IPWCoxRegressor, variance="large-sample")


@pytest.fixture(scope="module")
def competing_study(cohort):
    X, y = cohort
    cause = np.where(y["event"], 1, 2 * (np.arange(len(y)) % 4 == 0))
    y = sknccs.make_outcome(cause, y["time"])
    return sknccs.NCCSampler(2, cause=1, random_state=0).fit_resample(X, y)


def disagreement(monkeypatch, model, X, y, share):
    """How far the fast replicate is from the refitted one, relative to how far both moved.

    The weights move this share of the way to a perturbed replicate's.
    """
    outcome, (folds,) = read_outcome(y), read_folds(2, X, y)
    options = {"keep_fits": True, "find_errors": False, "n_jobs": None, "progress": False}
    fitted = cross_fit({0: Candidate(model, X)}, y, np.array([1.0]), [folds], **options)[0]
    original = fitted.predictions[0][0]
    change = outcome.replicate(np.random.default_rng(0)).weight - outcome.weight
    moved = replace(outcome, weight=outcome.weight + share * change)
    with monkeypatch.context() as patch:
        patch.delattr(_replicators, "_Refitted")
        fast = _replicators.make_replicator(fitted, 0, outcome)(moved, 0)
    monkeypatch.setattr(_replicators, "is_reweightable", lambda _: False)
    slow = _replicators.make_replicator(fitted, 0, outcome)(moved, 0)

    def distance(first, second):
        # Scores are compared within folds, where a constant does not matter.
        spread = sum((first.score - second.score)[test].std() for _, test in folds)
        return np.array([np.linalg.norm(first.risk - second.risk), spread])

    return (distance(fast, slow) / distance(slow, original)).max()


@pytest.mark.parametrize(
    ("data", "model", "tolerance"),
    [
        ("study", large(alpha=5, ties="efron"), 0.01),
        ("study", make_pipeline(sknccs.IPWTransformer(StandardScaler()), large()), 0.01),
        ("aged_study", large(formula="z + b", strata="group"), 0.01),
        ("split_study", large(), 0.01),
        # The update takes the causes' hazards as proportional within a few periods.
        ("competing_study", sknccs.CompetingRisks(large()), 0.1),
    ],
)
def test_the_update_is_right_to_first_order(request, monkeypatch, data, model, tolerance):
    X, y = request.getfixturevalue(data)
    X = X.assign(group=np.arange(len(X)) % 2) if data == "aged_study" else X
    assert disagreement(monkeypatch, model, X, y, 0.002) < tolerance


def test_both_kinds_of_replicate_get_the_allowance_for_a_small_study(study, monkeypatch):
    """With the weights unchanged, only that allowance moves the predictions."""
    assert disagreement(monkeypatch, IPWCoxRegressor(), *study, 0) < 1e-6


def test_the_reports_errors_agree_with_refitting(monkeypatch):
    X, y = sknccs.NCCSampler(2, random_state=0).fit_resample(*make_zhou_cohort(random_state=0))
    options = {"time": 1, "cv": 2, "n_resamples": 15, "random_state": 0}
    fast = incremental_value(["z"], ["z", "b"], X, y, **options).to_frame()
    monkeypatch.setattr(_replicators, "is_reweightable", lambda _: False)
    slow = incremental_value(["z"], ["z", "b"], X, y, **options).to_frame()
    # The other measures count people across a limit, and need more replicates to agree.
    smooth = ["c_index", "auc", "brier_score", "calibration_slope", "idi"]
    assert_allclose(fast.filter(like="_se").loc[smooth], slow.filter(like="_se").loc[smooth], 0.1)


def test_replicates_that_are_only_linear_keep_the_errors(study, monkeypatch):
    options = {"time": 1, "cv": 2, "n_resamples": 200, "random_state": 0}
    quick = incremental_value(["z"], ["z", "b"], *study, **options).to_frame()
    monkeypatch.setattr(_replicators, "_ONE_IN", 1)
    full = incremental_value(["z"], ["z", "b"], *study, **options).to_frame()
    # Each has a Monte Carlo error of 5%, from different draws.
    ratio = (quick / full).filter(like="_se").loc[["c_index", "auc", "brier_score", "idi"]]
    assert_allclose(ratio.stack().dropna(), 1, atol=0.25)


class CoxScore(TransformerMixin, BaseEstimator):
    """A user's step that learns from the outcome, and declares nothing."""

    def fit(self, X, y=None):
        self.model_ = IPWCoxRegressor().fit(X, y)
        return self

    def transform(self, X):
        return self.model_.predict(X)[:, None]


@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(SelectFromModel(IPWCoxRegressor()), IPWCoxRegressor()),
        make_pipeline(StandardScaler(), make_pipeline(CoxScore(), IPWCoxRegressor())),
        sknccs.CompetingRisks(make_pipeline(CoxScore(), IPWCoxRegressor())),
        GridSearchCV(IPWCoxRegressor(), {"alpha": [0, 1]}),
    ],
)
def test_models_that_choose_by_the_outcome_are_recognised(competing_study, study, model):
    X, y = competing_study if isinstance(model, sknccs.CompetingRisks) else study
    assert chooses_by_outcome(model.fit(X, y), X, y)


def test_two_formulas(study):
    X, y = study
    report = incremental_value("z", "z + spline(b)", X, y, time=1, cv=2, n_resamples=0)
    joint = IPWCoxRegressor(formula="z + spline(b)").fit(X, y).test_terms().loc["spline(b)"]
    assert_allclose(report.wald_test, joint)
    assert "no single hazard ratio" in repr(report)
    assert "Hazard ratio" not in repr(report)


@pytest.mark.filterwarnings("ignore:.*handful of people")
def test_a_risk_that_rounds_to_one_fails_nothing(study):
    X, y = study
    X = X.assign(b=np.where(y["time"] == y["time"][y["event"]].min(), 25, X["b"]))
    for extended in (IPWCoxRegressor(), IPWCoxRegressor(alpha=0.01, l1_ratio=0.5)):
        assert extended.fit(X, y).predict_cumulative_risk(X, 1).max() == 1
        options = {"time": 1, "cv": None, "n_resamples": 3, "random_state": 0}
        report = incremental_value(["z"], extended, X, y, **options)
        assert not report.n_failed
        assert report.to_frame().extended_se["calibration_slope"] > 0


def test_the_seed_reaches_a_shuffling_cv(study):
    cv, options = sknccs.DesignKFold(2, shuffle=True), {"time": 1, "n_resamples": 0}
    first, again, other = (
        incremental_value(["z"], ["z", "b"], *study, cv=cv, random_state=seed, **options).to_frame()
        for seed in (0, 0, 1)
    )
    assert first.equals(again)
    assert not first.equals(other)
    assert cv.random_state is None
