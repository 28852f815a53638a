"""Aligning a table with a design, and deriving one design from another."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sknccs import (
    CaseCohortSampler,
    DesignWarning,
    IPWCoxRegressor,
    NCCDesign,
    NCCSampler,
    combine_designs,
    full_cohort,
    make_outcome,
    with_weights,
)
from sknccs.datasets import load_flchain, make_salim_cohort
from sknccs.metrics import brier_score, time_dependent_auc, weighted_concordance_index
from tests.design.twins import control_probability, small_study

X, y = load_flchain()
X.index = pd.Index(X.index + 1, name="id")
ANY_DEATH = load_flchain("any")[1]
DESIGN = NCCSampler(2, match="sex", random_state=0).fit(X, y).design_
SAMPLED = X.index.isin(DESIGN.subjects)


def test_align_orders_by_label_whatever_its_type():
    assays = X[SAMPLED].sample(frac=1, random_state=0)
    for table, options in [
        (assays, {}),
        (assays.set_axis(assays.index.astype(str)), {}),
        (assays.reset_index(), {"subject": "id"}),
        (pl.from_pandas(assays.reset_index()), {"subject": "id"}),
    ]:
        pd.testing.assert_frame_equal(DESIGN.align(table, **options)[0], X[SAMPLED])


def test_align_keeps_arrays_and_polars_frames():
    design = NCCSampler(random_state=0).fit(X.to_numpy(), y).design_
    assert_array_equal(design.align(X.to_numpy())[0], X.to_numpy()[design.subjects])
    assert design.align(pl.from_pandas(X))[0].shape == (len(design.subjects), X.shape[1])


def test_align_refuses_what_it_cannot_pair():
    for table, message in [
        (X.drop(DESIGN.subjects[:2]), "no row for 2 of the design's subjects.*drop_unmeasured"),
        (pd.concat([X, X[:1]]), "1 repeated label"),
        (X.reset_index(), "only row numbers"),
        (X.to_numpy(), "only row numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            DESIGN.align(table)


def test_a_design_cannot_be_changed_through_what_it_hands_out_or_was_given():
    table, outcome = X.copy(), y.copy()
    design = NCCSampler(2, match="sex", random_state=0).fit(table, outcome).design_
    outcome["time"], table["sex"] = 1.0, 0
    design.y["weight"] = 0
    weights = design.weights
    weights.iloc[:] = 0
    assert design == DESIGN
    assert design.weights.equals(DESIGN.weights)
    with pytest.raises(AttributeError):
        design.weights = weights


def test_rows_of_one_design_join_after_pickling_and_those_of_two_do_not():
    table, outcome = DESIGN.align(X)
    joined = np.r_[outcome[:900], pickle.loads(pickle.dumps(outcome[900:]))]
    assert_allclose(
        IPWCoxRegressor().fit(table, joined).covariance_,
        IPWCoxRegressor().fit(table, outcome).covariance_,
    )
    with pytest.raises(ValueError, match="different designs"):
        IPWCoxRegressor().fit(table, np.r_[outcome[:900], DESIGN.reweight("glm").y[900:]])


def test_known_weights_are_not_overwritten():
    for wrap in (full_cohort, lambda y: with_weights(y, np.ones(len(y)))):
        with pytest.raises(ValueError, match="already carries weights"):
            wrap(DESIGN.y)


def test_controls_only_weighs_cases_as_controls():
    design = DESIGN.controls_only()
    controls = np.unique(DESIGN.sets.query("~is_case")["subject"])
    p0 = control_probability(X, y, np.flatnonzero(y["event"]), 2, match=["sex"])
    assert_array_equal(design.subjects, controls)
    assert_allclose(design.weights, 1 / p0[controls - 1])
    options = {"n_controls": 2, "match": "sex"}
    with pytest.raises(ValueError, match="Pass `controls=`"):
        NCCDesign.from_indicator(X, y, SAMPLED, **options).controls_only()
    told = NCCDesign.from_indicator(X, y, SAMPLED, **options, controls=X.index.isin(controls))
    assert_allclose(told.controls_only().weights, design.weights)


def test_reuse_for_another_outcome_in_either_order():
    died = ANY_DEATH["event"]
    design = DESIGN.with_outcome(ANY_DEATH).add_cases(died)
    p = np.where(died, 1, DESIGN.inclusion_probability)
    assert_allclose(design.weights, 1 / p[SAMPLED | died])
    assert_array_equal(design.y["event"], died[SAMPLED | died])
    assert design == DESIGN.add_cases(X.index[died]).with_outcome(ANY_DEATH)
    of_sample = DESIGN.with_outcome(ANY_DEATH[SAMPLED])
    with pytest.raises(ValueError, match="no outcome for .* of the added people"):
        of_sample.add_cases(died)
    assert_array_equal(of_sample.add_cases(died, y=ANY_DEATH[died]).y["time"], design.y["time"])


def test_an_unlinked_sample_with_a_separate_table_of_new_cases():
    died = ANY_DEATH["event"]
    linked = IPWCoxRegressor().fit(*DESIGN.with_outcome(ANY_DEATH).add_cases(died).align(X))
    unlinked = NCCDesign.from_unlinked(X[SAMPLED], y[SAMPLED], X, y, n_controls=2, match="sex")
    reused = unlinked.with_outcome(ANY_DEATH[SAMPLED])
    new_cases = X[died].set_axis([f"new{i}" for i in range(died.sum())])
    with pytest.raises(ValueError, match="would count twice"):
        reused.add_cases(new_cases.index, y=ANY_DEATH[died])
    with pytest.raises(ValueError, match="in the design already, with another outcome"):
        reused.add_cases(np.arange(died.sum()), y=ANY_DEATH[died])
    for table, options in [(new_cases, {"drop_duplicates": True}), (X[died], {})]:
        design = reused.add_cases(table.index, y=ANY_DEATH[died], **options)
        both = pd.concat([X[SAMPLED & ~died], table])
        model = IPWCoxRegressor().fit(*design.align(both))
        assert_allclose(model.coef_, linked.coef_)
        assert_allclose(model.covariance_, linked.covariance_, atol=1e-12)


@pytest.mark.parametrize("covered", [SAMPLED, np.ones(len(X), dtype=bool)])
@pytest.mark.parametrize("sampler", [NCCSampler(2, match="sex"), CaseCohortSampler(900)])
def test_splitting_follow_up_changes_nothing(sampler, covered):
    design = sampler.set_params(random_state=0).fit(X, y).design_
    rows = np.flatnonzero(covered | X.index.isin(design.subjects))
    cut = y["time"][rows] * np.random.default_rng(0).uniform(0.1, 0.9, len(rows))
    split = cut > 0
    halves = make_outcome(
        np.r_[y["event"][rows], np.zeros(split.sum())],
        np.r_[y["time"][rows], cut[split]],
        np.r_[np.where(split, cut, -np.inf), np.full(split.sum(), -np.inf)],
    )
    subject = X.index[np.r_[rows, rows[split]]]
    results = []
    for table, outcome in (
        design.align(X),
        design.with_outcome(halves, subject=subject).align(X),
        design.with_outcome(halves, subject=subject).align(X.loc[subject]),
    ):
        model = IPWCoxRegressor().fit(table, outcome)
        risk = model.predict_cumulative_risk(table, 10)
        scores = [
            weighted_concordance_index(outcome, risk, method="uno"),
            time_dependent_auc(outcome, risk, 10),
            brier_score(outcome, risk, 10),
        ]
        interval = model.predict_risk_interval(X[:1], 10)
        results.append(np.r_[model.coef_, model.standard_errors_, scores, np.ravel(interval)])
    assert_allclose(results[1:], [results[0]] * 2, rtol=1e-8)


def test_a_persons_rows_keep_their_order():
    labels = np.tile(DESIGN.subjects, 2)
    eyes = pd.DataFrame({"time": np.arange(len(labels)) + 1.0}, index=labels)
    design = DESIGN.with_outcome(make_outcome(np.ones(len(eyes)), eyes["time"]), subject=labels)
    table, outcome = design.align(eyes)
    assert_array_equal(table["time"], outcome["time"])
    assert_array_equal(table.index, outcome["subject"])
    with pytest.raises(ValueError, match="different numbers of rows"):
        design.align(eyes[1:])


def test_an_outcome_has_to_cover_the_subjects():
    with pytest.raises(ValueError, match="`y` has 5 rows"):
        DESIGN.with_outcome(y[:5])
    with pytest.raises(ValueError, match="no row for 1 subjects"):
        DESIGN.with_outcome(y[SAMPLED][1:], subject=DESIGN.subjects[1:])


def test_combined_probabilities():
    a = NCCSampler(match="sex", random_state=0).fit(X[:5000], y[:5000]).design_
    b = CaseCohortSampler(300, random_state=0).fit(X[:2999:-1], y[:2999:-1]).design_
    design = combine_designs([a, b])
    missed = [1 - d.inclusion_probability.reindex(X.index, fill_value=0) for d in (a, b)]
    assert_allclose(design.inclusion_probability[X.index], 1 - missed[0] * missed[1], atol=1e-15)
    assert set(design.subjects) == {*a.subjects, *b.subjects}
    assert_array_equal(design.y["time"], y["time"][design.subjects - 1])
    assert_allclose(design._censoring_curve(True).at(10.0), DESIGN._censoring_curve(True).at(10.0))


def test_combined_studies_of_different_outcomes_need_one():
    a = NCCSampler(random_state=0).fit(X[:5000], y[:5000]).design_
    b = NCCSampler(random_state=0).fit(X[3000:], ANY_DEATH[3000:]).design_
    design = combine_designs([a, b])
    with pytest.raises(ValueError, match="no outcome in common"):
        design.align(X)
    outcome = design.with_outcome(y, subject=X.index).y
    assert_array_equal(outcome["event"], y["event"][design.subjects - 1])
    assert_array_equal(combine_designs([DESIGN, b]).y["event"].sum(), y["event"].sum())


def test_what_cannot_be_combined():
    other = NCCSampler(random_state=1).fit(X, y).design_
    for designs, message in [
        ([DESIGN, DESIGN], "twice"),
        ([DESIGN.reweight("glm"), other], "came from `reweight`"),
        ([DESIGN, NCCDesign.from_matched(other.sets)], "linked cohort"),
    ]:
        with pytest.raises(ValueError, match=message):
            combine_designs(designs)
    numbered = [
        NCCSampler(random_state=0).fit(X[rows].to_numpy(), y[rows]).design_
        for rows in (slice(5000), slice(2000, None))
    ]
    with pytest.warns(DesignWarning, match="labelled by row number"):
        combine_designs(numbered)


def test_failed_assays_are_made_up_within_case_status_and_stratum():
    failed = pd.Series(np.random.default_rng(0).random(SAMPLED.sum()) < 0.2, DESIGN.subjects)
    share = (~failed).groupby([y["event"][SAMPLED], X["sex"][SAMPLED]]).transform("mean")
    design = DESIGN.drop_unmeasured(failed)
    assert_allclose(design.weights, (DESIGN.weights / share)[~failed])
    labels = DESIGN.subjects[failed]
    assert design == DESIGN.drop_unmeasured(labels[:9]).drop_unmeasured(labels[9:].astype(str))
    assert design.reweight("glm") == DESIGN.reweight("glm").drop_unmeasured(labels)
    assert DESIGN.drop_unmeasured([]) == DESIGN
    with pytest.raises(ValueError, match="missing from the sample"):
        DESIGN.drop_unmeasured(X.index[~SAMPLED][:1])
    male_cases = X.index[y["event"] & (X["sex"] == 1)]
    with pytest.raises(ValueError, match="nobody can stand for them.*by_stratum=False"):
        DESIGN.drop_unmeasured(male_cases)
    pooled = DESIGN.drop_unmeasured(male_cases, by_stratum=False).y
    assert_allclose(pooled["weight"][pooled["event"]].sum(), y["event"].sum())


def test_local_weights_recover_each_stratum_exactly():
    weights = DESIGN.reweight("local").weights
    assert_allclose(weights.groupby(X["sex"]).sum(), X["sex"].value_counts().sort_index())


@pytest.mark.parametrize("method", ["glm", "gam", "local"])
def test_estimated_weights_repair_sampling_that_strayed_from_the_protocol(method):
    old = X["age"].to_numpy() > 65
    kept = SAMPLED & (y["event"] | old | (np.random.default_rng(0).random(len(X)) < 0.4))
    with small_study():
        design = NCCDesign.from_indicator(X, y, kept, n_controls=2, match="sex")
    repaired = design.reweight(method, auxiliary=pd.Series(old, X.index))
    assert np.average(old[kept], weights=design.weights) > old.mean() + 0.1
    assert np.average(old[kept], weights=repaired.weights) == pytest.approx(old.mean(), abs=0.03)
    assert repaired.reweight(events="samuelsen").weights.equals(repaired.weights)
    assert repaired.reweight("km") == design


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "kernel"}, ValueError, "`method` must be one of"),
        ({"events": "edelmann"}, ValueError, "`events` must be one of"),
        ({"auxiliary": X[["age"]]}, ValueError, "needs the method"),
        ({"method": "glm", "auxiliary": ["age"]}, TypeError, "takes the columns themselves"),
        (
            {"method": "glm", "auxiliary": X[SAMPLED]},
            ValueError,
            "`auxiliary` has no row for .* of the cohort",
        ),
    ],
)
def test_bad_choices_of_weights(options, error, message):
    with pytest.raises(error, match=message):
        DESIGN.reweight(**options)


def test_a_logistic_model_that_misfits_warns_until_it_is_mended():
    X, y = make_salim_cohort(random_state=0)
    design = NCCSampler(2, random_state=0).fit(X, y).design_
    with pytest.warns(DesignWarning, match="fits the sampling badly"):
        design.reweight("glm")
    weights = design.reweight("glm", auxiliary=np.log(y["time"])).weights
    assert weights @ design.y["time"] == pytest.approx(y["time"].sum(), rel=0.01)
