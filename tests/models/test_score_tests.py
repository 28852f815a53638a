"""Score tests, against R and against fits without the term."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone

import sknccs
from sknccs import CaseCohortCox, IPWCoxRegressor, LangholzBorgan, NCCSampler
from sknccs._protocol import fitted_hazards
from sknccs.datasets import make_salim_cohort
from sknccs.models._api import NoScoreTestError

R = json.loads((Path(__file__).parents[1] / "reference" / "score_tests.json").read_text())
TABLE = pd.DataFrame(R["cohort"])
OUTCOME = sknccs.make_outcome(TABLE["event"], TABLE["time"], TABLE["entry"])
COHORT, Y = make_salim_cohort(5000, random_state=0)


def nested(**options):
    return NCCSampler(2, match="sex", random_state=0, **options).fit_resample(COHORT, Y)


def subcohort():
    return sknccs.CaseCohortSampler(500, random_state=0).fit_resample(COHORT, Y)


SETTINGS = {
    "weighted": (IPWCoxRegressor(strata="sex", ties="efron"), nested),
    "prentice": (CaseCohortCox(), subcohort),
    "conditional": (LangholzBorgan(), nested),
    "caliper": (LangholzBorgan(), lambda: nested(caliper={"age": 3})),
    "weighted sets": (
        LangholzBorgan(),
        lambda: nested(case_strata="smoking", case_fraction={0: 0.7, 1: 1.0}),
    ),
}


def test_a_weighted_fit_with_an_offset_agrees_with_coxph():
    y, expected = sknccs.with_weights(OUTCOME, TABLE["w"]), R["weighted"]
    model = IPWCoxRegressor(formula="x + offset(known)", strata="site", variance="robust")
    model.fit(TABLE, y)
    assert_allclose(model.coef_[:2], [expected["coef"], 1], rtol=1e-7)
    assert_allclose(model.standard_errors_[:2], [expected["se"], 0], rtol=1e-6)
    tests = model.set_params(formula="x + g + offset(known)").fit(TABLE, y).test_terms("score")
    assert_allclose(tests.loc["g", ["statistic", "df"]], [expected["score"], 2], rtol=1e-6)


def test_the_conditional_caliper_agrees_with_clogit():
    design = sknccs.NCCDesign.from_sets(TABLE, OUTCOME, pd.DataFrame(R["sets"]), caliper={"age": 5})
    (X, y), expected = design.align(TABLE), R["conditional"]
    model = LangholzBorgan(formula="x * age + offset(known)", caliper="conditional").fit(X, y)
    assert_allclose(model.coef_[:3], expected["coef"], rtol=1e-6)
    assert_allclose(model.standard_errors_[:3], expected["se"], rtol=1e-6)
    for caliper in ("auto", "conditional"):
        model = LangholzBorgan(formula="x * age + g + offset(known)", caliper=caliper).fit(X, y)
        assert_allclose(model.test_terms("score").loc["g", "statistic"], expected["score"], 1e-6)


@pytest.mark.parametrize("name", SETTINGS)
def test_a_term_is_tested_as_columns_added_to_the_fit_without_it(name):
    model, sample = SETTINGS[name]
    X, y = sample()

    def fit(formula):
        return clone(model).set_params(formula=formula).fit(X, y)

    def added(formula, values):
        return fitted_hazards(fit(formula)).score_test_of_added(values).statistic

    whole = fit("quantiles(sbp) + spline(cholesterol) + age")
    tests, matrix = whole.test_terms("score"), fitted_hazards(whole).matrix(X)
    assert tests["df"].equals(whole.test_terms()["df"])
    expected = {
        "quantiles(sbp)": added("spline(cholesterol) + age", matrix[:, :3]),
        "quantiles(sbp): trend": added(
            "spline(cholesterol) + age", matrix[:, :3] @ [[1], [2], [3]]
        ),
        "spline(cholesterol): non-linear": added(
            "quantiles(sbp) + cholesterol + age", matrix[:, 3:6]
        ),
        "age": added("quantiles(sbp) + spline(cholesterol)", matrix[:, [6]]),
    }
    assert_allclose(tests["statistic"][list(expected)], list(expected.values()), rtol=1e-5)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 100), st.floats(-3, 3))
def test_adding_the_models_own_columns_to_a_marker_changes_nothing(seed, amount):
    X, y = nested()
    hazards = fitted_hazards(IPWCoxRegressor().fit(X[["age", "sbp"]], y))
    marker = np.random.default_rng(seed).normal(y["event"] / 2)[:, None]
    alone = hazards.score_test_of_added(marker)
    mixed = hazards.score_test_of_added(np.c_[X["sbp"], 5 * marker + amount * X[["age"]]])
    assert alone.z > 0 and mixed.df == 1
    assert_allclose([mixed.z, mixed.p_value], [alone.z, alone.p_value], rtol=1e-6)


def test_a_term_that_matching_absorbs_has_no_test():
    X, y = nested()
    tests = LangholzBorgan().fit(X[["sex", "sbp"]], y).test_terms("score")
    assert tests["df"].tolist() == [0, 1]
    assert tests["p_value"].isna().tolist() == [True, False]


def test_refusals():
    X, y = nested()
    with pytest.raises(ValueError, match="`test` must be 'wald' or 'score'"):
        IPWCoxRegressor().fit(X, y).test_terms("likelihood")
    with pytest.raises(NoScoreTestError, match="penalised"):
        IPWCoxRegressor(alpha=1).fit(X, y).test_terms("score")
    with pytest.raises(NoScoreTestError, match="Use the Wald test"):
        sknccs.TimeSpecificGLM(10).fit(X, y).test_terms("score")
