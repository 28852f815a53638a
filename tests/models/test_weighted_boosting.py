"""Boosting with the weights in its risk sets, against scikit-survival on repeated rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sksurv.ensemble import GradientBoostingSurvivalAnalysis

from sknccs import IPWEstimator, make_outcome, with_weights
from sknccs.models._wrapped.boosting import fit_boosting, likelihood_of_scores
from sknccs.models._wrapped.ipw_estimator import Bend

RNG = np.random.default_rng(0)
X = RNG.normal(size=(240, 2))
ONSET = np.ceil(RNG.exponential(20 / np.exp(X[:, 0])))
Y = make_outcome(ONSET <= 12, np.minimum(ONSET, 12))
COUNTS = np.where(Y["event"], 1, RNG.integers(2, 6, 240))
MODEL = GradientBoostingSurvivalAnalysis(
    n_estimators=15, learning_rate=0.8, max_depth=1, random_state=0
)


def test_weights_are_repeated_rows():
    repeated = clone(MODEL).fit(X.repeat(COUNTS, axis=0), Y.repeat(COUNTS))
    fitted = IPWEstimator(MODEL, cv=None).fit(X, with_weights(Y, COUNTS)).estimator_
    assert_allclose(fitted.predict(X), repeated.predict(X), atol=1e-10)
    assert_allclose(fitted.train_score_, repeated.train_score_)
    assert_allclose(fitted.feature_importances_, repeated.feature_importances_)
    assert_allclose(list(fitted.staged_predict(X)), list(repeated.staged_predict(X)), atol=1e-10)
    assert fitted.get_params() == MODEL.get_params()
    assert fitted.n_estimators_ == 15


@pytest.mark.parametrize(
    "options", [{"max_features": 1, "max_depth": 3}, {"n_estimators": 200, "n_iter_no_change": 3}]
)
def test_unit_weights_give_scikit_survivals_model(options):
    model = clone(MODEL).set_params(**options)
    own, theirs = fit_boosting(clone(model), X, Y, np.ones(240)), model.fit(X, Y)
    assert own.n_estimators_ == theirs.n_estimators_ < 200
    assert_allclose(own.predict(X), theirs.predict(X), atol=1e-10)
    if model.n_iter_no_change is None:
        curves = [m.predict_survival_function(X, return_array=True) for m in (own, theirs)]
        assert_allclose(*curves, atol=1e-10)


def test_dropout_and_subsampling():
    weight = COUNTS.astype(float)
    likelihood = likelihood_of_scores(Y, weight)
    dropout = fit_boosting(clone(MODEL).set_params(dropout_rate=0.2), X, Y, weight)
    assert -likelihood(dropout.predict(X)).value == pytest.approx(dropout.train_score_[-1])
    plain = fit_boosting(clone(MODEL), X, Y, weight)
    assert plain.train_score_[-1] < dropout.train_score_[-1] < -likelihood(np.zeros(240)).value
    bagged = fit_boosting(clone(MODEL).set_params(subsample=0.5), X, Y, weight)
    assert bagged.oob_improvement_.shape == (15,)
    assert bagged.oob_improvement_[:5].sum() > 0
    assert np.corrcoef(bagged.predict(X), plain.predict(X))[0, 1] > 0.8


@pytest.mark.parametrize(("top", "factor"), [(1.0, 1.0), (0.5, 0.5), (-1.0, 0.1)])
def test_the_top_of_a_score_gets_its_own_slope_and_keeps_its_order(top, factor):
    rng = np.random.default_rng(1)
    score = rng.normal(size=30_000)
    onset = rng.exponential(10 / np.exp(Bend(1.2, top)(score)))
    y = make_outcome(onset < 1, np.minimum(onset, 1))
    bend = Bend.fit(score, y, with_weights(y, np.ones(len(y))))
    assert bend.factor == pytest.approx(factor, abs=0.15)
    assert (np.diff(bend(np.sort(score))) > 0).all()
