"""standardized_risk against riskRegression, numerical influence values and perturbation."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sknccs import (
    CompetingRisks,
    ExtrapolationWarning,
    IPWCoxRegressor,
    LangholzBorgan,
    MultipleImputation,
    NCCSampler,
    SknccsWarning,
    TimeSpecificGLM,
    full_cohort,
    make_outcome,
    standardized_risk,
    with_weights,
)
from sknccs.plotting import IncidenceDisplay

R = json.loads((Path(__file__).parents[1] / "reference" / "standardized_risk.json").read_text())
QUANTITIES = ["risk", "difference", "ratio", "attributable_fraction"]
ERRORS = [f"{name}_se" for name in QUANTITIES]
SMOKER = {"smoker": ["no", "yes"]}
COX = IPWCoxRegressor()


def simulate(n, n_causes=1, delayed=False):
    rng = np.random.default_rng(0)
    age, male = rng.normal(size=n), rng.random(n) < 0.5
    smokes = rng.normal(size=n) < 0.6 * age
    X = pd.DataFrame({"smoker": np.where(smokes, "yes", "no"), "age": age, "male": male})
    rates = [0.02 * np.exp(0.7 * smokes + 0.6 * age + 0.3 * male), 0.04 * np.exp(age)]
    ends = np.array([rng.uniform(3, 14, n), *rng.exponential(1 / np.array(rates[:n_causes]))])
    entry = rng.integers(3, size=n) if delayed else None
    return X, make_outcome(ends.argmin(axis=0), ends.min(axis=0) + (entry if delayed else 0), entry)


@pytest.fixture(scope="module")
def study():
    return NCCSampler(2, match="male", random_state=0).fit_resample(*simulate(1500))


@pytest.mark.parametrize("case", ["one_cause", "two_causes"])
def test_agrees_with_ate(case):
    d = pd.DataFrame(R["data"])
    model, event = (COX, d.cause == 1) if case == "one_cause" else (CompetingRisks(COX), d.cause)
    X, y = d[["chains", "age", "sex"]], full_cohort(make_outcome(event, d.days))
    exposure, times = {"chains": ["low", "middle", "high"]}, 365.25 * np.array([2, 5, 10])
    table = standardized_risk(model, X, y, exposure, times)
    for name, answers in R[case].items():
        expected = pd.DataFrame(answers).set_index(["time", "chains"])
        found = table.loc[expected.index]
        assert_allclose(found[name], expected.estimate, atol=1e-4, rtol=1e-3 * (name == "ratio"))
        assert_allclose(found[f"{name}_se"], expected.se, rtol=0.01)


@pytest.mark.parametrize(("n_causes", "delayed"), [(1, True), (2, False), (2, True)])
@pytest.mark.filterwarnings("ignore::sknccs.SknccsWarning")
def test_errors_are_those_of_the_numerical_influence(n_causes, delayed):
    X, y = simulate(120, n_causes, delayed)
    person = np.arange(120) % 12
    weight = np.linspace(1, 3, 12)[person]
    model = IPWCoxRegressor(variance="robust", strata="male" if delayed else None)
    model = model if n_causes == 1 else CompetingRisks(model)

    def table(weight):
        return standardized_risk(model, X, with_weights(y, weight, subject=person), SMOKER, [3, 7])

    base = table(weight)
    moved = [table(weight * (1 + 1e-6 * (person == k)))[QUANTITIES] for k in range(12)]
    slopes = (np.array(moved) - base[QUANTITIES].to_numpy()) / 1e-6
    assert_allclose(base[ERRORS], np.linalg.norm(slopes, axis=0), rtol=2e-3, atol=1e-9)


def test_estimates_are_weighted_means_of_predictions(study):
    X, y = study
    scale = make_column_transformer((StandardScaler(), ["age"]), remainder="passthrough")
    model = make_pipeline(scale.set_output(transform="pandas"), COX)
    fitted, before = clone(model).fit(X, y), X.copy()
    observed, young, old = (
        np.average(fitted.predict_cumulative_risk(table, 8), weights=y["weight"])
        for table in (X, X.assign(age=-1), X.assign(age=0.5))
    )
    table = standardized_risk(model, X, y, {"age": [-1, 0.5]}, 8)
    assert table.index.names == ["time", "age"] and X.equals(before)
    assert_allclose(
        table[QUANTITIES],
        [[young, 0, 1, 1 - young / observed], [old, old - young, old / young, 1 - old / observed]],
    )
    for name in QUANTITIES:
        assert table[name].between(table[f"{name}_lower"], table[f"{name}_upper"]).all()


@pytest.mark.parametrize(
    "model", [LangholzBorgan(), TimeSpecificGLM(8, link="cloglog", censoring="independent")]
)
def test_other_models_agree_with_the_weighted_one(study, model):
    expected = standardized_risk(COX, *study, SMOKER, 8)
    found = standardized_risk(model, *study, SMOKER, 8, n_resamples=40, random_state=0)
    assert (abs(found[QUANTITIES] - expected[QUANTITIES]) <= found[ERRORS].to_numpy()).all(
        axis=None
    )
    assert_allclose(found[ERRORS], expected[ERRORS], rtol=0.4)


def test_imputations_are_pooled(study):
    X, y = study
    model = MultipleImputation(COX, n_imputations=5, random_state=0)
    complete = standardized_risk(COX, X, y, SMOKER, 8)
    assert_allclose(standardized_risk(model, X, y, SMOKER, 8), complete, rtol=1e-6)
    gaps = X.assign(smoker=X["smoker"].mask(np.arange(len(X)) % 2 == 0))
    found, expected = standardized_risk(model, gaps, y, SMOKER, 8).iloc[1], complete.iloc[1]
    assert abs(found["difference"] - expected["difference"]) < 2 * found["difference_se"]
    assert 1.1 < found["difference_se"] / expected["difference_se"] < 2.2


def test_the_type_of_the_exposure_changes_nothing(study):
    X, y = study
    expected, smokes = standardized_risk(COX, X, y, SMOKER, 8), X["smoker"] == "yes"
    for column, values in [
        (X["smoker"].astype("category"), ["no", "yes"]),
        (smokes, [False, True]),
        (smokes, [0, 1]),
        (smokes.astype("Int64"), [False, True]),
        (smokes.astype(int).astype("category"), np.arange(2)),
    ]:
        found = standardized_risk(COX, X.assign(smoker=column), y, {"smoker": values}, 8)
        assert_allclose(found, expected, atol=1e-12)
    array = X.assign(smoker=smokes).to_numpy(dtype=float)
    assert_allclose(standardized_risk(COX, array, y, {0: [0, 1]}, 8), expected, atol=1e-12)


def test_curves_are_drawn(study):
    table = standardized_risk(COX, *study, SMOKER, np.linspace(0, 10, 41))
    assert_allclose(table.loc[8.0], standardized_risk(COX, *study, SMOKER, 8))
    display = IncidenceDisplay(table).plot()
    assert [line.get_label() for line in display.lines_] == ["smoker = no", "smoker = yes"]
    assert_allclose(display.lines_[1].get_ydata(), table["risk"].xs("yes", level="smoker"))
    pyplot.close(display.figure_)


@pytest.mark.parametrize(
    ("exposure", "message"),
    [
        ("smoker", "must map one column"),
        ({"smoker": "yes"}, "must list different values"),
        ({"smoker": {"no", "yes"}}, "the reference first"),
        ({"smoker": ["no", "Yes!"]}, "the values of 'smoker' in `X` are"),
        ({"age": ["old"]}, "holds numbers"),
        ({"smokr": [0, 1]}, "smokr"),
    ],
)
def test_bad_exposures(study, exposure, message):
    with pytest.raises(ValueError, match=message):
        standardized_risk(COX, *study, exposure, 8)


def test_warnings(study):
    with pytest.warns(SknccsWarning, match="same for all values"):
        standardized_risk(IPWCoxRegressor(formula="age"), *study, SMOKER, 8)
    with pytest.warns(ExtrapolationWarning, match="runs from"):
        standardized_risk(COX, *study, {"age": [0, 5]}, 8)
    with pytest.warns(SknccsWarning, match="is not refitted"):
        standardized_risk(FrozenEstimator(clone(COX).fit(*study)), *study, SMOKER, 8, n_resamples=2)


def test_models_that_cannot_give_everyones_risk_are_refused(study):
    with pytest.raises(TypeError, match="TimeSpecificClassifier"):
        standardized_risk(LogisticRegression(), *study, SMOKER, 8)


def test_warnings_count_the_studys_rows():
    X, y = simulate(300, delayed=True)
    with pytest.warns(ExtrapolationWarning, match="of the 300 rows") as caught:
        standardized_risk(COX, X, full_cohort(y), SMOKER, 15)
    assert len(caught) == 1
