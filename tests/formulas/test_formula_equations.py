"""Risk equations of models with formulas."""

import json
import re
import tracemalloc
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sknccs import (
    CompetingRisks,
    IPWCoxRegressor,
    LangholzBorgan,
    NCCSampler,
    RiskEquation,
    make_outcome,
)

FORMULA = (
    "spline(log(marker)) * sex + quantiles(noise, 3) + per_sd(age) * smoking"
    " + C(stage, contr.treatment(2)) + I((treated == 'yes') & (age > 50))"
)
# Written by the first release with each version of the format. Never regenerate these.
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


def nested(operation, depth, *others):
    value = {"column": "age"}
    for _ in range(depth):
        value = {"operation": operation, "of": [value, *others]}
    return value


@pytest.mark.parametrize(
    "value",
    [
        {"operation": "spline", "of": [{"column": "age"}, list(range(5000))]},
        nested("interact", 12, {"operation": "lookup", "of": [{"column": "age"}, [[1] * 9]]}),
        nested("negative", 350),
        nested("add", 1, 10**400),
        nested("add", 1, nested("spline", 1, [1, 2, 3, 4])),
        {"operation": "lookup", "of": [1, [[1, 2, 3]]]},
    ],
    ids=["knots", "products", "depth", "number", "shapes", "constant"],
)
def test_damage_is_found_in_little_memory(value):
    document = json.loads(SAVED)
    document["formula"][0]["value"] = value
    text = json.dumps(document)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="damaged"):
            RiskEquation.from_json(text)
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


def test_long_names_are_not_repeated_for_each_level():
    document = json.loads(SAVED)
    levels = list(map(str, range(5000)))
    document["columns"].append({"name": "x" * 5000, "encoding": "indicators", "levels": levels})
    with pytest.raises(ValueError, match="names have over 2,000,000 characters"):
        RiskEquation.from_json(json.dumps(document))


def places(item):
    """Each container in a document, with each of its keys."""
    keys = item if isinstance(item, dict) else range(len(item)) if isinstance(item, list) else ()
    for key in keys:
        yield item, key
        yield from places(item[key])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", sorted(FIXTURES.glob("equation_*.json")), ids=lambda p: p.stem)
def test_any_change_gives_risks_or_a_value_error(path):
    rng = np.random.default_rng(0)
    others = [None, True, -1, 0, 1e308, 10**30, "age", [], [[]], {}, {"column": "age"}, [1, "a"]]
    for _ in range(100):
        document = json.loads(path.read_text())
        found = [(item, key) for item, key in places(document) if len(item) < 30]
        item, key = found[rng.integers(len(found))]
        item[key] = others[rng.integers(len(others))]
        with suppress(ValueError):
            risk = RiskEquation.from_json(json.dumps(document)).predict_cumulative_risk(PEOPLE, 10)
            assert ((risk >= 0) & (risk <= 1)).all()


OF_VERSION_3 = (
    "quantiles(marker, 3, by=sex) + cut(age, c(0, 55, Inf), right=FALSE) + treated:noise"
    " + I(stage %in% 2:3) + offset(0.5 * (smoking == 'current'))"
)


def with_causes(cohort, age_scale=False):
    table, y = cohort
    cause, entry = np.where(y["event"], 1, 2 * (table["noise"] > 0.5)), table["age"].round()
    y = (
        make_outcome(cause, y["time"] + entry, entry)
        if age_scale
        else make_outcome(cause, y["time"])
    )
    return NCCSampler(2, cause=1, match="sex", random_state=0).fit_resample(table, y)


@pytest.mark.parametrize("formula", [OF_VERSION_3, "offset(log(marker))"])
def test_offsets_and_limits_by_group_are_version_3(study, formula):
    model = IPWCoxRegressor(formula=formula).fit(*study)
    equation = model.to_risk_equation(5)
    assert json.loads(equation.to_json())["version"] == 3
    expected = model.predict_cumulative_risk(study[0], 5)
    assert_allclose(equation.predict_cumulative_risk(study[0], 5), expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:.*handful of people")
@pytest.mark.parametrize("age_scale", [False, True])
def test_an_equation_of_competing_risks_gives_the_models_incidence(cohort, age_scale):
    X, y = with_causes(cohort, age_scale)
    own = LangholzBorgan(formula="log(marker) + smoking")
    model = CompetingRisks(own, cohort=cohort[0][["stage", "treated"]]).fit(X, y)
    text = model.to_risk_equation(range(50, 71, 5) if age_scale else [5, 10]).to_json()
    equation, start = RiskEquation.from_json(text), 50 + 5 * (X.index % 3) if age_scale else None
    assert equation.to_json() == text and equation.cause == 1
    for cause in (1, 2):
        found, expected = (
            each.predict_cumulative_risk(X, [5, 10], start=start, cause=cause)
            for each in (equation, model)
        )
        assert_allclose(found, expected, atol=2e-4)
    numbers = [value for item, key in places(json.loads(text)) if type(value := item[key]) is float]
    assert not np.isin(y["time"], numbers).any()
    assert equation.to_frame().loc[2].index[:2].tolist() == ["stage", "treated"]


@pytest.mark.parametrize("name", ["equation_v3", "equation_v3_causes"])
def test_the_saved_equations_of_version_3_open(name):
    equation = RiskEquation.from_json((FIXTURES / f"{name}.json").read_text())
    expected = pd.read_csv(FIXTURES / "equation_v3_risks.csv")[name]
    assert_allclose(equation.predict_cumulative_risk(PEOPLE, 10), expected, rtol=1e-10)


def test_a_reader_computes_the_risk_from_the_table(study):
    X, y = study
    formula = "per_sd(log(marker)) * smoking + quantiles(age, 3) + treated + offset(noise / 10)"
    model = IPWCoxRegressor(formula=formula, strata="sex").fit(X, y)
    table = model.to_risk_equation([5, 10]).to_frame()
    terms, predictor = table.dropna(subset="coefficient"), 0
    for _, term in terms.iterrows():
        x = X.eval(re.sub(r" = (\w+)", r" == '\1'", term["definition"]), engine="python")
        predictor += term["coefficient"] * (x - term["center"])
    baseline = table.loc["baseline at 10, sex = " + X["sex"], "survival"].to_numpy()
    expected = model.predict_cumulative_risk(X, 10)
    # The limits are written to seven digits, which moves whoever lies exactly on one.
    assert np.isclose(1 - baseline ** np.exp(predictor), expected, rtol=1e-5).sum() >= len(X) - 2
