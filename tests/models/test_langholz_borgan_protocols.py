"""`LangholzBorgan` under counter-matching, other protocols, several rows and formulas."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sknccs import (
    DesignWarning,
    IPWCoxRegressor,
    LangholzBorgan,
    NCCDesign,
    NCCSampler,
    make_outcome,
)
from sknccs.datasets import make_salim_cohort
from tests.models.test_index_dates import (
    BY_SET,
    COHORT,
    STORED,
    Y,
    assert_agrees_with_r,
    values_at,
)

pytestmark = pytest.mark.filterwarnings("ignore::sknccs.DesignWarning")
COUNTER = pd.DataFrame(STORED["counter_matched"]["sets"])


def counter_matched():
    sets = COUNTER.drop(columns="offset")
    return NCCDesign.from_sets(COHORT, Y, sets, match="male", counter_match="proxy")


@pytest.mark.parametrize(
    "design", [counter_matched, lambda: NCCDesign.from_matched(COUNTER, offset_column="offset")]
)
def test_counter_matching_agrees_with_clogit_with_an_offset(design):
    table = values_at(COUNTER, ["years", "marker", "proxy", "male"])
    model = LangholzBorgan().fit(*design().align(table, **BY_SET))
    assert_agrees_with_r(model, STORED["counter_matched"])


def test_a_counter_matched_baseline_and_its_variance_follow_langholz_and_borgan():
    model = LangholzBorgan().fit(*counter_matched().align(COHORT[["marker", "male"]]))
    rows = COUNTER.join(COHORT, on="subject").query("male == 1 and 2 < time <= 7")
    risk, gap = np.exp(rows["offset"] + model.coef_[0] * (rows["marker"] - 2)), rows["marker"] - 2
    total, first = (values.groupby(rows["set"]).sum() for values in (risk, risk * gap))
    hazard = (1 / total).sum()
    error = np.sqrt((total**-2).sum() + (first / total**2).sum() ** 2 * model.covariance_[0, 0])
    limits = hazard * np.exp(np.array([0, -1, 1]) * 1.959963985 * error / hazard)
    found = model.predict_risk_interval(pd.DataFrame({"marker": [2], "male": [1]}), 5, start=2)
    assert_allclose(np.ravel(found), -np.expm1(-limits), rtol=1e-8)


def test_excluding_later_cases_warns():
    design = NCCSampler(later_cases="exclude", random_state=0).fit(COHORT, Y).design_
    with pytest.warns(DesignWarning, match="later_cases.*biased.*IPWCoxRegressor"):
        LangholzBorgan().fit(*design.align(COHORT[["marker"]]))


def test_never_reusing_controls_warns_only_of_covariates_that_go_with_entry():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"late": rng.uniform(0, 8, 4000), "other": rng.normal(size=4000)})
    time = X["late"] + rng.exponential(80, 4000)
    sampler = NCCSampler(4, reuse_controls=False, random_state=0)
    delayed = make_outcome(time < 10, np.minimum(time, 10), X["late"])
    with pytest.warns(DesignWarning, match="reuse_controls.*for 'late', by up to"):
        LangholzBorgan().fit(*sampler.fit_resample(X, delayed))
    sample = sampler.fit_resample(X, make_outcome(time < 10, np.minimum(time, 10)))
    with warnings.catch_warnings(action="error"):
        LangholzBorgan().fit(*sample)


@pytest.mark.parametrize("has_cohort", [True, False])
def test_counter_matching_without_reuse_counts_earlier_controls_as_at_risk(has_cohort):
    protocol = {"counter_match": "proxy", "reuse_controls": False}
    drawn = NCCSampler(1, **protocol, random_state=0).fit(COHORT, Y).design_
    sets = drawn.sets.join(COHORT["proxy"], on="subject")
    for member in sets[-6:].itertuples():
        at_risk = COHORT.query("entry < @member.time <= exit and proxy == @member.proxy")
        assert np.exp(member.counter_offset) == pytest.approx(len(at_risk))
    people = COHORT if has_cohort else COHORT.loc[drawn.subjects]
    y = make_outcome(people["event"], people["exit"], people["entry"])
    described = NCCDesign.from_sets(people, y, drawn.sets, **protocol)
    assert_allclose(described.weights, drawn.weights)
    assert_allclose(described.sets["counter_offset"], sets["counter_offset"])


def test_the_chance_of_being_undrawn_is_a_product_over_earlier_pools(movers):
    rows = movers[0]
    y = make_outcome(rows["event"], rows["exit"], rows["entry"])
    sampler = NCCSampler(1, match="user", reuse_controls=False, random_state=0)
    design = sampler.fit(rows, y, subject=rows.index).design_
    members = design.sets.join(rows, on="subject").query("entry < time <= exit")
    draws = members.loc[members["is_case"], ["time", "user", "n_at_risk"]]

    def log_undrawn(member):
        pools = draws[draws["time"] < member.time].merge(rows.loc[[member.subject]], on="user")
        return np.log1p(-1 / (pools.query("entry < time <= exit")["n_at_risk"] - 1)).sum()

    sets = LangholzBorgan().fit(*design.align(rows[["marker"]]))._hazard.sets
    adjusted = sets.allowing_for_no_reuse()
    last = np.argmax(sets.outcome.follow_up.time[sets.case_row])
    found = adjusted.control_offset[sets.control_set == last] - adjusted.case_offset[last]
    case, control = map(log_undrawn, members[-2:].itertuples())
    assert case != control and found == pytest.approx([case - control])


def test_controls_who_enter_at_the_cases_time_count():
    entry = np.minimum(COHORT["entry"].round(1), COHORT["exit"] - 0.1).round(1)
    y = make_outcome(COHORT["event"], COHORT["exit"], entry)
    sets = NCCSampler(5, random_state=0).fit(COHORT, y).design_.sets
    entrants = sets[sets["is_case"]].merge(
        entry.rename("entry").reset_index(), left_on="time", right_on="entry"
    )
    entrants = entrants.drop_duplicates("set").eval("subject = id").assign(is_case=False)
    sets = pd.concat([sets, entrants])[["set", "subject", "is_case"]]
    assert len(entrants) > 5
    designs = (
        NCCDesign.from_sets(COHORT, y, sets, entry_ties="include"),
        NCCDesign.from_matched(sets),
    )
    assert_allclose(*(LangholzBorgan().fit(*d.align(COHORT[["marker"]])).coef_ for d in designs))


@pytest.fixture(scope="module")
def movers():
    """Rows split where people start the drug, and a study matched on taking it."""
    step = COHORT["started"] + 0.003
    before = COHORT.assign(user=0, exit=np.minimum(step, COHORT["exit"]))
    before["event"] *= step > COHORT["exit"]
    after = COHORT.assign(user=1, entry=np.maximum(step, COHORT["entry"]))
    after["marker"] += 0.5
    rows = pd.concat([before, after]).query("entry < exit").sort_values(["id", "entry"])
    y = make_outcome(rows["event"], rows["exit"], rows["entry"])
    sampler = NCCSampler(2, match="user", random_state=0)
    return rows, sampler.fit(rows, y, subject=rows.index).design_


def test_members_are_read_from_the_row_at_risk(movers):
    rows, design = movers
    table = design.sets.join(rows, on="subject").query("entry < time <= exit")
    model = LangholzBorgan().fit(*design.align(rows[["marker", "user"]]))
    table_only = table[["set", "subject", "marker", "user"]]
    plain = LangholzBorgan().fit(*NCCDesign.from_matched(design.sets).align(table_only, **BY_SET))
    by_set = LangholzBorgan().fit(*design.align(table_only, **BY_SET))
    assert_allclose(model.coef_, plain.coef_)
    users = table.query("user == 1 and 2 < time <= 7")
    sets = np.exp(model.coef_[0] * users["marker"]).groupby(users["set"])
    hazard = (1 / (sets.mean() * users.groupby("set")["n_at_risk"].first())).sum()
    person = pd.DataFrame({"marker": [0.0], "user": [1]})
    X, y = design.align(rows[["marker", "user"]])
    subgroup = LangholzBorgan().fit(X[X["user"] == 1], y[X["user"] == 1])
    for each in (model, by_set):
        assert_allclose(each.predict_cumulative_risk(person, 5, start=2), -np.expm1(-hazard))
    assert subgroup._hazard.set_baseline.has_only_case_terms


def test_rows_that_span_a_change_of_stratum_are_refused(movers):
    design = movers[1].with_outcome(Y, subject=COHORT.index)
    with pytest.raises(ValueError, match="span a change in a matching variable"):
        LangholzBorgan().fit(*design.align(COHORT[["marker"]]))


@pytest.fixture(scope="module")
def study():
    cohort, y = make_salim_cohort(8000, random_state=0)
    return NCCSampler(2, match="sex", caliper={"age": 2}, random_state=0).fit_resample(cohort, y)


@pytest.mark.parametrize("names", [{}, {"sex": "is_male", "age": "years"}])
@pytest.mark.parametrize("formula", ["sbp + {age}", "{sex} + sbp + per_sd({age})"])
def test_a_formula_finds_the_strata_and_the_caliper(study, formula, names):
    X, y = study
    expected = LangholzBorgan().fit(X[["sbp", "age", "sex"]], y)
    formula, renamed = (
        formula.format(**{"sex": "sex", "age": "age"} | names),
        X.rename(columns=names),
    )
    model = LangholzBorgan(formula=formula).fit(renamed, y)
    assert_allclose(
        model.predict_risk_interval(renamed, 10), expected.predict_risk_interval(X, 10), rtol=1e-6
    )


@pytest.mark.parametrize("term", ["spline(age)", "quantiles(age)", "age + age:sex"])
def test_all_that_a_formula_makes_from_a_caliper_variable_is_held(study, term):
    notes = LangholzBorgan(formula=f"sbp + {term}").fit(*study).summary()["note"]
    assert notes.str.contains("caliper").tolist() == notes.index.str.contains("age").tolist()


def test_held_columns_have_the_weighted_models_standard_errors(study):
    X, y = study
    X = X[["age", "sex"]].assign(skewed=np.exp((X["sbp"] - 140) / 25))
    formula = "age + skewed + age:sex"
    matched = LangholzBorgan(formula=formula).fit(X, y).summary()
    weighted = IPWCoxRegressor(formula=formula, strata="sex").fit(X, y).summary()
    held = ["age", "age:sex"]
    assert_allclose(matched["standard_error"][held], weighted["standard_error"][held])


def test_a_caliper_variable_that_the_formula_leaves_out_warns(study):
    with pytest.warns(DesignWarning, match="caliper on 'age'.*`formula`"):
        LangholzBorgan(formula="sbp").fit(*study).predict_cumulative_risk(study[0], 10)


def test_the_log_likelihood_is_the_conditional_one_even_with_a_caliper(study):
    X, y = study
    sets_alone = NCCDesign.from_matched(y["design"][0].sets).align(X)
    models = (LangholzBorgan(formula="age + sbp").fit(*data) for data in (study, sets_alone))
    assert_allclose(*(model.log_likelihood_ for model in models))


def test_weighted_sets_have_no_log_likelihood():
    sampler = NCCSampler(case_strata="male", case_fraction={0: 0.5, 1: 1}, random_state=0)
    model = LangholzBorgan().fit(*sampler.fit_resample(COHORT[["marker", "male"]], Y))
    with pytest.raises(AttributeError, match="weighted likelihood"):
        model.log_likelihood_  # noqa: B018
