"""`TwoPhaseDesign`, against R's survey and closed forms."""

import json
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sknccs
from sknccs import DesignWarning, IPWCoxRegressor, TwoPhaseDesign, make_outcome
from tests.simulations._protocols import Cohort

COLUMNS = ["age", "smoker", "sex"]


def test_the_light_chain_cohort_agrees_with_survey():
    answers = json.loads((Path(__file__).parents[2] / "reference" / "two_phase.json").read_text())
    cohort = pd.DataFrame(answers["cohort"])
    cohort.index += 1
    sample = pd.DataFrame(answers["sample"]).set_index("id")
    y, measured = make_outcome(cohort["event"], cohort["time"]), cohort.index.isin(sample.index)
    design = TwoPhaseDesign.from_indicator(cohort, y, measured, strata=["male", "old"])
    assert_allclose(design.weights, sample["weight"], rtol=1e-12)
    X, y = design.align(sample.join(cohort)[["age", "male", "log_kappa"]])
    model = IPWCoxRegressor(ties="breslow").fit(X, y)
    assert_allclose(model.coef_, answers["coef"], atol=1e-6)
    assert_allclose(model.standard_errors_, np.sqrt(np.diag(answers["covariance"])), rtol=0.1)
    model.set_params(variance="large-sample").fit(X, y)
    assert_allclose(model.covariance_, answers["covariance"], rtol=1e-3)
    # The design's own variance, without a model's allowance for small studies.
    influence = y["weight"] * (X["log_kappa"].to_numpy() - answers["mean"]) / len(cohort)
    assert_allclose(influence.sum(), 0, atol=1e-12)
    assert_allclose(np.sqrt(design._covariance(influence[:, None])), answers["mean_se"], rtol=1e-3)


def test_the_zinc_study_agrees_with_survey(shared_reference):
    table = pd.read_csv(shared_reference / "zinc.csv", index_col="id")
    answers = json.loads((shared_reference / "zinc.json").read_text())
    y = make_outcome(table["event"], table["time"])
    design = TwoPhaseDesign.from_indicator(table, y, table["measured"], strata=answers["strata"])
    model = IPWCoxRegressor(ties="breslow").fit(*design.align(table[list(answers["coef"])]))
    assert_allclose(model.coef_, list(answers["coef"].values()), atol=1e-6)
    assert_allclose(model.standard_errors_, list(answers["se"].values()), rtol=0.1)


def test_over_every_possible_sample_the_rates_and_the_variance_are_exact():
    value = np.array([1.0, 4, -2, 0.5, 3, -1, 7])
    y = make_outcome([1, 1, 1, 0, 0, 0, 0], [1, 2, 3, 4, 5, 6, 7])
    X, drawn, totals, variances = pd.DataFrame({"value": value}), [], [], []
    for cases, others in product(combinations(range(3), 2), combinations(range(3, 7), 2)):
        drawn.append(X.index.isin([*cases, *others]))
        design = TwoPhaseDesign.from_indicator(X, y, drawn[-1])
        contribution = design.weights.to_numpy() * value[drawn[-1]]
        totals.append(contribution.sum())
        variances.append(design._covariance(contribution[:, None])[0, 0])
    assert_allclose(design.inclusion_probability, np.mean(drawn, axis=0))
    assert_allclose(np.mean(totals), value.sum())
    # The second term is the variance that the cohort's own total has.
    assert_allclose(np.mean(variances), np.var(totals) + value @ value)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([None, 1, [1, 2]]), st.floats(0.4, 0.8))
def test_a_weight_is_the_size_of_its_cell_over_the_number_measured(seed, cause, share):
    cohort = Cohort.simulate(seed, 1000, "competing")
    measured, code = cohort.rng.random(1000) < share, cohort.y["cause"]
    cell = code * (code == 1) if cause == 1 else code
    design = TwoPhaseDesign.from_indicator(cohort.X, cohort.y, measured, strata="sex", cause=cause)
    fraction = pd.Series(measured).groupby([cohort.X["sex"], cell]).transform("mean")
    assert_allclose(design.inclusion_probability, fraction)
    assert_allclose(design.weights, 1 / fraction[measured])


@pytest.fixture(scope="module")
def study():
    cohort = Cohort.simulate(0, 3000)
    return cohort, cohort.two_phase(cohort.frequency_matched("sex", 0.6), strata="sex")


def test_failed_assays_give_the_design_of_those_who_remain(study):
    cohort, design = study
    failed = design.subjects[::5]
    remain = cohort.X.index.isin(design.subjects.difference(failed))
    fits = [
        IPWCoxRegressor().fit(*d.align(cohort.X[COLUMNS]))
        for d in (design.drop_unmeasured(failed), cohort.two_phase(remain, strata="sex"))
    ]
    assert_allclose(fits[0].coef_, fits[1].coef_)
    assert_allclose(fits[0].standard_errors_, fits[1].standard_errors_, rtol=0.02)


def test_calibration_comes_near_the_cohorts_precision_and_survives_a_file(study, tmp_path):
    cohort, design = study
    X = cohort.X[COLUMNS]
    design.calibrate(X).save(tmp_path / "study.ncc")
    loaded = sknccs.load_design(tmp_path / "study.ncc")
    assert type(loaded) is TwoPhaseDesign
    before, after, whole = (
        IPWCoxRegressor().fit(*data).standard_errors_[0]
        for data in (design.align(X), loaded.align(X), (X, sknccs.full_cohort(cohort.y)))
    )
    assert before > 1.3 * whole
    assert after == pytest.approx(whole, rel=0.15)


def test_replicates_know_that_the_cells_have_fixed_sizes(study):
    cohort, design = study
    X, y = design.align(cohort.X[["sex"]])
    design_error, robust = (
        IPWCoxRegressor(variance=variance).fit(X, y).standard_errors_[0]
        for variance in ("design", "robust")
    )
    result = sknccs.perturb(IPWCoxRegressor(), X, y, n_resamples=150, random_state=0)
    assert design_error < 0.75 * robust
    assert result.standard_error.iloc[0] == pytest.approx(design_error, rel=0.15)


@pytest.mark.parametrize("method", ["glm", "gam", "local"])
def test_estimated_weights_add_up_to_the_cohort(study, method):
    assert study[1].reweight(method).weights.sum() == pytest.approx(3000, rel=0.02)


def test_what_needs_sets_a_subcohort_or_a_sampler_refuses(study):
    cohort, design = study
    X, y = design.align(cohort.X[COLUMNS])
    for call in (
        lambda: sknccs.LangholzBorgan().fit(X, y),
        lambda: sknccs.CaseCohortCox().fit(X, y),
        design.controls_only,
        lambda: design.reweight(events="samuelsen"),
    ):
        with pytest.raises(ValueError, match="two-phase"):
            call()
    with pytest.raises(TypeError, match="`samplers` must be"):
        sknccs.compare_designs([design], IPWCoxRegressor(), cohort.X[COLUMNS], cohort.y)


def test_masks_that_cannot_be_a_two_phase_sample(study):
    cohort, _ = study
    for measured, says in [
        (cohort.is_case, "0 without"),
        (~cohort.is_case, "marks 0 people with the event"),
        (np.ones(3000, dtype=bool), "just the sample"),
    ]:
        with pytest.raises(ValueError, match=says):
            cohort.two_phase(measured)


@pytest.mark.parametrize(("event", "lost"), [(True, "of its events"), (False, "person-time")])
def test_a_cell_in_which_nobody_was_measured_warns(study, event, lost):
    cohort, _ = study
    empty = (cohort.X["centre"] == 4) & (cohort.is_case == event)
    with pytest.warns(DesignWarning, match=f"{lost}.*nobody was drawn from their cell"):
        cohort.two_phase(cohort.frequency_matched("centre") & ~empty, strata="centre")
