"""Risk equations of models with formulas."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sknccs import IPWCoxRegressor, LangholzBorgan, RiskEquation

FORMULA = (
    "spline(log(marker)) * sex + quantiles(noise, 3) + per_sd(age) * smoking"
    " + C(stage, contr.treatment(2)) + I((treated == 'yes') & (age > 50))"
)
# Written by the first release with version 2 of the format. Never regenerate these.
FIXTURES = Path(__file__).parent / "fixtures"
SAVED = (FIXTURES / "equation_v2.json").read_text()
PEOPLE = pd.read_csv(FIXTURES / "equation_v2_risks.csv")


@pytest.mark.parametrize("model", [IPWCoxRegressor(strata="sex"), LangholzBorgan()], ids=repr)
def test_an_equation_gives_the_models_risks(study, model):
    X, y = study
    model.set_params(formula=FORMULA).fit(X, y)
    text = model.to_risk_equation([5, 10]).to_json()
    equation = RiskEquation.from_json(text)
    assert equation.to_json() == text and "bmi" not in text
    expected = model.predict_cumulative_risk(X, [5, 10])
    assert_allclose(equation.predict_cumulative_risk(X, [5, 10]), expected, rtol=1e-9)


def test_an_array_keeps_its_unused_columns(study):
    X = study[0][["bmi", "age"]].to_numpy()
    model = IPWCoxRegressor(formula="spline(x1)").fit(X, study[1])
    risk = model.to_risk_equation(5).predict_cumulative_risk(X, 5)
    assert_allclose(risk, model.predict_cumulative_risk(X, 5))


def test_an_infinite_limit_is_stored(study):
    model = IPWCoxRegressor(formula="np.clip(noise, 0, np.inf)").fit(*study)
    equation = RiskEquation.from_json(model.to_risk_equation(5).to_json())
    expected = model.predict_cumulative_risk(study[0], 5)
    assert_allclose(equation.predict_cumulative_risk(study[0], 5), expected)


def test_only_a_formula_needs_version_2(study):
    model = IPWCoxRegressor().fit(study[0][["age"]], study[1])
    assert json.loads(model.to_risk_equation(5).to_json())["version"] == 1


def test_the_saved_equation_opens():
    risk = RiskEquation.from_json(SAVED).predict_cumulative_risk(PEOPLE, 10)
    assert_allclose(risk, PEOPLE["risk"], rtol=1e-10)


def test_a_term_that_needs_code_is_refused(study):
    model = IPWCoxRegressor(formula="marker + bs(age, df=3)").fit(*study)
    with pytest.raises(ValueError, match=r"bs\(age, df=3\).*holds only data"):
        model.to_risk_equation(5)


def test_names_in_a_file_are_only_labels():
    renamed = RiskEquation.from_json(SAVED.replace("spline(log(marker))", "1 / 0"))
    assert_allclose(renamed.predict_cumulative_risk(PEOPLE, 10), PEOPLE["risk"], rtol=1e-10)


@pytest.mark.parametrize(
    "value",
    [
        "log(marker)",
        {"column": "height"},
        {"operation": "sin", "of": [{"column": "age"}]},
        {"operation": "log", "of": [{"column": "age"}, {"column": "age"}]},
        {"operation": "spline", "of": [{"column": "age"}, [60, 50, 40, 30]]},
        {"operation": "spline", "of": [{"column": "age"}, [40, 50, 60]]},
        {"operation": "add", "of": [{"column": "age"}, [1, 2, 3]]},
    ],
)
def test_a_damaged_formula_is_refused(value):
    document = json.loads(SAVED)
    document["formula"][0]["value"] = value
    with pytest.raises(ValueError, match="damaged"):
        RiskEquation.from_json(json.dumps(document))
