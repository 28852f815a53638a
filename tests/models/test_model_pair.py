"""A pair fits what its two models would fit alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.svm import FastSurvivalSVM

import sknccs
from sknccs import IPWCoxRegressor, ModelPair
from sknccs.datasets import make_zhou_cohort


@pytest.fixture(scope="module")
def cohort():
    X, y = make_zhou_cohort(600, random_state=0)[:2]
    return X.iloc[:, :2], y


def make_pair():
    # Neither pipeline keeps the index, on which a sampler leaves its design.
    base = make_pipeline(make_column_transformer(("passthrough", [0])), IPWCoxRegressor())
    return ModelPair(base, make_pipeline(StandardScaler(), IPWCoxRegressor()))


def test_predicts_as_the_extended_model(cohort):
    X, y = cohort
    w = 1 + np.arange(len(y)) % 4
    pair, alone = make_pair().fit(X, y, w), IPWCoxRegressor().fit(X, y, w)
    assert not hasattr(pair.extended[-1], "coef_")
    assert_allclose(pair.base_[-1].coef_, IPWCoxRegressor().fit(X.iloc[:, :1], y, w).coef_)
    assert pair.score(X, y, w) == pytest.approx(alone.score(X, y, w))
    for method in ("predict_cumulative_risk", "predict_risk_interval"):
        assert_allclose(*(getattr(m, method)(X, [0.5, 1], start=0.2) for m in (pair, alone)))
    for method in ("predict_survival_function", "predict_cumulative_hazard_function"):
        assert_allclose(*(getattr(m, method)(X, return_array=True) for m in (pair, alone)))


def test_after_a_sampler(cohort):
    X, y = cohort
    pipeline = make_pipeline(sknccs.NCCSampler(n_controls=1, random_state=0), make_pair()).fit(X, y)
    sample, y_sample = pipeline[0].design_.align(X)
    assert len(sample) < len(X)
    expected = make_pair().fit(sample, y_sample)
    assert_allclose(pipeline[-1].base_[-1].coef_, expected.base_[-1].coef_)
    assert_allclose(pipeline.predict_cumulative_risk(X, 1), expected.predict_cumulative_risk(X, 1))


def test_offers_only_what_the_extended_model_can_do():
    assert not hasattr(ModelPair(None, CoxPHSurvivalAnalysis()), "predict_risk_interval")
    assert hasattr(ModelPair(None, CoxPHSurvivalAnalysis()), "predict_survival_function")
    assert not hasattr(ModelPair(None, FastSurvivalSVM()), "predict_survival_function")


def test_a_list_of_columns_is_not_a_model(cohort):
    with pytest.raises(TypeError, match="`base` must be an estimator"):
        ModelPair(["age"], IPWCoxRegressor()).fit(*cohort)
