"""The weighted Cox model against the stored answers of R's survival package."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sknccs
from sknccs import IPWCoxRegressor, make_outcome

STORED = json.loads((Path(__file__).parents[1] / "reference" / "coxph.json").read_text())
COLUMNS = ["kappa", "lambda", "year", "male"]


def name(answer):
    flags = [k for k in ("weighted", "stratified", "delayed", "clustered") if answer[k]]
    return "-".join([answer["ties"], *flags])


@pytest.fixture(scope="module", params=STORED["fits"], ids=name)
def fitted(request):
    answer, data = request.param, pd.DataFrame(STORED["data"])
    if answer["delayed"]:
        y = make_outcome(data.event, data.age + data.time, data.age)
    else:
        y = make_outcome(data.event, data.time)
    weight = data.weight if answer["weighted"] else np.ones(len(data))
    strata = "male" if answer["stratified"] else None
    model = IPWCoxRegressor(ties=answer["ties"], strata=strata, variance="robust")
    if answer["clustered"]:
        return model.fit(data[COLUMNS], sknccs.with_weights(y, weight, subject=data.person)), answer
    return model.fit(data[COLUMNS], y, sample_weight=weight), answer


def test_coefficients_and_robust_covariance(fitted):
    model, answer = fitted
    p = len(answer["coef"])
    assert list(answer["coef"]) == COLUMNS[:p]
    assert_allclose(model.coef_[:p], list(answer["coef"].values()), rtol=1e-7)
    assert_allclose(model.covariance_[:p, :p], answer["covariance"], rtol=1e-6)
    assert np.isnan(model.coef_[p:]).all()
    assert np.isnan(model.standard_errors_[p:]).all()


def test_baseline(fitted):
    model, answer = fitted
    for male, stored in pd.DataFrame(answer["baseline"]).groupby("male"):
        row = pd.DataFrame([[0, 0, 0, male]], columns=COLUMNS)
        curve = model.predict_cumulative_hazard_function(row)[0]
        assert_allclose(curve(stored.time.to_numpy()), stored.hazard, rtol=1e-6)


def test_risks(fitted):
    model, answer = fitted
    new = pd.DataFrame(STORED["new"])
    risk = model.predict_cumulative_risk(new, answer["times"], start=answer["start"])
    assert_allclose(risk, answer["risk"], rtol=1e-6)
