"""Langholz and Borgan's baseline and its variance, against slow loops and known truths."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import ndtri

from sknccs import (
    CompetingRisks,
    IPWCoxRegressor,
    LangholzBorgan,
    NCCDesign,
    NCCSampler,
    full_cohort,
    make_outcome,
    perturb,
)
from sknccs.datasets import load_flchain
from sknccs.outcome._read import rewrite

pytestmark = pytest.mark.filterwarnings("ignore::sknccs.DesignWarning")

COLUMNS = ["marker", "age", "sex"]
NEW = pd.DataFrame({"marker": [-1.0, 0.3, 1.5], "age": [52, 60, 71], "sex": [0, 1, 1]})


@cache
def cohort(n=1500, seed=0, *, delayed=False, tied=True, rate=0.02):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"marker": rng.normal(size=n), "age": rng.integers(50, 75, n), "sex": rng.integers(0, 2, n)}
    )
    onset = rng.exponential(1 / (rate * np.exp(X @ [0.7, 0.05, 0.6] - 3.5)))
    time = np.minimum(onset, rng.uniform(4, 14, n))
    event, entry = time == onset, rng.integers(0, 3, n) if delayed else 0
    time = entry + (np.ceil(time * 4) / 4 if tied else time)
    return X, make_outcome(event, time, entry if delayed else None)


def draw(X, y, n_controls=2, random_state=0, **options):
    return NCCSampler(n_controls, random_state=random_state, **options).fit(X, y).design_


def log_hazard(risk):
    return np.log(-np.log1p(-risk))


def log_errors(model, X=NEW, time=8, **options):
    interval = model.predict_risk_interval(X, time, **options)
    return (log_hazard(interval.upper) - log_hazard(interval.risk)) / ndtri(0.975)


@dataclass
class SlowSet:
    sex: int
    time: float
    members: np.ndarray  # the case first


def slow_sets(design, X):
    """The sets whose case is in `X`, each with one case."""
    table = design.sets[design.sets["subject"].isin(X.index)]
    return [
        SlowSet(X.loc[rows["subject"].iloc[0], "sex"], rows["time"].iloc[0], members)
        for _, rows in table.groupby("set")
        if rows["is_case"].any()
        for members in [X.loc[rows["subject"], ["marker", "age"]].to_numpy(float)]
    ]


def slow_loss(sets, coef):
    return sum(np.logaddexp.reduce((one.members - one.members[0]) @ coef) for one in sets)


def slow_terms(sets, coef, row, n_at_risk, start, stop, pooled=False):
    """Each set's share of a row's cumulative hazard, and the sum's derivative in `coef`."""
    terms, slope = [], np.zeros(2)
    for one in sets:
        if (pooled or one.sex == row["sex"]) and start < one.time <= stop:
            gap = one.members - row[["marker", "age"]].to_numpy(float)
            risk = np.exp(gap @ coef)
            terms.append(1 / (n_at_risk(one) * risk.mean()))
            slope -= terms[-1] * risk @ gap / risk.sum()
    return np.array(terms), slope


def slow_risks(sets, model, n_at_risk, start=0, pooled=False, factor=1):
    hazards = [
        slow_terms(sets, model.coef_[:2], row, n_at_risk, start, start + 8, pooled)[0].sum()
        for _, row in NEW.iterrows()
    ]
    return -np.expm1(-factor * np.array(hazards))


def counter(X, y, weight=1.0, pooled=False):
    entry = y["entry"] if "entry" in y.dtype.names else -np.inf

    def n_at_risk(one):
        at_risk = (entry < one.time) & (one.time <= y["time"])
        return (weight * (at_risk & (pooled | (X["sex"].to_numpy() == one.sex)))).sum()

    return n_at_risk


@pytest.mark.parametrize("delayed", [False, True])
@pytest.mark.parametrize("tied_cases", ["eligible", "exclude"])
def test_risks_and_intervals_equal_a_slow_loop(delayed, tied_cases):
    people, outcome = cohort(delayed=delayed)
    design = draw(people, outcome, match="sex", tied_cases=tied_cases)
    X, y = design.align(people)
    model, sets, start = LangholzBorgan().fit(X, y), slow_sets(design, X), 1.0 * delayed
    interval = model.predict_risk_interval(NEW, 8, start=start)
    for i, row in NEW.iterrows():
        terms, slope = slow_terms(
            sets, model.coef_[:2], row, counter(people, outcome), start, start + 8
        )
        error = np.sqrt(terms @ terms + slope @ model.covariance_[:2, :2] @ slope) / terms.sum()
        expected = -np.expm1(-terms.sum() * np.exp(ndtri([0.5, 0.025, 0.975]) * error))
        assert_allclose([limit[i] for limit in interval], expected, rtol=1e-9)


def test_the_general_variance_reduces_to_the_classical_one():
    people, outcome = cohort()
    model = LangholzBorgan().fit(*draw(people, outcome, match="sex").align(people))
    classical = log_errors(model)
    model._hazard._is_classical = False
    assert_allclose(log_errors(model), classical, rtol=1e-9)


def test_sets_that_hold_everyone_give_the_cox_model():
    people, outcome = cohort(300, tied=False, rate=0.05)
    model = LangholzBorgan().fit(*draw(people, outcome, 300, match="sex").align(people))
    cox = IPWCoxRegressor(strata="sex").fit(people, full_cohort(outcome))
    assert_allclose(model.coef_, cox.coef_, rtol=1e-8)
    assert_allclose(model.predict(NEW), cox.predict(NEW), rtol=1e-8)
    assert_allclose(*(m.predict_cumulative_risk(NEW, [3, 8]) for m in (model, cox)), rtol=1e-8)


def test_a_pooled_baseline_has_the_whole_cohort_at_risk():
    people, outcome = cohort()
    design = draw(people, outcome, match="sex")
    X, y = design.align(people)
    with pytest.warns(match="matched on 'sex', but `strata=None` pools"):
        model = LangholzBorgan(strata=None).fit(X, y)
    count = counter(people, outcome, pooled=True)
    expected = slow_risks(slow_sets(design, X), model, count, pooled=True)
    assert_allclose(model.predict_cumulative_risk(NEW, 8), expected, rtol=1e-9)


@pytest.mark.parametrize("subset", ["fold", "subgroup"])
def test_part_of_the_rows_has_their_weighted_count_at_risk(subset):
    people, outcome = cohort()
    design = draw(people, outcome, match="sex")
    X, y = design.align(people)
    kept = np.arange(len(X)) % 5 > 0 if subset == "fold" else (X["age"] > 58).to_numpy()
    X, y = X[kept], y[kept]
    model, sets = LangholzBorgan().fit(X, y), slow_sets(design, X)
    assert any(len(one.members) == 1 for one in sets)
    expected = slow_risks(sets, model, counter(X, y, y["weight"]))
    assert_allclose(model.predict_cumulative_risk(NEW, 8), expected, rtol=1e-9)


def test_a_whole_stratum_keeps_the_cohorts_count():
    people, outcome = cohort()
    design = draw(people, outcome, match="sex")
    X, y = design.align(people)
    men = (X["sex"] == 1).to_numpy()
    for columns in (COLUMNS, COLUMNS[:2]):
        model = LangholzBorgan().fit(X.loc[men, columns], y[men])
        expected = slow_risks(slow_sets(design, X[men]), model, counter(people, outcome))
        assert_allclose(model.predict_cumulative_risk(NEW[1:], 8), expected[1:], rtol=1e-9)


def censored(y, limit):
    return rewrite(y, event=y["event"] & (y["time"] <= limit), time=np.minimum(y["time"], limit))


def test_censoring_everyone_early_drops_the_later_sets():
    people, outcome = cohort()
    design = draw(people, outcome, match="sex")
    X, y = design.align(people)
    model = LangholzBorgan().fit(X, censored(y, 8))
    sets = [one for one in slow_sets(design, X) if one.time <= 8]
    best = minimize(lambda b: slow_loss(sets, b), [0, 0])
    assert_allclose(model.coef_[:2], best.x, atol=1e-5)
    expected = slow_risks(sets, model, counter(people, outcome))
    assert_allclose(model.predict_cumulative_risk(NEW, 8), expected, rtol=1e-9)


def test_censoring_some_people_early_takes_them_out_of_sets_and_counts():
    people, outcome = cohort()
    design = draw(people, outcome, match="sex")
    X, y = design.align(people)
    leaves = (X["age"] < 58).to_numpy()
    y = censored(y, np.where(leaves, 3, np.inf))
    model = LangholzBorgan().fit(X, y)
    sets = [one for one in slow_sets(design, X) if one.time <= 3]
    sets += [one for one in slow_sets(design, X[~leaves]) if one.time > 3]
    expected = slow_risks(sets, model, counter(X, y, y["weight"]))
    assert_allclose(model.predict_cumulative_risk(NEW, 8), expected, rtol=1e-9)


@pytest.mark.parametrize("tied_cases", ["eligible", "exclude"])
def test_stated_numbers_at_risk_replace_the_cohort(tied_cases):
    people, outcome = cohort()
    design = draw(people, outcome, match="sex", tied_cases=tied_cases)
    X = people.loc[design.subjects]
    alone = NCCDesign.from_sets(
        X, outcome[design.subjects], design.sets, match="sex", tied_cases=tied_cases
    )
    fits = [LangholzBorgan().fit(*d.align(X)) for d in (design, alone)]
    assert_allclose(*(fit.predict_risk_interval(NEW, 8) for fit in fits), rtol=1e-9)


def test_a_caliper_counts_the_stratum_and_holds_its_coefficient():
    people, outcome = cohort()
    design = draw(people, outcome, match="sex", caliper={"age": 2})
    X, y = design.align(people)
    model = LangholzBorgan().fit(X, y)
    weighted = IPWCoxRegressor(strata="sex").fit(X, y)
    sets, held = slow_sets(design, X), weighted.coef_[1]
    best = minimize(lambda b: slow_loss(sets, [b[0], held]), [0])
    assert_allclose(model.coef_[:2], [best.x[0], held], atol=1e-5)
    assert_allclose(model.standard_errors_[1], weighted.standard_errors_[1], rtol=1e-9)
    assert "weighted Cox" in model.summary().loc["age", "note"]
    expected = slow_risks(sets, model, counter(people, outcome))
    assert_allclose(model.predict_cumulative_risk(NEW, 8), expected, rtol=1e-9)

    alone = NCCDesign.from_sets(X, outcome[X.index], design.sets, match="sex", caliper={"age": 2})
    model = LangholzBorgan().fit(*alone.align(X))
    expected = slow_risks(sets, model, counter(X, y, y["weight"]))
    assert_allclose(model.predict_cumulative_risk(NEW, 8), expected, rtol=1e-9)


def test_cases_stand_for_the_events_that_opened_no_set():
    people, outcome = cohort()
    design = draw(people, outcome, match="sex", case_fraction=0.5)
    X, y = design.align(people)
    model, sets = LangholzBorgan().fit(X, y), slow_sets(design, X)
    n_events = outcome["event"].sum()
    assert len(sets) < y["event"].sum() < n_events
    count, pi = counter(people, outcome), len(sets) / n_events
    expected = slow_risks(sets, model, count, factor=1 / pi)
    assert_allclose(model.predict_cumulative_risk(NEW, 8), expected, rtol=1e-9)

    # Two-phase sampling: the events' own variance, and that of a simple random draw from them.
    terms, slope = slow_terms(sets, model.coef_[:2], NEW.iloc[0], count, 0, 8)
    draw_variance = (1 - pi) * len(sets) * np.pad(terms, (0, len(sets) - len(terms))).var(ddof=1)
    variance = pi * terms @ terms + draw_variance + slope @ model.covariance_[:2, :2] @ slope
    assert_allclose(log_errors(model)[0], np.sqrt(variance) / terms.sum(), rtol=1e-9)


def test_measured_cases_stand_for_those_whose_assay_failed():
    people, outcome = cohort()
    design = draw(people, outcome, match="sex")
    X, y = design.drop_unmeasured(design.subjects[::4]).align(people)
    model = LangholzBorgan().fit(X, y)
    factor = people["sex"][outcome["event"]].value_counts() / X["sex"][y["event"]].value_counts()
    expected = slow_risks(
        slow_sets(design, X), model, counter(people, outcome), factor=factor[NEW["sex"]].to_numpy()
    )
    assert_allclose(model.predict_cumulative_risk(NEW, 8), expected, rtol=1e-9)


def test_cases_picked_by_a_covariate_do_not_bias_its_coefficient():
    people, outcome = cohort(40_000, tied=False)
    people = people.assign(high=people["marker"] > 0)
    design = draw(people, outcome, case_strata="high", case_fraction={True: 0.2, False: 0.9})
    model = LangholzBorgan().fit(*design.align(people[COLUMNS]))
    assert model.standard_errors_[0] < 0.05
    assert (abs(model.coef_ - [0.7, 0.05, 0.6]) < 3 * model.standard_errors_).all()


def joined_sets(people, outcome, **options):
    """A study in which the cases tied in time share one set, as `Epi::ccwc` writes it."""
    sets = draw(people, outcome, tied_cases="exclude", **options).sets
    sets = sets.assign(set=sets["time"]).drop_duplicates(["set", "subject"])
    return NCCDesign.from_sets(people, outcome, sets.drop(columns="n_at_risk"))


def test_tied_cases_are_each_compared_with_the_controls_they_share():
    people, outcome = cohort()
    design = joined_sets(people, outcome)
    model, sets = LangholzBorgan().fit(*design.align(people)), design.sets
    risk = pd.Series(np.exp(people.loc[sets["subject"]].to_numpy() @ model.coef_))
    baseline = 0.0
    for time, rows in sets[sets["time"] <= 8].groupby("time"):
        cases, controls = rows.index[rows["is_case"]], rows.index[~rows["is_case"]]
        for case in cases:
            baseline += 1 / ((outcome["time"] >= time).sum() * risk[[case, *controls]].mean())
    expected = -np.expm1(-baseline * np.exp(NEW @ model.coef_))
    assert_allclose(model.predict_cumulative_risk(NEW, 8), expected, rtol=1e-9)


def test_sets_of_many_tied_cases_give_the_true_hazard():
    errors = []
    for seed in range(1, 13):
        people, outcome = cohort(5000, seed, rate=0.01)
        model = LangholzBorgan().fit(*joined_sets(people, outcome).align(people))
        errors.append(log_hazard(model.predict_cumulative_risk(NEW, 8)))
    errors = np.array(errors) - (np.log(0.08) - 3.5 + NEW.to_numpy() @ [0.7, 0.05, 0.6])
    assert (abs(errors.mean(axis=0)) < 3 * errors.std(axis=0, ddof=1) / np.sqrt(12)).all()


@pytest.mark.parametrize(
    "options", [{}, {"caliper": {"age": 2}}, {"case_fraction": 0.6}], ids=lambda o: "".join(o)
)
@pytest.mark.parametrize("fold", [False, True])
def test_splitting_follow_up_changes_nothing(options, fold):
    people, outcome = cohort(delayed=True)
    design = draw(people, outcome, match="sex", **options)
    entry, time = outcome["entry"], outcome["time"]
    middle = np.maximum(np.floor((entry + time) * 2) / 4, entry + 0.1)  # often a set's very time
    halves = make_outcome(
        np.r_[outcome["event"], np.zeros(len(time), bool)],
        np.r_[time, middle],
        np.r_[middle, entry],
    )
    fits = []
    for version in (design, design.with_outcome(halves, subject=np.tile(people.index, 2))):
        X, y = version.align(people)
        kept = (X.index % 5 > 0) | (not fold)
        fits.append(LangholzBorgan().fit(X[kept], y[kept]))
    assert_allclose(*(fit.coef_ for fit in fits), rtol=1e-9)
    assert_allclose(*(fit.covariance_ for fit in fits), rtol=1e-8)
    assert_allclose(*(fit.predict_risk_interval(NEW, 8, start=1) for fit in fits), rtol=1e-8)


def test_a_changing_covariate_is_read_at_the_sets_time():
    people, outcome = cohort(tied=False)
    design, long = draw(people, outcome), outcome["time"] > 4
    table = pd.concat([people, people[long].assign(marker=lambda t: t["marker"] + t["age"] % 3)])
    rows = make_outcome(
        np.r_[outcome["event"] & ~long, outcome["event"][long]],
        np.r_[np.minimum(outcome["time"], 4), outcome["time"][long]],
        np.r_[np.zeros(len(long)), np.full(long.sum(), 4)],
    )
    model = LangholzBorgan().fit(*design.with_outcome(rows, subject=table.index).align(table))
    sets = design.sets
    members = people.loc[sets["subject"]].reset_index(drop=True)
    members["marker"] += (sets["time"] > 4) * (members["age"] % 3)
    bare = NCCDesign.from_matched(sets, subject_column=None)
    assert_allclose(model.coef_, LangholzBorgan().fit(*bare.align(members)).coef_, rtol=1e-9)


def test_ridge_maximises_the_penalised_likelihood():
    people, outcome = cohort()
    design = draw(people, outcome, match="sex")
    X, y = design.align(people)
    model, sets = LangholzBorgan(alpha={"marker": 30}).fit(X, y), slow_sets(design, X)
    best = minimize(lambda b: slow_loss(sets, b) + 15 * b[0] ** 2, [0, 0])
    assert_allclose(model.coef_[:2], best.x, atol=1e-5)
    with pytest.raises(ValueError, match="penalised fit has no ordinary"):
        model.predict_risk_interval(NEW, 8)


def test_with_only_the_matching_variable_the_baseline_is_nelson_aalen():
    people, outcome = cohort()
    model = LangholzBorgan().fit(*draw(people, outcome, match="sex").align(people[["sex"]]))
    time, event = (outcome[name][people["sex"] == 1] for name in ("time", "event"))
    terms = 1 / (time >= time[event & (time <= 8), None]).sum(axis=1)
    assert_allclose(model.predict_cumulative_risk(NEW, 8)[1], -np.expm1(-terms.sum()))
    assert_allclose(log_errors(model)[1], np.sqrt(terms @ terms) / terms.sum())


@settings(max_examples=6)
@given(seed=st.integers(0, 100), scale=st.floats(1e-3, 1e3), caliper=st.booleans())
def test_row_order_and_units_do_not_matter(seed, scale, caliper):
    people, outcome = cohort()
    design = draw(people, outcome, 2, seed, match="sex", caliper={"age": 2} if caliper else None)
    X, y = design.align(people)
    order = np.random.default_rng(seed).permutation(len(X))
    model = LangholzBorgan().fit(X, y)
    other = LangholzBorgan().fit((X.to_numpy()[order] + 2000) * scale, y[order])
    assert_allclose(other.coef_ * scale, model.coef_, rtol=1e-7)
    assert_allclose(
        other.predict_risk_interval((NEW.to_numpy() + 2000) * scale, 8),
        model.predict_risk_interval(NEW, 8),
        rtol=1e-7,
    )


@pytest.mark.parametrize("study", ["matched", "caliper", "some cases", "fold", "tied"])
def test_perturbation_agrees_with_the_analytic_errors(study):
    people, outcome = cohort(4000, rate=0.012)
    options = {"caliper": {"caliper": {"age": 2}}, "some cases": {"case_fraction": 0.6}}
    if study == "tied":
        X, y = joined_sets(people, outcome, n_controls=1).align(people)
    else:
        X, y = draw(people, outcome, match="sex", **options.get(study, {})).align(people)
    if study == "fold":
        X, y = X[X.index % 5 > 0], y[X.index % 5 > 0]

    def statistics(model, X, y):
        risks = log_hazard(model.predict_cumulative_risk(NEW, 8))
        return pd.Series(np.r_[model.coef_[:2], risks])

    model = LangholzBorgan().fit(X, y)
    result = perturb(
        model, X, y, {"all": statistics}, n_resamples=150, random_state=0, progress=False
    )
    analytic = np.r_[model.standard_errors_[:2], log_errors(model)]
    # 150 replicates leave an error of 6% in each, and a sandwich of some 400 sets a few more.
    assert_allclose(result.standard_error, analytic, rtol=0.2)


def test_competing_risks_have_intervals_that_perturbation_confirms():
    people, outcome = load_flchain("competing")
    columns = ["age", "sex", "log_kappa"]
    X, y = draw(people, outcome, match="sex").align(people[columns])
    new = people.loc[[500, 2000, 4000], columns]
    model = CompetingRisks(LangholzBorgan()).fit(X, y)
    result = perturb(
        model,
        X,
        y,
        {"risk": lambda m, X, y: pd.Series(log_hazard(m.predict_cumulative_risk(new, 8)))},
        n_resamples=100,
        progress=False,
        random_state=0,
    )
    assert_allclose(result.standard_error, log_errors(model, new), rtol=0.2)
