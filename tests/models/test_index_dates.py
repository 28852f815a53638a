"""Covariates as of each set's index date, and sets analysed after `with_outcome`."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sknccs
from sknccs import DesignKFold, IPWCoxRegressor, LangholzBorgan, NCCDesign, NCCSampler, make_outcome
from sknccs.metrics import weighted_concordance_index

STORED = json.loads((Path(__file__).parents[1] / "reference" / "matched_sets.json").read_text())
COHORT = pd.DataFrame(STORED["data"]).set_index("id")
Y = make_outcome(COHORT["event"], COHORT["exit"], COHORT["entry"])
BY_SET = {"subject": "subject", "set_column": "set"}
PEOPLE = pd.DataFrame({"years": [0.0, 2.0], "marker": [1.0, 2.0], "male": [0, 1]})

pytestmark = pytest.mark.filterwarnings("ignore::sknccs.DesignWarning")


def values_at(sets, columns=("years", "marker", "male")):
    rows = sets.join(COHORT, on="subject")
    rows["years"] = np.maximum(rows["time"] - 1 - rows["started"], 0)
    return rows[["set", "subject", *columns]]


def draw(y=Y, **options):
    return NCCSampler(2, match="male", random_state=0, **options).fit(COHORT, y).design_


DESIGN = draw()
TABLE = values_at(DESIGN.sets)


def assert_agrees_with_r(model, answer):
    n = len(answer["coef"])
    assert_allclose(model.coef_[:n], answer["coef"], rtol=1e-6)
    assert_allclose(model.covariance_[:n, :n], answer["covariance"], rtol=1e-6)
    assert_allclose(model.log_likelihood_, answer["log_likelihood"], rtol=1e-9)


def assert_same_fit(model, other):
    assert_allclose(model.coef_, other.coef_, rtol=1e-8)
    assert_allclose(model.covariance_, other.covariance_, rtol=1e-8)
    ours, theirs = (m.predict_risk_interval(PEOPLE, 4, start=2) for m in (model, other))
    assert_allclose(ours, theirs, rtol=1e-8)


@pytest.mark.parametrize("kind", ["from_sets", "from_matched", "unlabelled"])
def test_agrees_with_clogit(kind):
    answer = STORED["index_dates"]
    sets = pd.DataFrame(answer["sets"])
    table, options = values_at(sets).sample(frac=1, random_state=0), BY_SET
    assert table.groupby("subject")["years"].nunique().max() > 1
    if kind == "from_sets":
        design = NCCDesign.from_sets(COHORT, Y, sets, match="male", tied_cases="exclude")
    elif kind == "from_matched":
        design = NCCDesign.from_matched(sets)
    else:
        design = NCCDesign.from_matched(sets.drop(columns="subject"))
        table, options = table.drop(columns="subject").sort_index(), {"set_column": "set"}
    assert_agrees_with_r(LangholzBorgan().fit(*design.align(table, **options)), answer)


def test_rows_are_those_of_the_sets():
    X, y = DESIGN.align(TABLE[::-1], **BY_SET)
    sets = DESIGN.sets
    assert X.columns.tolist() == ["years", "marker", "male"]
    assert_array_equal(X.index, sets["subject"])
    for field, column in {"subject": "subject", "event": "is_case", "time": "time"}.items():
        assert_array_equal(y[field], sets[column])
    assert y["design"][0] != DESIGN


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([1.0, 0.7]), st.booleans())
def test_equals_split_follow_up(seed, case_fraction, some_fail):
    """A value that steps once is held by two rows of follow-up as well as by the index dates."""
    sampler = NCCSampler(2, match="male", case_fraction=case_fraction, random_state=seed)
    design = sampler.fit(COHORT, Y).design_
    if some_fail:
        design = design.drop_unmeasured(design.subjects[::9])
    step = COHORT["started"] + 0.003
    before = COHORT.assign(years=0.0, exit=np.minimum(step, COHORT["exit"]))
    before["event"] *= step > COHORT["exit"]
    after = COHORT.assign(years=1.0, entry=np.maximum(step, COHORT["entry"]))
    rows = pd.concat([before, after]).query("entry < exit")
    y_rows = make_outcome(rows["event"], rows["exit"], rows["entry"])
    split = design.with_outcome(y_rows, subject=rows.index)
    expected = LangholzBorgan().fit(*split.align(rows[PEOPLE.columns]))
    table = values_at(design.sets)
    table["years"] = 1.0 * (design.sets["time"] > step[table["subject"]].to_numpy())
    for each in (design, split):
        assert_same_fit(LangholzBorgan().fit(*each.align(table, **BY_SET)), expected)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (TABLE.set_index("subject"), {"set_column": "set"}),
        (TABLE.set_index(["set", "subject"]), {"set_column": "set"}),
        (TABLE.set_index(["subject", "set"]), BY_SET),
        (TABLE.astype({"subject": str, "set": float}), BY_SET),
        (pd.concat([TABLE.assign(set=-5), TABLE]), BY_SET),
        (pl.DataFrame(TABLE.to_dict("list")), BY_SET),
        (TABLE.to_numpy(), {"subject": 1, "set_column": 0}),
    ],
)
def test_tables_of_every_form(table, options):
    assert_array_equal(np.asarray(DESIGN.align(table, **options)[0]), TABLE.iloc[:, 2:])


@pytest.mark.parametrize(
    ("design", "table", "options", "message"),
    [
        (DESIGN, TABLE[3:], BY_SET, "no row for 3 of"),
        (DESIGN, pd.concat([TABLE, TABLE[:2]]), BY_SET, "several rows for 2 pairs"),
        (DESIGN, TABLE, {"set_column": "set"}, "only row numbers"),
        (DESIGN.controls_only(), TABLE, BY_SET, "controls_only"),
        (sknccs.CaseCohortSampler(99).fit(COHORT, Y).design_, TABLE, BY_SET, "case-cohort"),
    ],
)
def test_bad_tables_are_refused(design, table, options, message):
    with pytest.raises(ValueError, match=message):
        design.align(table, **options)


def test_whatever_needs_weights_points_to_split_follow_up():
    X, y = DESIGN.align(TABLE, **BY_SET)
    model = LangholzBorgan().fit(X, y)
    for call in (
        lambda: IPWCoxRegressor().fit(X, y),
        lambda: sknccs.TimeSpecificGLM(3).fit(X, y),
        lambda: model.score(X, y),
        lambda: weighted_concordance_index(y, model.predict(X)),
    ):
        with pytest.raises(ValueError, match="split follow-up.*with_outcome"):
            call()


def test_folds_give_hazard_ratios_and_whole_strata_give_risks():
    X, y = DESIGN.align(TABLE, **BY_SET)
    train, test = next(DesignKFold().split(X, y))
    assert not set(X.index[train]) & set(X.index[test])
    model = LangholzBorgan().fit(X.iloc[train], y[train])
    kept = DESIGN.sets.iloc[train]
    kept = kept[kept.groupby("set")["is_case"].transform("any")]
    alone = LangholzBorgan().fit(*NCCDesign.from_matched(kept).align(TABLE, **BY_SET))
    assert_allclose(model.coef_, alone.coef_)
    assert_allclose(model.predict(X), X @ np.nan_to_num(model.coef_))
    with pytest.raises(ValueError, match="hazard ratios only.*fold or subgroup"):
        model.predict_cumulative_risk(PEOPLE, 4, start=2)
    men = (X["male"] == 1).to_numpy()
    assert LangholzBorgan().fit(X[men], y[men]).predict_cumulative_risk(X[men], 4, start=2)[0] > 0


def test_calipers_give_hazard_ratios_with_a_note():
    design = draw(caliper={"entry": 0.5})
    X, y = design.align(values_at(design.sets, ["years", "entry", "male"]), **BY_SET)
    model = LangholzBorgan().fit(X, y)
    assert model.summary()["note"].str.contains("caliper inflates").tolist() == [False, True, False]
    with pytest.raises(ValueError, match="hazard ratios only.*caliper"):
        model.predict_cumulative_risk(X, 4, start=2)


def test_perturbation_and_pickling():
    X, y = pickle.loads(pickle.dumps(DESIGN.align(TABLE.drop(columns="male"), **BY_SET)))
    model = LangholzBorgan().fit(X, y)
    result = sknccs.perturb(LangholzBorgan(), X, y, n_resamples=100, random_state=0)
    assert_allclose(result.standard_error, model.standard_errors_, rtol=0.25)


CAUSE = COHORT["event"] * (1 + (COHORT.index % 3 > 0))
FIXED = COHORT.assign(years=COHORT["started"])[PEOPLE.columns]


def outcome(event, time=COHORT["exit"]):
    return make_outcome(event, time, COHORT["entry"])


def test_the_cause_that_the_sets_were_drawn_for_is_accepted():
    design = draw(outcome(CAUSE), cause=2)
    X, y = design.align(FIXED)
    y["event"] &= y["cause"] == 2
    expected = LangholzBorgan().fit(X, y)
    own_cause = design.with_outcome(outcome(CAUSE == 2))
    assert_same_fit(LangholzBorgan().fit(*own_cause.align(FIXED)), expected)
    table = design.sets[["set", "subject"]].join(FIXED, on="subject")
    for each in (design, own_cause):
        assert_same_fit(LangholzBorgan().fit(*each.align(table, **BY_SET)), expected)


def test_a_subtype_and_shorter_follow_up_are_accepted():
    event, time = (CAUSE == 2) & (COHORT["exit"] <= 8), np.minimum(COHORT["exit"], 8)
    X, y = DESIGN.align(FIXED)
    y["event"], y["time"] = event[X.index], time[X.index]
    model = LangholzBorgan().fit(*DESIGN.with_outcome(outcome(event, time)).align(FIXED))
    assert_same_fit(model, LangholzBorgan().fit(X, y))


@pytest.mark.parametrize(
    "other",
    [outcome(CAUSE == 1), outcome(CAUSE > 0), outcome(CAUSE == 2, COHORT["exit"] + 1)],
    ids=["another cause", "any cause", "later times"],
)
def test_other_outcomes_are_refused(other):
    design = draw(outcome(CAUSE), cause=2).with_outcome(other)
    with pytest.raises(ValueError, match="reused for another outcome"):
        LangholzBorgan().fit(*design.align(FIXED))
    with pytest.raises(ValueError, match="reused for another outcome"):
        design.align(TABLE, **BY_SET)
