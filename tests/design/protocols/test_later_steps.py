"""Each protocol with the steps that follow a draw."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sknccs
from sknccs import IPWCoxRegressor, NCCSampler, make_outcome
from tests.design.every_design import cohort, outcome, protocols, visits

pytestmark = pytest.mark.filterwarnings("ignore::sknccs.SknccsWarning")


@pytest.mark.parametrize("name", protocols())
def test_a_formula_is_its_columns(name):
    X, y = protocols()[name].align(cohort()[["marker", "age"]])
    plain = IPWCoxRegressor().fit(X.assign(both=X["marker"] * X["age"]), y)
    formula = IPWCoxRegressor(formula="marker * age").fit(X, y)
    assert_allclose(formula.coef_, plain.coef_)
    assert_allclose(formula.standard_errors_, plain.standard_errors_)


@pytest.mark.parametrize("name", protocols())
def test_the_measured_stand_for_failed_assays(name):
    design = protocols()[name]
    kept = design.drop_unmeasured(design.subjects[::7])
    totals = (d.weights.groupby(cohort()["event"]).sum() for d in (kept, design))
    assert_allclose(*totals, rtol=0.08)


@pytest.mark.parametrize("name", protocols())
def test_calibration_recovers_the_fit_of_the_cohort(name):
    design, X = protocols()[name], cohort()[["marker"]]
    whole = IPWCoxRegressor().fit(X, outcome(cohort()))
    calibrated = IPWCoxRegressor().fit(*design.calibrate(X).align(X))
    assert calibrated.coef_[0] == pytest.approx(whole.coef_[0], abs=0.1 * whole.standard_errors_[0])


@pytest.mark.parametrize("name", protocols())
def test_replicates_have_the_design_variance_of_a_total(name):
    """Fixed-size draws leave a total of weights far less variable than independent ones would."""
    design, rng = protocols()[name], np.random.default_rng(0)
    totals = [design._replicate(rng).weights.sum() for _ in range(300)]
    variance = design._covariance(design.weights.to_numpy()[:, None]).item()
    assert np.std(totals) == pytest.approx(np.sqrt(variance), rel=0.15)


def test_comparing_protocols_on_a_cohort_of_several_rows():
    X = visits()[["marker", "treated"]]
    y = sknccs.full_cohort(outcome(visits()), subject=X.index)
    samplers = {
        "matched": NCCSampler(match="treated", reuse_controls=False, later_cases="exclude"),
        "counter-matched": NCCSampler(counter_match="treated"),
        "everyone": NCCSampler(len(X), reuse_controls=False),
    }
    table = sknccs.compare_designs(samplers, IPWCoxRegressor(), X, y, n_draws=4, random_state=0)
    table = table.to_frame()
    assert (table["n_failed"] == 0).all()
    assert (table.loc["matched", "n_assays"] == 2 * cohort()["event"].sum()).all()
    assert_allclose(table.loc["everyone", "efficiency"], 1)


def test_controls_who_are_never_cases_may_have_a_competing_event():
    table = cohort()
    cause = np.where(table["event"], 1, 2 * table["event2"])
    y = make_outcome(cause, table["exit"], table["entry"])
    sampler = NCCSampler(2, cause=1, later_cases="exclude", reuse_controls=False, random_state=0)
    design = sampler.fit(table, y).design_
    controls = design.sets["subject"][~design.sets["is_case"]]
    assert set(cause[table.index.isin(controls)]) == {0, 2}
