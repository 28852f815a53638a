"""Extending a study with `keep` and `unavailable`, against slow loops over the pools."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sknccs
from sknccs import DesignWarning, NCCDesign, NCCSampler, make_outcome
from tests.design.protocols.twin import split_cohort

QUIET = pytest.mark.filterwarnings("ignore:.*(short of controls|never be sampled)")


def cohort(seed=0, n=600):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=n), "sex": rng.integers(2, size=n)})
    table["age"], table["joined"] = rng.integers(50, 60, n), rng.uniform(0, 5, n).round(1)
    table["onset"] = np.ceil(rng.exponential(500 * np.exp(-0.5 * table.x))) / 10
    return table.set_axis(pd.Index([f"P{k}" for k in range(n)], name="id"))


def register(table, closed, staggered=False):
    end = (closed - staggered * table.joined).round(1)
    return make_outcome(table.onset <= end, np.minimum(table.onset, end))


def draw(table, y, keep=None, unavailable=None, m=2, **options):
    sampler = NCCSampler(m, **{"random_state": 0} | options)
    return sampler.fit(table, y, keep=keep, unavailable=unavailable).design_


def pairs(design):
    return set(zip(design.sets["set"], design.sets["subject"], strict=True))


def controls(design, table):
    return design.subjects[table.onset[design.subjects] > 20]


TABLE = cohort()
EARLY, LATE = register(TABLE, 6), register(TABLE, 12)
FIRST = draw(TABLE, EARLY)
RULES = [
    {},
    {"match": "sex", "caliper": {"age": 3}},
    {"reuse_controls": False},
    {"m": 3, "counter_match": "sex"},
    {"case_fraction": 0.5},
]


@QUIET
@pytest.mark.parametrize("rule", RULES)
def test_old_sets_stay_and_the_result_is_an_ordinary_study(rule):
    first = draw(TABLE, EARLY, **rule)
    gone = controls(first, TABLE)[::5]
    grown = draw(TABLE, LATE, first, gone, **rule)
    assert {(k, p) for k, p in pairs(first) if p not in gone} <= pairs(grown)
    assert not grown.subjects.isin(gone).any()
    assert (grown.sets.groupby("set").size() == rule.get("m", 2) + 1).all()
    share = grown.sets["is_case"].sum() / LATE["event"].sum()
    assert share == pytest.approx(rule.get("case_fraction", 1), abs=0.02)
    described = {k: v for k, v in rule.items() if k not in ("m", "case_fraction")}
    assert_allclose(
        NCCDesign.from_sets(TABLE, LATE, grown.sets, **described).weights, grown.weights
    )


def test_with_nothing_new_the_design_is_the_same():
    assert pairs(draw(TABLE, EARLY, FIRST, m=5)) == pairs(FIRST)
    assert draw(TABLE, EARLY, unavailable=[]) == FIRST


@QUIET
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.sampled_from(RULES[:2]))
def test_pools_hold_only_follow_up_that_the_cases_own_register_added(seed, rule):
    table, design, ends = cohort(seed, 250), None, []
    for closed, n in ((7, 200), (10, 200), (13, 250)):
        y = register(table[:n], closed, staggered=True)
        design = draw(table[:n], y, design, **rule)
        ends.append(np.r_[y["time"], np.full(250 - n, -np.inf)])
    missed = np.ones(250)
    for _, members in design.sets.groupby("set"):
        case, *drawn = table.index.get_indexer(members["subject"])
        wave = (np.array(ends) < y["time"][case]).sum(axis=0)
        pool = (wave == wave[case]) & (np.arange(250) != case)
        if rule:
            pool &= (table.sex == table.sex.iloc[case]) & (
                abs(table.age - table.age.iloc[case]) <= 3
            )
        assert np.asarray(pool)[drawn].all() and len(drawn) == min(2, pool.sum())
        missed[pool] *= 1 - len(drawn) / max(pool.sum(), 1)
    assert_allclose(design.inclusion_probability, 1 - missed * ~y["event"], atol=1e-12)


@QUIET
def test_a_replacement_is_equally_likely_to_be_anyone_else_in_the_pool():
    table, y = pd.DataFrame({"x": range(7)}), make_outcome([1] + [0] * 6, range(1, 8))
    first = draw(table, y)
    _, stays, gone = first.sets["subject"]
    drawn = [draw(table, y, first, [gone], random_state=k).subjects for k in range(120)]
    counts = pd.Series(np.concatenate(drawn)).value_counts()
    assert counts[stays] == 120 and gone not in counts
    assert len(counts) == 6 and counts.drop([0, stays]).between(15, 45).all()


def test_the_same_seed_does_not_favour_the_earlier_controls():
    table = cohort(1, 5000).assign(onset=lambda t: 6 * t.onset)
    first = draw(table, register(table, 6))
    sets = draw(table, register(table, 12), first).sets
    new = sets[(sets["time"] > 6) & ~sets["is_case"]]["subject"]
    assert new.isin(first.subjects).mean() < 0.15


@QUIET
def test_people_with_several_rows_and_sets_of_tied_cases():
    table, y = split_cohort(0, n=150)
    sampler = NCCSampler(2, match="site", random_state=0)
    first = sampler.fit(table, y, subject="id").design_
    gone = first.subjects.difference(table["id"][table["event"]])[:5]
    again = sampler.fit(table, y, first, gone, subject="id").design_
    assert {(k, p) for k, p in pairs(first) if p not in gone} <= pairs(again)
    sets = draw(TABLE, EARLY, tied_cases="exclude").sets.drop(columns="n_at_risk")
    sets = sets.assign(set=sets["time"].map("t={}".format)).drop_duplicates(["set", "subject"])
    tied = NCCDesign.from_sets(TABLE, EARLY, sets, tied_cases="exclude")
    assert pairs(tied) <= pairs(draw(TABLE, LATE, tied, tied_cases="exclude"))


def test_a_register_in_another_order_is_paired_by_label_or_by_key():
    assert pairs(FIRST) <= pairs(draw(TABLE[::-1], LATE[::-1], FIRST))
    first, table = draw(TABLE.reset_index(), EARLY.copy()), TABLE[::-1].reset_index()
    grown = draw(table, register(table, 12), first)
    assert set(TABLE.index[first.subjects]) <= set(table["id"][grown.subjects])


def test_corrections_of_the_register_are_reported():
    sets, y = FIRST.sets, LATE.copy()
    last = sets[(sets["set"] == sets["set"].max()) & ~sets["is_case"]]["subject"].iloc[0]
    y["time"][TABLE.index.get_loc(last)] = 0.05
    y["event"][TABLE.index.get_indexer([last, sets["subject"].iloc[0]])] = False
    with pytest.warns(DesignWarning, match="1 of its sets.*left out.*controls.*are replaced"):
        grown = draw(TABLE, y, FIRST)
    assert (grown.sets.groupby("set").size() == 3).all() and last not in grown.subjects


def test_an_unavailable_case_stays_with_a_warning():
    case = FIRST.sets["subject"].iloc[0]
    with pytest.warns(DesignWarning, match="drop_unmeasured"):
        assert case in draw(TABLE, EARLY, unavailable=TABLE.index == case).subjects


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (lambda: draw(TABLE, LATE, FIRST, match="sex"), "another `match`"),
        (lambda: draw(TABLE, LATE, FIRST.sets), "must be a design"),
        (lambda: draw(TABLE, LATE, NCCDesign.from_matched(FIRST.sets)), "linked cohort"),
        (lambda: draw(TABLE, make_outcome(LATE["event"], 12 * LATE["time"]), FIRST), "time scale"),
        (lambda: draw(TABLE, LATE, FIRST, ["nobody"]), "`unavailable` has 1 label"),
        (
            lambda: draw(TABLE, LATE, sknccs.CaseCohortSampler(99).fit(TABLE, EARLY).design_),
            "case-cohort",
        ),
    ],
)
def test_refusals(program, message):
    with pytest.raises((ValueError, TypeError), match=message):
        program()


@pytest.mark.parametrize("staggered", [False, True])
@pytest.mark.parametrize("rule", RULES[:2])
def test_old_sets_with_a_newer_register_point_to_keep(staggered, rule):
    table = cohort(2, 3000)
    sets = draw(table, register(table, 8, staggered), **rule).sets.drop(columns="n_at_risk")
    with pytest.warns(DesignWarning, match="register was updated.*keep=") as seen:
        NCCDesign.from_sets(table, register(table, 12, staggered), sets, **rule)
    assert len(seen) == 1
