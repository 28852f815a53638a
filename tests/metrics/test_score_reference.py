"""`compare_models` against the answers of riskRegression that tests/reference/score.R stored."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sksurv.datasets import load_flchain

from sknccs import full_cohort, make_outcome
from sknccs.evaluation import compare_models

ANSWERS = json.loads((Path(__file__).parents[1] / "reference" / "score.json").read_text())
TIMES = np.array([1826, 3652, 4700])


@pytest.mark.parametrize(("outcome", "rate"), [("any", 4e-5), ("competing", 1e-5)])
def test_agrees_with_score(outcome, rate):
    d, y = load_flchain()
    d, y = d[y["futime"] > 0].reset_index(drop=True), y[y["futime"] > 0]
    other = (d["chapter"] != "Circulatory").to_numpy() & (outcome == "competing")
    y = full_cohort(make_outcome(y["death"] * (1 + other), y["futime"]))
    age, male = 0.09 * (d["age"] - 65), 0.3 * (d["sex"] == "M")
    log_hazards = {"age": age, "sex": age + male, "chains": age + male + 0.5 * np.log(d["kappa"])}
    risks = {name: -np.expm1(-np.outer(np.exp(x), rate * TIMES)) for name, x in log_hazards.items()}
    comparison = compare_models(risks, d[["age"]], y, times=TIMES, cause=1, censoring="independent")
    table = comparison.to_frame()

    for name, answer in ANSWERS[outcome].items():
        expected = pd.DataFrame(answer).set_index(["model", "times"])
        measure = name.removesuffix("_difference")
        found = table.xs(measure, level="measure").loc[expected.index]
        value, error = ("estimate", "standard_error")
        if name != measure:
            value, error = ("difference", "difference_se")
        assert_allclose(found[value], expected["estimate"], rtol=0, atol=1e-10)
        if "se" in expected:
            # Score divides the sum of squared influence values by n - 1, where we divide by n.
            assert_allclose(found[error], expected["se"], rtol=2e-4)
