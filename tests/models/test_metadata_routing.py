"""The wrappers route metadata as scikit-learn's meta-estimators do."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.model_selection import KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import GradientBoostingSurvivalAnalysis
from sksurv.tree import SurvivalTree

from sknccs import (
    IPWCoxRegressor,
    IPWEstimator,
    IPWTransformer,
    ModelPair,
    full_cohort,
    make_outcome,
)

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 2))
ONSET = RNG.exponential(10 / np.exp(X[:, 0]))
Y = full_cohort(make_outcome(ONSET < 10, np.minimum(ONSET, 10)))
W, V = RNG.uniform(1, 3, (2, 300))
FOLD = [next(KFold(2).split(X))]
TRAIN, TEST = FOLD[0]


@pytest.fixture(autouse=True)
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def cox(request):
    return (
        IPWCoxRegressor()
        .set_fit_request(sample_weight=request)
        .set_score_request(sample_weight=request)
    )


def validated(model, **params):
    result = cross_validate(
        model, X, Y, cv=FOLD, params=params, return_estimator=True, error_score="raise"
    )
    return result["estimator"][0], result["test_score"][0]


def direct(weight):
    return IPWCoxRegressor().fit(X[TRAIN], Y[TRAIN], None if weight is None else weight[TRAIN])


def test_each_model_of_a_pair_gets_what_it_requests():
    base = make_pipeline(
        StandardScaler(with_std=False).set_fit_request(sample_weight=False), cox("v")
    )
    pair, score = validated(ModelPair(base, cox(True)), sample_weight=W, v=V)
    assert_allclose(pair.base_[-1].coef_, direct(V).coef_)
    assert_allclose(pair.extended_.coef_, direct(W).coef_)
    assert score == direct(W).score(X[TEST], Y[TEST], W[TEST])
    pair, score = validated(ModelPair(cox(False), cox("v")), v=V)
    assert_allclose(pair.base_.coef_, direct(None).coef_)
    assert score == direct(V).score(X[TEST], Y[TEST], V[TEST])


@pytest.mark.parametrize("name", ["sample_weight", "v"])
def test_the_pairs_own_request_serves_both_models(name):
    pair = ModelPair(IPWCoxRegressor(), IPWCoxRegressor())
    pair.set_fit_request(sample_weight=name).set_score_request(sample_weight=name)
    for fitted in (validated(pair, **{name: W})[0], pair.fit(X[TRAIN], Y[TRAIN], W[TRAIN])):
        assert_allclose([fitted.base_.coef_, fitted.extended_.coef_], [direct(W).coef_] * 2)


def test_metadata_that_nobody_requests_is_refused():
    pair = ModelPair(IPWCoxRegressor(), cox(True))
    with pytest.raises(UnsetMetadataPassedError, match="set_fit_request"):
        validated(pair, sample_weight=W)
    with pytest.raises(TypeError, match="not routed"):
        pair.fit(X, Y, other=W)
    with (
        sklearn.config_context(enable_metadata_routing=False),
        pytest.raises(ValueError, match="enable_metadata_routing"),
    ):
        pair.fit(X, Y, other=W)


@pytest.mark.parametrize("inside", [False, True], ids=["on the wrapper", "on the transformer"])
def test_a_transformer_gets_requested_weights(inside):
    wrapper = IPWTransformer(StandardScaler())
    (wrapper.transformer if inside else wrapper).set_fit_request(sample_weight=True)
    pipeline, _ = validated(make_pipeline(wrapper, cox(True)), sample_weight=W)
    assert_allclose(pipeline[0].transformer_.mean_, np.average(X[TRAIN], 0, W[TRAIN]))


class LabelledTree(SurvivalTree):
    def fit(self, X, y, sample_weight=None, tag=None):
        self.tag_ = tag
        return super().fit(X, y, sample_weight)


def test_a_wrapped_model_gets_its_rows_of_other_metadata():
    tree = LabelledTree(max_depth=1).set_fit_request(tag=True)
    model = IPWEstimator(tree, cv=2).fit(X, Y, sample_weight=W * (V > 2), tag=V)
    assert_array_equal(model.estimator_.tag_, V[V > 2])
    booster = GradientBoostingSurvivalAnalysis().set_fit_request(monitor=True)
    model = IPWEstimator(booster, cv=None).fit(X, Y, W, monitor=lambda stage, *_: stage == 2)
    assert model.estimator_.n_estimators_ == len(model.estimator_.estimators_) == 3
