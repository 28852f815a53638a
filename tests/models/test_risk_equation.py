"""A shared equation gives the model's risks, and holds nobody's data."""

import json
import pickle
import struct

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sknccs
from sknccs import ExtrapolationWarning, IPWCoxRegressor, RiskEquation, make_outcome


def simulate(n=400, delayed=False):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "year": rng.uniform(1990, 2010, n),
            "smoking": pd.Categorical.from_codes(np.arange(n) % 3, ["never", "former", "current"]),
            "band": pd.cut(rng.random(n), [0, 0.5, 1]),
            "treated": rng.choice(["yes", "no"], n),
            "sex": rng.choice(["F", "M"], n),
            "site": rng.integers(2, size=n),
        }
    )
    entry = rng.uniform(40, 60, n) if delayed else None
    time = rng.uniform(0, 12, n) + (entry if delayed else 0)
    if not delayed:
        time[:20] = 0
    return X, make_outcome(rng.random(n) < 0.5, time, entry), rng.uniform(1, 4, n)


@pytest.fixture(scope="module")
def fitted():
    X, y, w = simulate()
    return IPWCoxRegressor(strata=["sex", "site"]).fit(X, y, w), X


def test_equals_the_model_after_any_round_trip(fitted):
    model, X = fitted
    equation = model.to_risk_equation([10, 2, 5])
    copies = RiskEquation.from_json(equation.to_json()), pickle.loads(pickle.dumps(equation))
    for copy in (equation, *copies):
        for times, start in (([2, 10], None), (5, 5), (5, np.arange(len(X)) % 2 * 5)):
            risk = sknccs.predict_cumulative_risk(copy, X.iloc[:, ::-1], times, start=start)
            assert_allclose(risk, model.predict_cumulative_risk(X, times, start=start))


def test_the_json_can_be_used_without_this_package():
    X, y, w = simulate()
    X = X[["year", "site"]].to_numpy()
    model = IPWCoxRegressor().fit(X, y, w)
    equation = model.to_risk_equation(10)
    document = json.loads(equation.to_json())
    terms = pd.DataFrame(document["terms"])
    factor = np.exp((X - terms.center.to_numpy()) @ terms.coefficient.to_numpy())
    risk = 1 - np.exp(-factor * document["strata"][0]["cumulative_hazard"][-1])
    assert_allclose(risk, model.predict_cumulative_risk(X, 10))
    assert_allclose(risk, equation.predict_cumulative_risk(X, 10))


def test_interpolation_on_the_scale_of_age():
    X, y, w = simulate(delayed=True)
    model = IPWCoxRegressor().fit(X, y, w)
    equation = model.to_risk_equation([45, 55, 65], interpolate=True)
    first, second = (1 - model.predict_cumulative_risk(X, 10, start=age) for age in (45, 55))
    risk = equation.predict_cumulative_risk(X, 10, start=52)
    assert_allclose(risk, 1 - first**0.3 * second**0.7)
    with pytest.raises(ValueError, match="`start` is required"):
        equation.predict_cumulative_risk(X, 10)
    with pytest.raises(ValueError, match="tabulated from 45 to 65"):
        equation.predict_cumulative_risk(X.head(2), 10, start=[50, 56])
    with pytest.raises(ValueError, match="follow-up only from"):
        model.to_risk_equation([30, 50])
    with pytest.raises(ValueError, match="must span some time"):
        model.to_risk_equation(50)


def test_holds_no_design_and_nothing_of_any_person():
    sizes = []
    for n in (400, 4000):
        X, y, w = simulate(n, delayed=True)
        model = IPWCoxRegressor(strata="sex").fit(X, sknccs.with_weights(y, w))
        equation = model.to_risk_equation([45, 55, 65])
        stored = pickle.dumps(equation)
        private = np.r_[y["time"], y["entry"], X.year, w, model._hazard.baseline.shift]
        assert not any(struct.pack(order, v) in stored for v in private for order in ("<d", ">d"))
        assert b"sknccs.design" in pickle.dumps(model)
        assert b"sknccs.design" not in stored
        sizes.append(len(stored))
    assert sizes[0] == sizes[1]


def test_refuses_what_it_does_not_know(fitted):
    model, X = fitted
    equation = model.to_risk_equation([5, 10])
    with pytest.raises(ValueError, match=r"not at 7.*interpolate=True"):
        equation.predict_cumulative_risk(X, 7)
    with pytest.raises(ValueError, match="stratum not seen"):
        equation.predict_cumulative_risk(X.assign(site=5), 5)
    with pytest.raises(ValueError, match="follow-up only from 0 to"):
        model.to_risk_equation(20)


def test_remembers_that_a_stratum_ended_early():
    X, y, w = simulate()
    y["time"][X.sex == "M"] /= 2
    equation = IPWCoxRegressor(strata="sex").fit(X, y, w).to_risk_equation([5, 10])
    assert_array_equal(equation.predict_cumulative_risk(X, 5) > 0, True)
    with pytest.warns(ExtrapolationWarning, match="their stratum's follow-up"):
        equation.predict_cumulative_risk(X, 10)


def test_refuses_other_text(fitted):
    text = fitted[0].to_risk_equation([5, 10]).to_json()
    document = json.loads(text)
    for bad, message in [
        (text[:200], "not complete JSON"),
        ("[1]", "not a risk equation"),
        (json.dumps(document | {"version": 4}), "Upgrade"),
        (json.dumps(document | {"times": [0, 5]}), "damaged"),
        (json.dumps(document | {"times": [0, 10, 5]}), "damaged"),
        (json.dumps(document | {"terms": document["terms"][::-1]}), "damaged"),
    ]:
        with pytest.raises(ValueError, match=message):
            RiskEquation.from_json(bad)
