"""Case-cohort files that were prepared for other software."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sknccs import (
    CaseCohortCox,
    CaseCohortDesign,
    DesignWarning,
    IPWCoxRegressor,
    load_design,
    make_outcome,
    perturb,
)
from tests.simulations._protocols import Cohort

COLUMNS = ["age", "smoker"]


def results(model, design, X):
    model.fit(*design.align(X[COLUMNS]))
    risks = model.predict_risk_interval(X[COLUMNS][:3], 8, start=X.get("start", 0))
    return np.r_[model.coef_, model.standard_errors_, np.ravel(risks)]


def entering_late(cohort, members, lead, entry=0.0):
    outside = cohort.is_case & ~members
    time = cohort.y["time"]
    return make_outcome(cohort.is_case, time, np.where(outside, time - lead, entry))


@pytest.mark.parametrize("whole_cohort", [True, False])
@pytest.mark.parametrize(
    ("scale", "lead"), [("study", 1e-6), ("study", 1 / 365), ("years", 0.5), ("years", 1)]
)
def test_cases_who_enter_just_before_their_event_get_their_entry_back(scale, lead, whole_cohort):
    cohort = Cohort.simulate(0, 2000, scale)
    members = cohort.subcohort(strata="sex")
    rows = members | cohort.is_case | whole_cohort
    options = {"strata": "sex", "cohort_size": cohort.X["sex"].value_counts().to_dict()}
    late = entering_late(cohort, members, lead)
    usual, real = (
        CaseCohortDesign.from_indicator(cohort.X[rows], y[rows], members[rows], **options)
        for y in (late, cohort.y)
    )
    for model in (IPWCoxRegressor(), CaseCohortCox("barlow")):
        expected = results(model, real, cohort.X)
        assert_allclose(results(model, usual, cohort.X), expected)
        assert_allclose(results(model, real.with_outcome(late[rows]), cohort.X), expected)


def test_entries_that_cannot_be_restored_get_a_warning():
    cohort = Cohort.simulate(0, 2000, "age")
    members = cohort.subcohort()
    y = entering_late(cohort, members, 1e-3, cohort.y["entry"])
    with pytest.warns(DesignWarning, match="enter just before their event.*real entry"):
        usual = CaseCohortDesign.from_indicator(cohort.X, y, members)
    # The method that the warning allows is right.
    fits = [
        CaseCohortCox("prentice").fit(*design.align(cohort.X[["smoker"]]))
        for design in (usual, cohort.case_cohort(members))
    ]
    assert_allclose(fits[0].coef_, fits[1].coef_)


def test_real_delayed_entries_are_kept():
    cohort = Cohort.simulate(0, 2000, "age")
    design = cohort.case_cohort(cohort.subcohort())
    assert_allclose(design.y["entry"], cohort.y["entry"][design.subjects])


def test_the_example_file_of_smcfcs(shared_reference):
    table = pd.read_csv(shared_reference / "missing_cc.csv", index_col="id")
    coefficients = []
    for entry in (table["entertime"], None):
        y = make_outcome(table["d"], table["t"], entry)
        design = CaseCohortDesign.from_indicator(table, y, table["in.subco"], cohort_size=10_000)
        X, y = design.align(table)
        coefficients.append(IPWCoxRegressor().fit(X[["z"]], y).coef_)
    assert_allclose(*coefficients)


@pytest.mark.parametrize("marks_cases", [False, True])
def test_a_flag_that_hides_the_subcohorts_cases_gives_borgans_second(marks_cases, tmp_path):
    cohort = Cohort.simulate(0, 2000)
    members = cohort.subcohort()
    with pytest.warns(DesignWarning, match="'borgan-ii' whatever its `method`"):
        design = cohort.case_cohort(np.where(cohort.is_case, marks_cases, members))
    design.save(tmp_path / "study.ncc")
    expected = results(CaseCohortCox("borgan-ii"), cohort.case_cohort(members), cohort.X)
    for method in ("prentice", "self-prentice", "barlow", "borgan-i"):
        assert_allclose(results(CaseCohortCox(method), design, cohort.X), expected, rtol=1e-6)
    loaded = load_design(tmp_path / "study.ncc")
    assert_allclose(results(CaseCohortCox(), loaded, cohort.X), expected, rtol=1e-6)
    X, y = design.align(cohort.X[COLUMNS])
    spread = perturb(CaseCohortCox(), X, y, n_resamples=60, random_state=0).standard_error
    assert_allclose(spread[:2], expected[2:4], rtol=0.3)
    with pytest.raises(ValueError, match="mark its cases too"):
        design.controls_only()


def test_a_file_with_only_some_of_the_cases_outside_the_subcohort():
    cohort = Cohort.simulate(0, 6000)
    members = cohort.subcohort()
    rows = members | (cohort.is_case & (cohort.rng.random(6000) < 0.25))
    with pytest.warns(DesignWarning, match="`X` has every case"):
        CaseCohortDesign.from_indicator(
            cohort.X[rows], cohort.y[rows], members[rows], cohort_size=6000
        )
