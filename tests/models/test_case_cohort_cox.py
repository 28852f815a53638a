"""The case-cohort pseudo-likelihoods against R, slow loops and repeated sampling."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from sknccs import (
    CaseCohortCox,
    CaseCohortDesign,
    CaseCohortSampler,
    DesignWarning,
    IPWCoxRegressor,
    NCCSampler,
    combine_designs,
    full_cohort,
    make_outcome,
    with_weights,
)
from sknccs.outcome._read import rewrite

METHODS = ["prentice", "self-prentice", "barlow", "borgan-i", "borgan-ii"]
COLUMNS = ["a", "b"]
PERSON = pd.DataFrame({"a": [0.5], "b": [1.0]})


def make_cohort(n, seed, delayed=False):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"a": rng.normal(size=n), "b": rng.integers(2, size=n).astype(float)})
    X["group"] = (X.a + rng.normal(size=n) > 1).astype(int)
    entry = rng.uniform(0, 2, n) * delayed
    failure = rng.exponential(40 * np.exp(-0.4 * X.a - 0.4 * X.b))
    censoring = np.minimum(rng.exponential(20, n), 6)
    time = entry + np.minimum(failure, censoring)
    return X, make_outcome(failure < censoring, time, entry if delayed else None)


def draw(X, y, size, seed=0, **options):
    return CaseCohortSampler(size, random_state=seed, **options).fit(X, y).design_


def estimates(model, start=None):
    """The coefficients and a log cumulative hazard; and their standard errors."""
    interval = model.predict_risk_interval(PERSON, 4, start=start)
    value, _, upper = np.log(-np.log1p(-np.ravel(interval)))
    return np.r_[model.coef_, value], np.r_[model.standard_errors_, (upper - value) / 1.959964]


@pytest.fixture(scope="module")
def study():
    X, y = make_cohort(3000, 0)
    return X, y, draw(X, y, 400, strata="group", allocation="cases")


CCH_METHODS = pytest.mark.parametrize(
    ("name", "method", "strata"),
    [
        ("Prentice", "prentice", None),
        ("SelfPrentice", "self-prentice", None),
        ("LinYing", "borgan-ii", None),
        ("I.Borgan", "borgan-i", "local_histology"),
        ("II.Borgan", "borgan-ii", "local_histology"),
    ],
)


@CCH_METHODS
def test_agrees_with_cch_on_the_light_chain_cohort(name, method, strata):
    stored = json.loads((Path(__file__).parents[1] / "reference" / "cch.json").read_text())
    d, sizes = pd.DataFrame(stored["data"]).set_index("id"), stored["sizes"]
    design = CaseCohortDesign.from_indicator(
        d,
        make_outcome(d.event, d.time),
        d.in_subcohort,
        strata=strata and "old",
        cohort_size=dict(enumerate(sizes)) if strata else sum(sizes),
    )
    model = CaseCohortCox(method, variance="large-sample")
    model.fit(*design.align(d[["age", "male", "log_kappa"]]))
    assert_allclose(model.coef_, stored["fits"][name]["coef"], rtol=1e-6)
    assert_allclose(model.standard_errors_, stored["fits"][name]["se"], rtol=0.05)


@CCH_METHODS
def test_agrees_with_cch(shared_reference, name, method, strata):
    answer = pd.DataFrame(json.loads((shared_reference / "wilms.json").read_text())[name])
    d = pd.read_csv(shared_reference / "wilms.csv", index_col="id")
    y = make_outcome(d.event, d.time)
    design = CaseCohortDesign.from_indicator(d, y, d.in_subcohort, strata=strata)
    model = CaseCohortCox(method, ties="efron").fit(*design.align(d[answer.index]))
    assert_allclose(model.coef_, answer.coef, atol=2e-3)
    assert_allclose(model.standard_errors_, answer.se, rtol=0.05)


def denominator_weights(method, i, member, group, event):
    """Everyone's weight in the denominator of case i, straight from the definitions."""
    if method == "borgan-ii":
        share = pd.Series(member[~event]).groupby(group[~event]).mean()[group].to_numpy()
        return np.where(event, 1.0, member / share)
    inverse = 1 / pd.Series(member).groupby(group).mean()[group].to_numpy()
    weight = member * inverse
    weight[i] = {"prentice": inverse[i], "barlow": 1.0}.get(method, weight[i])
    return weight


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.sampled_from(METHODS), st.booleans())
def test_solves_its_score_equation_and_scales_its_baseline(seed, method, stratified):
    X, y = make_cohort(300, seed, delayed=True)
    design = draw(X, y, 120, seed, strata="group" if stratified else None)
    model = CaseCohortCox(method).fit(*design.align(X[COLUMNS]))
    x, member = X[COLUMNS].to_numpy(), X.index.isin(design.subcohort)
    facts = member, X.group.to_numpy() * stratified, y["event"]
    risk, score, hazard = np.exp(x @ model.coef_), 0.0, 0.0
    for i in np.flatnonzero(y["event"]):
        t = y["time"][i]
        at_risk = risk * (y["entry"] < t) * (t <= y["time"])
        weight = at_risk * denominator_weights(method, i, *facts)
        if weight.any():
            score += x[i] - weight @ x / weight.sum()
        if 1 < t <= 5:
            of_baseline = "barlow" if method == "prentice" else method
            hazard += 1 / (at_risk @ denominator_weights(of_baseline, i, *facts))
    assert_allclose(score, 0, atol=1e-7)
    expected = 1 - np.exp(-hazard * risk[:5])
    assert_allclose(model.predict_cumulative_risk(X[COLUMNS][:5], 4, start=1), expected)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("method", METHODS)
def test_with_everyone_in_the_subcohort_it_is_cox(method, ties):
    X, y = make_cohort(400, 1)
    y = make_outcome(y["event"], np.floor(y["time"]))
    expected = estimates(IPWCoxRegressor(ties=ties).fit(X[COLUMNS], full_cohort(y)))
    design = CaseCohortDesign.from_indicator(X, y, np.ones(len(X), dtype=bool))
    for everyone in (design.y, full_cohort(y)):
        model = CaseCohortCox(method, ties=ties).fit(X[COLUMNS], everyone)
        assert_allclose(estimates(model), expected, rtol=1e-6)
        assert_allclose(model.unique_times_, np.unique(y["time"]))


@pytest.mark.parametrize("method", METHODS)
def test_split_follow_up_changes_nothing(study, method):
    X, y, design = study
    middle, never = y["time"] / 2, np.zeros(len(y), dtype=bool)
    rows = make_outcome(np.r_[never, y["event"]], np.r_[middle, y["time"]], np.r_[never, middle])
    split = design.with_outcome(rows, subject=np.r_[X.index, X.index])
    whole, halves = (CaseCohortCox(method).fit(*d.align(X[COLUMNS])) for d in (design, split))
    assert_allclose(estimates(halves), estimates(whole), rtol=1e-7)


@pytest.mark.parametrize(("method", "lost"), [("prentice", 0), ("borgan-i", 4), ("barlow", 0)])
def test_perturbation_reproduces_the_standard_errors(study, method, lost):
    X, _, design = study
    if lost:
        design = design.drop_unmeasured(design.subjects[::lost])
    X, y = design.align(X[COLUMNS])
    rng, values = np.random.default_rng(0), []
    for _ in range(400):
        replicate = design._replicate(rng)
        perturbed = rewrite(y, weight=replicate._row_weights[y["row"]], design=replicate)
        model = CaseCohortCox(method).fit(X, perturbed)
        values.append(
            [*model.coef_, np.log(-np.log1p(-model.predict_cumulative_risk(PERSON, 4)[0]))]
        )
    errors = estimates(CaseCohortCox(method).fit(X, y))[1]
    assert_allclose(np.std(values, axis=0), errors, rtol=0.12)


def test_intervals_hold_in_a_fold_with_failed_assays():
    values, errors = [], []
    for seed in range(200):
        X, y = make_cohort(2500, seed)
        design = draw(X, y, 400, seed, strata="group", allocation="cases")
        X, y = design.drop_unmeasured(design.subjects[::5]).align(X[COLUMNS])
        fold = np.arange(len(y)) % 4 > 0
        value, error = estimates(CaseCohortCox("barlow").fit(X[fold], y[fold]))
        values.append(value)
        errors.append(error)
    spread = np.std(values, axis=0)
    truth = [0.4, 0.4, np.log(4 / 40) + 0.6]
    assert (np.abs(np.mean(values, axis=0) - truth) < 0.3 * spread).all()
    assert_allclose(np.mean(errors, axis=0), spread, rtol=0.15)


def test_a_case_that_outlives_the_subcohort_adds_to_the_baseline_only():
    X, y = make_cohort(500, 2)
    member = np.arange(500) % 3 == 1
    y["event"][0], y["time"][0] = True, 9.0
    design = CaseCohortDesign.from_indicator(X, y, member)
    X, y = design.align(X[COLUMNS])
    model = CaseCohortCox("self-prentice").fit(X, y)
    assert_allclose(model.coef_, CaseCohortCox("self-prentice").fit(X[1:], y[1:]).coef_)
    assert_allclose(model.predict_cumulative_risk(X[:1], 2, start=7), 1 - np.exp(-1))


def test_the_sample_alone_gives_the_same_fit(study):
    X, y, design = study
    sample = X.loc[design.subjects]
    alone = CaseCohortDesign.from_indicator(
        sample,
        y[design.subjects],
        sample.index.isin(design.subcohort),
        strata="group",
        cohort_size=X.group.value_counts().to_dict(),
    )
    first, second = (CaseCohortCox().fit(*d.align(X[COLUMNS])) for d in (design, alone))
    assert_allclose(estimates(pickle.loads(pickle.dumps(first))), estimates(second))


def test_works_after_a_sampler_in_a_pipeline(study):
    X, y, _ = study
    pipeline = make_pipeline(CaseCohortSampler(300, random_state=0), CaseCohortCox())
    assert cross_val_score(pipeline, X[COLUMNS], y, cv=2, error_score="raise").min() > 0.55


def test_another_outcome_needs_all_its_cases(study):
    X, _, design = study
    other = make_cohort(len(X), 1)[1]
    reused = design.with_outcome(other)
    for partial in (reused, design.controls_only()):
        with pytest.raises(ValueError, match=r"every case.*add_cases"):
            CaseCohortCox().fit(*partial.align(X[COLUMNS]))
    fresh = CaseCohortDesign.from_indicator(
        X, other, X.index.isin(design.subcohort), strata="group"
    )
    added, expected = (
        CaseCohortCox(variance="large-sample").fit(*d.align(X[COLUMNS]))
        for d in (reused.add_cases(other["event"]), fresh)
    )
    assert_allclose(estimates(added), estimates(expected), rtol=1e-7)


def test_refuses_other_designs(study):
    X, y, design = study
    nested = NCCSampler(random_state=0).fit(X, y).design_
    for message, data in {
        "no design": (X, y),
        "only weights": (X, with_weights(y, np.full(len(y), 2.0))),
        "nested case-control": nested.align(X),
        "several studies": combine_designs([design, nested]).align(X),
    }.items():
        with pytest.raises(ValueError, match=f"CaseCohortCox needs a case-cohort.*{message}"):
            CaseCohortCox().fit(*data)
    X, y = design.align(X[COLUMNS])
    outside = ~X.index.isin(design.subcohort)
    with pytest.raises(ValueError, match="is in the subcohort"):
        CaseCohortCox().fit(X[outside], y[outside])
    with pytest.raises(ValueError, match="`method` must be one of"):
        CaseCohortCox("lin-ying").fit(X, y)


def test_estimated_weights_are_followed_or_refused(study):
    X, _, design = study
    X, y = design.reweight("glm").align(X[COLUMNS])
    assert_allclose(
        estimates(CaseCohortCox("borgan-ii").fit(X, y)), estimates(IPWCoxRegressor().fit(X, y))
    )
    with pytest.raises(ValueError, match=r"estimated.*borgan-ii"):
        CaseCohortCox("barlow").fit(X, y)


def test_prentice_warns_of_heavy_ties(study):
    X, y, _ = study
    design = draw(X, make_outcome(y["event"], np.ceil(y["time"])), 300)
    with pytest.warns(DesignWarning, match="tied"):
        CaseCohortCox().fit(*design.align(X[COLUMNS]))


@pytest.mark.parametrize("method", METHODS)
def test_strata_are_centres_whose_follow_up_never_overlaps(method):
    X, y = make_cohort(3000, 1, delayed=True)
    X["centre"] = np.array(["north", "south", "west"])[np.arange(len(X)) % 3]
    shift = 100.0 * (np.arange(len(X)) % 3)
    apart = make_outcome(y["event"], y["time"] + shift, y["entry"] + shift)
    table, y_sample = draw(X, y, 500, strata="group").align(X[[*COLUMNS, "centre"]])
    model = CaseCohortCox(method, strata="centre").fit(table, y_sample)
    pooled = CaseCohortCox(method).fit(*draw(X, apart, 500, strata="group").align(X[COLUMNS]))
    assert_allclose(model.coef_, [*pooled.coef_, np.nan])
    assert_allclose(model.covariance_[:2, :2], pooled.covariance_, rtol=1e-6)
    assert_allclose(
        model.predict_risk_interval(PERSON.assign(centre="south"), 4, start=1),
        pooled.predict_risk_interval(PERSON, 4, start=101),
        rtol=1e-6,
    )


def test_only_prentices_method_bears_many_small_centres():
    X, y = make_cohort(6000, 0)
    table, y = draw(X, y, 600).align(X[COLUMNS].assign(centre=np.arange(len(X)) % 200))
    model = CaseCohortCox(strata="centre").fit(table, y)
    assert abs(model.coef_[0] - 0.4) < 2 * model.standard_errors_[0]
    with pytest.warns(DesignWarning, match="too few sampled controls.*Prentice"):
        assert model.set_params(method="borgan-ii").fit(table, y).coef_[0] > 0.4
