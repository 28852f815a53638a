"""The bias of a weighted fit whose risk sets hold few sampled controls."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sknccs
from sknccs import DesignWarning, IPWCoxRegressor, LangholzBorgan, NCCSampler

RNG = np.random.default_rng(0)
COHORT = pd.DataFrame({"x": RNG.normal(size=15_000), "practice": RNG.integers(150, size=15_000)})
COHORT["age"] = RNG.uniform(0, 2, 15_000)
ENTRY = RNG.uniform(0, 2, 15_000)
TIME = ENTRY + RNG.exponential(300 * np.exp(-0.5 * COHORT["x"] - 0.7 * COHORT["age"] + 0.9))
Y = sknccs.make_outcome(TIME < 12, np.minimum(TIME, 12), ENTRY)
X, Y_NCC = NCCSampler(2, random_state=0).fit_resample(COHORT, Y)


def test_the_bias_is_that_of_a_loop_over_the_events():
    with pytest.warns(DesignWarning, match="coefficient of 'x' is too high.*Merge the strata"):
        model = IPWCoxRegressor(strata="practice", formula="x").fit(X, Y_NCC)
    x, practice, w = X["x"].to_numpy(), X["practice"].to_numpy(), Y_NCC["weight"]
    risk, bias, information = np.exp(model.coef_[0] * x), 0, 0
    for i in np.flatnonzero(Y_NCC["event"]):
        t = Y_NCC["time"][i]
        at = (practice == practice[i]) & (Y_NCC["entry"] < t) & (Y_NCC["time"] >= t)
        share = (w * risk)[at] / (w * risk)[at].sum()
        deviation = x[at] - share @ x[at]
        bias += ((1 - 1 / w[at]) * share**2) @ deviation
        information += share @ deviation**2
    assert_allclose(model._hazard.bias, [bias / information, 0])


def test_few_strata_and_a_full_cohort_do_not_warn():
    fits = [(X.assign(practice=X["practice"] % 5), Y_NCC), (COHORT, sknccs.full_cohort(Y))]
    for table, y in fits:
        model = IPWCoxRegressor(strata="practice").fit(table, y)
        assert abs(model._hazard.bias[0]) < 0.1 * model.standard_errors_[0]


def test_a_scan_notes_the_markers_that_are_biased():
    markers = X[["x"]].assign(noise=np.random.default_rng(1).normal(size=len(X)))
    model = IPWCoxRegressor(strata="practice")
    notes = sknccs.scan_markers(model, X[["practice"]], markers, Y_NCC)["note"]
    assert notes.str.contains("too few sampled controls").tolist() == [True, False]


@pytest.mark.filterwarnings("ignore:.*(sets|never be sampled)")
def test_the_conditional_fit_warns_only_of_what_it_takes_from_a_weighted_one():
    sampler = NCCSampler(match="practice", caliper={"age": 1}, random_state=0)
    X, y = sampler.fit_resample(COHORT, Y)
    LangholzBorgan(caliper="conditional").fit(X, y)
    with pytest.warns(DesignWarning, match="biased for 'age', because"):
        LangholzBorgan().fit(X, y)
