"""What `LangholzBorgan` takes from the weighted fit under a caliper, and whom it counts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sknccs import DesignWarning, LangholzBorgan, NCCSampler, make_outcome

RNG = np.random.default_rng(0)
COHORT = pd.DataFrame({"x": RNG.normal(size=8000), "age": RNG.uniform(45, 75, 8000)})
COHORT = COHORT.assign(
    old=COHORT["age"] >= 60, bmi=RNG.normal(26, 4, 8000), sex=np.arange(8000) % 2
)
HAZARD = 0.005 * np.exp(
    np.where(COHORT["old"], 0.1, 0.7) * COHORT["x"] + 0.04 * (COHORT["age"] - 60)
)
TIME = RNG.exponential(1 / HAZARD)
Y = make_outcome(TIME < 10, np.minimum(TIME, 10))
DESIGN = (
    NCCSampler(2, caliper={"age": 1}, reuse_controls=False, random_state=0).fit(COHORT, Y).design_
)
X, Y_NCC = DESIGN.align(COHORT)


def weighted_rows(model):
    notes = model.summary()["note"]
    return notes.index[notes.str.contains("weighted Cox")].tolist()


@pytest.mark.parametrize("name", ["age at menarche", "age:x", "poly__age^2", "num__age"])
def test_a_name_makes_no_column_a_caliper_variable(name):
    expected = LangholzBorgan().fit(X[["x", "age"]], Y_NCC)
    table = X[["x", "age"]].set_axis([name, "years"], axis=1)
    model = LangholzBorgan().fit(table, Y_NCC)
    assert_allclose(model.coef_, expected.coef_)
    assert weighted_rows(model) == ["years"]


def test_an_interaction_is_conditional_and_so_does_not_feel_the_plates():
    plate = DESIGN.sets.groupby("subject")["set"].last()[X.index] // 20
    drifted = X.assign(x=X["x"] + np.random.default_rng(1).normal(size=plate.max() + 1)[plate])
    clean, model = (LangholzBorgan(formula="x * old + age").fit(t, Y_NCC) for t in (X, drifted))
    assert weighted_rows(model) == ["old", "age"]
    assert_allclose(model.coef_[[0, -1]], clean.coef_[[0, -1]], atol=0.05)


@pytest.mark.parametrize(("mean", "origin"), [(13, 0), (13, 60), (1000, 0)])
@pytest.mark.parametrize("formula", [None, "a + b + c", "a * b", "a + b + I(a * b)"])
def test_with_a_product_no_origin_and_no_way_of_writing_it_changes_the_risks(mean, origin, formula):
    expected = LangholzBorgan(formula="x * age").fit(X, Y_NCC)
    table = pd.DataFrame({"a": X["x"] + mean, "b": X["age"] - origin})
    table["c"] = table["a"] * table["b"] / 50 + 1
    model = LangholzBorgan(formula=formula).fit(table, Y_NCC)
    assert weighted_rows(model) == ["b"]
    risks = model.predict_risk_interval(table, 8), expected.predict_risk_interval(X, 8)
    assert_allclose(*risks, rtol=1e-5)


def test_a_product_of_two_caliper_variables_and_a_rare_band_are_held():
    X, y = NCCSampler(2, caliper={"age": 3, "bmi": 6}, random_state=0).fit_resample(COHORT, Y)
    oldest = X["age"] >= X["age"][y["event"]].nlargest(4).min()
    table = X[["x", "age", "bmi"]].assign(
        product=(X["age"] - 60) * (X["bmi"] - 26),
        band=np.select([oldest, X["old"]], ["oldest", "old"], "middle"),
    )
    model = LangholzBorgan().fit(table, y)
    assert weighted_rows(model) == model.coef_names_[1:].tolist()


def test_the_conditional_caliper_warns_of_its_risks_and_drops_what_no_set_compares():
    model = LangholzBorgan(formula="x + age", caliper="conditional").fit(X, Y_NCC)
    assert "adjustment only" in model.summary().loc["age", "note"]
    with pytest.warns(DesignWarning, match="'age' are not their effects"):
        model.predict_cumulative_risk(X, 8)
    decades = COHORT.assign(age=COHORT["age"] // 10)
    sample = NCCSampler(caliper={"age": 0.5}, random_state=0).fit_resample(decades, Y)
    assert np.isnan(model.fit(*sample).coef_).tolist() == [False, True]
    with pytest.raises(ValueError, match="`caliper` must be one of"):
        LangholzBorgan(caliper=2).fit(X, Y_NCC)


def test_a_name_makes_no_column_a_matching_variable():
    X, y = NCCSampler(2, match="sex", random_state=0).fit_resample(COHORT, Y)
    table = X.assign(male=X["sex"], scaled__sex=X["old"]).drop(columns="sex")
    risks = [
        LangholzBorgan(formula="x").fit(t, y).predict_cumulative_risk(t, 8) for t in (X, table)
    ]
    assert_allclose(*risks)


def test_the_counts_are_of_the_members_of_the_sets():
    design = NCCSampler(4, random_state=0).fit(COHORT, Y).design_
    model = LangholzBorgan(formula="C(sex)").fit(*design.align(COHORT))
    members = design.sets.join(COHORT, on="subject")
    expected = pd.crosstab(members["sex"], members["is_case"]).iloc[:, ::-1]
    counts = model.summary(reference_levels=True)[["n_cases", "n_controls"]]
    assert counts.to_numpy().tolist() == expected.to_numpy().tolist()
