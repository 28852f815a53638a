"""`offset(x)` in the weighted, case-cohort and conditional models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import sknccs
from sknccs import CaseCohortCox, IPWCoxRegressor, LangholzBorgan, NCCSampler
from sknccs.datasets import make_salim_cohort

COHORT, Y = make_salim_cohort(5000, random_state=0)


def nested(**options):
    return NCCSampler(2, match="sex", random_state=0, **options).fit_resample(COHORT, Y)


SETTINGS = {
    "weighted": (IPWCoxRegressor(strata="sex"), nested()),
    "prentice": (
        CaseCohortCox(),
        sknccs.CaseCohortSampler(500, random_state=0).fit_resample(COHORT, Y),
    ),
    "conditional": (LangholzBorgan(), nested()),
    "caliper": (LangholzBorgan(), nested(caliper={"age": 3})),
}


def with_formula(name, formula):
    model, (X, y) = SETTINGS[name]
    return clone(model).set_params(formula=formula), X.copy(), y


@pytest.mark.parametrize("name", SETTINGS)
def test_an_offset_of_a_models_own_column_only_moves_its_coefficient(name):
    plain, X, y = with_formula(name, "sbp + age")
    moved = clone(plain).set_params(formula="sbp + age + offset(0.01 * sbp + 0.02 * age + 700)")
    plain.fit(X, y)
    moved.fit(X, y)
    assert_allclose(moved.coef_[:3], [*(plain.coef_[:2] - [0.01, 0.02]), 1], atol=1e-8)
    assert_allclose(moved.predict_risk_interval(X, 10), plain.predict_risk_interval(X, 10), 1e-2)
    assert_allclose(
        moved.predict_cumulative_risk(X, 10), plain.predict_cumulative_risk(X, 10), 1e-6
    )
    tests = [sknccs.proportional_hazards_test(m, X, y).to_frame() for m in (moved, plain)]
    assert_allclose(*tests, rtol=1e-5)
    scans = [sknccs.scan_markers(m, X, X[["hdl"]] ** 2, y).iloc[:, :2] for m in (moved, plain)]
    assert_allclose(*scans, rtol=1e-2)
    row = moved.summary().iloc[2]
    assert "fixed at 1" in row["note"] and row[["standard_error", "p_value"]].isna().all()


@pytest.mark.parametrize("name", SETTINGS)
def test_a_models_own_score_as_the_only_term_gives_its_risks_with_narrower_intervals(name):
    model, X, y = with_formula(name, "sbp + age")
    X["score"] = X[["sbp", "age"]] @ model.fit(X, y).coef_[:2]
    fixed = clone(model).set_params(formula="offset(score)")
    extremes = X.iloc[np.argsort(X["score"].to_numpy())[[0, -1]]]
    expected = model.predict_risk_interval(extremes, 10)
    if name == "caliper":  # the model cannot tell that the score allows for age
        with pytest.warns(sknccs.DesignWarning, match="caliper on 'age'"):
            fixed.fit(X, y).predict_cumulative_risk(X, 10)
    else:
        fixed.fit(X, y)
    found = fixed.predict_risk_interval(extremes, 10)
    assert_allclose(found.risk, expected.risk, rtol=1e-9)
    assert ((found.risk < found.upper) & (found.upper < expected.upper)).all()
    assert_allclose(fixed.to_risk_equation(10).predict_cumulative_risk(extremes, 10), found.risk)
    assert fixed.test_terms().empty and fixed.test_terms("score").empty
    assert sknccs.scan_markers(fixed, X, X[["hdl"]] ** 2, y)["p_value"].notna().all()


def test_an_offset_is_never_penalised():
    model, X, y = with_formula("weighted", "hdl + offset(0.01 * sbp)")
    assert model.set_params(alpha=1e9, l1_ratio=1).fit(X, y).coef_[:2].tolist() == [0, 1]
