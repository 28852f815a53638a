"""Weights and fits against multipleNCC and NCCIPW."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sknccs import IPWCoxRegressor, NCCDesign, make_outcome
from tests.design.twins import small_study

COVARIATES = ["sex", "bmi", "sbp", "former", "current"]


@pytest.fixture(scope="module")
def norway(shared_reference):
    table = pd.read_csv(shared_reference / "norway.csv", index_col="id")
    y = make_outcome(table["cause"], table["exit"], table["entry"])
    with small_study():
        design = NCCDesign.from_indicator(
            table,
            y,
            table["sampled"],
            n_controls=1,
            cases=table["case"],
            match="sex",
            caliper={"bmi": 2},
        )
    return table, design, json.loads((shared_reference / "norway.json").read_text())


def fit_cause(table, design, cause):
    with small_study():
        y = make_outcome(table["cause"] == cause, table["exit"], table["entry"])
        X, y = design.with_outcome(y).align(table[COVARIATES])
    return IPWCoxRegressor(variance="robust").fit(X, y)


def test_norway_probabilities(norway):
    table, design, _ = norway
    assert_allclose(design.inclusion_probability, table["p_design"], rtol=0, atol=1e-10)
    assert_allclose(design.reweight("glm").inclusion_probability, table["p_glm"], rtol=0, atol=1e-6)


@pytest.mark.parametrize("cause", [2, 4])
def test_norway_fits(norway, cause):
    table, design, answers = norway
    model, expected = fit_cause(table, design, cause), answers[f"cause{cause}"]["p_design"]
    assert_allclose(model.coef_, list(expected["coef"].values()), rtol=1e-6)
    assert_allclose(model.standard_errors_, list(expected["robust_se"].values()), rtol=1e-6)
    person = pd.DataFrame([[1, 25, 140, 0, 1]], columns=COVARIATES)
    risk = model.predict_cumulative_risk(person, 20, start=45)
    assert_allclose(risk, expected["risk_45_to_65"], rtol=1e-6)

    smooth, expected = (
        fit_cause(table, design.reweight("gam"), cause),
        answers[f"cause{cause}"]["p_gam"],
    )
    gap = smooth.coef_ - list(expected["coef"].values())
    assert (np.abs(gap) < 0.25 * np.array(list(expected["robust_se"].values()))).all()


@pytest.mark.parametrize("events", ["horvitz-thompson", "case-fraction", "samuelsen"])
def test_a_subset_of_the_events(shared_reference, events):
    table = pd.read_csv(shared_reference / "subset_of_events.csv", index_col="id")
    design = NCCDesign.from_indicator(
        table,
        make_outcome(table["status"], table["time"]),
        (table["case"] + table["control"]) > 0,
        n_controls=3,
        cases=table["case"],
        match="Mvar1",
        caliper={"Mvar2": 1},
    ).reweight(events=events)
    weights = design.weights.reindex(table.index, fill_value=0)
    assert_allclose(weights, table["w_" + events.replace("-", "_")], rtol=1e-9, atol=0)
    expected = json.loads((shared_reference / "subset_of_events.json").read_text())[events]
    model = IPWCoxRegressor().fit(*design.align(table[["marker1", "marker2"]]))
    assert_allclose(model.coef_, list(expected["cox"]["coef"].values()), rtol=1e-6)
