"""The weighted Cox model on sampled studies."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sknccs
from sknccs import IPWCoxRegressor
from sknccs.datasets import make_zhou_cohort


@pytest.fixture(scope="module")
def study():
    X, y = make_zhou_cohort(2000, random_state=0)
    X = X.iloc[:, :2].assign(high=X.iloc[:, 0] > 0).rename(index="id{}".format)
    return X, y, sknccs.NCCSampler(match="high", random_state=0).fit(X, y).design_


def test_the_weights_travel_in_y(study):
    cohort, _, design = study
    X, y = design.align(cohort)
    plain = sknccs.make_outcome(y["event"], y["time"])
    extra = 1 + np.arange(len(y)) % 2
    robust = IPWCoxRegressor(variance="robust").fit(X, y, extra)
    expected = IPWCoxRegressor(variance="robust").fit(X, plain, y["weight"] * extra)
    assert_allclose(robust.summary(), expected.summary())
    assert_allclose(robust.predict_risk_interval(X, 1), expected.predict_risk_interval(X, 1))


def test_design_variance_credits_the_matching(study):
    cohort, _, design = study
    X, y = design.align(cohort)
    model = pickle.loads(pickle.dumps(IPWCoxRegressor(variance="large-sample").fit(X, y)))
    robust = IPWCoxRegressor(variance="robust").fit(X, y)
    assert_allclose(model.coef_, robust.coef_)
    assert model.standard_errors_[2] < robust.standard_errors_[2]
    narrow, wide = (m.predict_risk_interval(X, 1) for m in (model, robust))
    assert (narrow.upper - narrow.lower).mean() < (wide.upper - wide.lower).mean()


def test_a_pipeline_that_samples(study):
    cohort, y, design = study
    sampler = sknccs.NCCSampler(match="high", random_state=0)
    pipeline = make_pipeline(sampler, StandardScaler(), IPWCoxRegressor())
    with pytest.raises(ValueError, match="set_output"):
        pipeline.fit(cohort, y)
    pipeline.set_output(transform="pandas").fit(cohort, y)
    expected = IPWCoxRegressor().fit(*design.align(cohort))
    assert_allclose(pipeline[-1].summary().p_value, expected.summary().p_value, rtol=1e-6)
    assert_allclose(*(m.predict_cumulative_risk(cohort, 1) for m in (pipeline, expected)))


def test_rows_that_do_not_pair_up(study):
    cohort, _, design = study
    X, y = design.align(cohort)
    model = IPWCoxRegressor().fit(X, y)
    for method in (model.score, model.fit):
        with pytest.raises(ValueError, match=r"2,000 rows.*design\.align"):
            method(cohort, y)
        with pytest.raises(ValueError, match="in another order"):
            method(X[::-1], y)


def test_predictions_need_no_array_of_people_by_event_times():
    rng = np.random.default_rng(0)
    y = sknccs.make_outcome(np.ones(1000), rng.uniform(0, 10, 1000))
    model = IPWCoxRegressor().fit(rng.normal(size=(1000, 2)), sknccs.full_cohort(y))
    X, start = rng.normal(size=(50_000, 2)), rng.uniform(0, 4, 50_000)
    tracemalloc.start()
    try:
        model.predict_risk_interval(X, [1, 5], start=start)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.05 * len(X) * 1000 * 8
