"""Studies that exist already."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sknccs import DesignWarning, IPWCoxRegressor, NCCDesign, NCCSampler, make_outcome
from sknccs.datasets import load_flchain
from tests.design.twins import RULES, awkward_cohort, small_study

X, y = load_flchain()
X.index = pd.Index(X.index + 1000, name="id")
DESIGN = NCCSampler(2, match="sex", random_state=0).fit(X, y).design_
SETS, SAMPLED = DESIGN.sets, X.index.isin(DESIGN.subjects)


def errors_of(design, table):
    return IPWCoxRegressor().fit(*design.align(table)).standard_errors_


@pytest.mark.parametrize("rule", RULES, ids=str)
@pytest.mark.parametrize("case_fraction", [1.0, 0.5])
def test_every_description_of_a_study_gives_its_weights_and_variance(rule, case_fraction):
    X, y = awkward_cohort(5, n=400, event_rate=0.1)
    with small_study():
        drawn = NCCSampler(2, **rule, case_fraction=case_fraction, random_state=0).fit(X, y).design_
        sets, sampled = drawn.sets.sample(frac=1, random_state=0), X.index.isin(drawn.subjects)
        cases = X.index.isin(sets.query("is_case")["subject"])
        register = np.random.default_rng(0).permutation(len(X))
        fraction = cases.sum() / y["event"].sum()
        described = [
            NCCDesign.from_sets(X, y, sets, **rule),
            NCCDesign.from_sets(X, y, sets.drop(columns="n_at_risk"), **rule),
            NCCDesign.from_sets(X[sampled], y[sampled], sets, **rule, case_fraction=fraction),
            NCCDesign.from_indicator(X, y, sampled, n_controls=2, cases=cases, **rule),
            NCCDesign.from_unlinked(
                X[sampled],
                y[sampled],
                X.iloc[register].reset_index(drop=True),
                y[register],
                n_controls=2,
                cases=cases[sampled],
                **rule,
            ),
        ]
    table = X[["marker", "age"]]
    for design in described:
        pd.testing.assert_series_equal(design.weights, drawn.weights, rtol=1e-11)
        assert_allclose(errors_of(design, table), errors_of(drawn, table), rtol=1e-9)


@given(st.integers(0, 999), st.sampled_from(RULES), st.sampled_from([1 / 365.25, 0.1, 12, 365.25]))
def test_weights_depend_on_neither_row_order_nor_labels_nor_the_unit(seed, rule, unit):
    X, y = awkward_cohort(seed)
    order = np.random.default_rng(seed).permutation(len(X))
    number = pd.Series(order + 7, X.index)
    rescaled = make_outcome(y["event"], y["time"] * unit, y["entry"] / (1 / unit))
    with small_study():
        drawn = NCCSampler(2, **rule, random_state=seed).fit(X, y).design_
        sets = drawn.sets.assign(subject=lambda sets: sets["subject"].map(number).astype(str))
        other = NCCDesign.from_sets(X.set_axis(number).iloc[order], rescaled[order], sets, **rule)
    assert_allclose(other.weights[number[drawn.subjects]], drawn.weights, rtol=1e-11)


def test_a_table_from_ccwc_with_tied_cases_in_one_set():
    cohort = pd.DataFrame({"x": range(8)})
    y = make_outcome([1, 1, 0, 0, 0, 0, 1, 0], [2, 2, 3, 5, 5, 5, 4, 1])
    sets = pd.DataFrame(
        {"Set": [2, 1, 1, 1, 1, 2], "Map": [7, 1, 2, 3, 4, 5], "Fail": [1, 1, 1, 0, 0, 0]}
    )
    columns = {"set_column": "Set", "subject_column": "Map", "case_column": "Fail"}
    with small_study():
        design = NCCDesign.from_sets(cohort, y, sets, **columns, first_row_number=1)
    late = 1 - (1 - 2 / 5) * (1 - 1 / 3)
    assert_allclose(design.inclusion_probability, [1, 1, 2 / 5, late, late, late, 1, 0])
    assert design.sets["n_at_risk"].tolist() == [7, 7, 7, 7, 4, 4]
    with pytest.raises(ValueError, match="first_row_number=1"):
        NCCDesign.from_sets(cohort, y, sets, **columns)
    with pytest.raises(ValueError, match="missing from `X`.*first_row_number=1"):
        NCCDesign.from_sets(cohort.set_axis(range(101, 109)), y, sets, **columns)


def test_a_number_of_controls_for_each_case():
    cohort, y = pd.DataFrame({"x": range(6)}), make_outcome([1, 1, 0, 0, 0, 0], [2, 1, 3, 3, 3, 3])
    for n_controls in ([1, 2], pd.Series({1: 2, 0: 1})):
        design = NCCDesign.from_indicator(cohort, y, [1, 1, 1, 1, 0, 0], n_controls=n_controls)
        assert_allclose(design.weights[2], 1 / (1 - (1 - 1 / 4) * (1 - 2 / 5)))


def test_a_labelled_mask_is_matched_by_label():
    mask = pd.Series(SAMPLED, X.index).sample(frac=1, random_state=0)
    design = NCCDesign.from_indicator(X, y, mask, n_controls=2, match="sex")
    assert design.subjects.equals(DESIGN.subjects)


def with_control(subject):
    """The sets, with the last set's last control replaced."""
    sets = SETS.drop(columns="n_at_risk")
    sets.loc[sets.index[-1], "subject"] = subject
    return sets


def test_impossible_sets_are_refused():
    last = SETS.iloc[-1]
    same_sex = X["sex"] == X["sex"][last["subject"]]
    for sets, message in [
        (
            with_control(X.index[same_sex & (y["time"] < 1)][0]),
            "1 of the controls were not at risk",
        ),
        (with_control(X.index[~same_sex][-1]), "do not match their case on 'sex'"),
        (with_control(5), "1 label missing from `X`: 5"),
        (with_control(SETS["subject"].iloc[-2]), "twice in one set"),
        (SETS[1:], "1 of the sets have no case"),
        (pd.concat([SETS, SETS[:1].assign(set=-1)]), "case of more than one set"),
        (SETS.assign(is_case=SETS["is_case"] | (SETS.index == 1)), "no event|more than one set"),
        (SETS.assign(n_at_risk=SETS["n_at_risk"] + 1), "`n_at_risk` disagrees"),
        (SETS.rename(columns={"set": "Set"}), "`set_column` names the column 'set'"),
    ]:
        with pytest.raises(ValueError, match=message):
            NCCDesign.from_sets(X, y, sets, match="sex")
    with pytest.raises(ValueError, match="within the caliper on 'age'"):
        NCCDesign.from_sets(X, y, SETS, match="sex", caliper={"age": 2})


def test_a_control_who_could_not_be_drawn_is_refused():
    cohort, y = pd.DataFrame({"x": range(4)}), make_outcome([1, 0, 0, 0], [2, 1, 3, 3])
    with pytest.raises(ValueError, match="1 of the controls could not have been drawn: 1"):
        NCCDesign.from_indicator(cohort, y, [1, 1, 0, 0], n_controls=1)


def test_a_cohort_that_is_just_the_sample_is_refused():
    sample, everyone = (X[SAMPLED], y[SAMPLED]), np.ones(SAMPLED.sum(), dtype=bool)
    for build in [
        lambda: NCCDesign.from_sets(*sample, SETS.drop(columns="n_at_risk"), match="sex"),
        lambda: NCCDesign.from_indicator(*sample, everyone, n_controls=2, match="sex"),
        lambda: NCCDesign.from_unlinked(*sample, *sample, n_controls=2, match="sex"),
    ]:
        with pytest.raises(ValueError, match="just the sample"):
            build()


def test_a_description_that_does_not_fit_the_sample_warns():
    with pytest.warns(DesignWarning, match="gives about"):
        NCCDesign.from_indicator(X, y, SAMPLED, n_controls=1, match="sex")
    with pytest.warns(DesignWarning, match="look matched on it.*Add 'sex'"):
        NCCDesign.from_sets(X, y, SETS.drop(columns="n_at_risk"))


def test_the_column_that_was_matched_on_is_named_and_not_one_that_goes_with_it():
    table = X[["age"]].assign(retired=X["age"] > X["age"].median())
    sets = NCCSampler(2, match="retired", random_state=0).fit(table, y).design_.sets
    with pytest.warns(DesignWarning) as seen:
        NCCDesign.from_sets(table, y, sets.drop(columns="n_at_risk"))
    assert any("Add 'retired' to `match`" in str(warning.message) for warning in seen)


@pytest.mark.parametrize("stated", [None, {"age": 6}])
def test_a_caliper_that_is_left_out_or_too_wide_warns(stated):
    with small_study():
        sets = NCCSampler(caliper={"age": 2}, random_state=0).fit(X, y).design_.sets
    sets, table = sets.drop(columns="n_at_risk"), X.assign(visits=[[1, 2]] * len(X))
    with pytest.warns(DesignWarning) as seen:
        NCCDesign.from_sets(table, y, sets, caliper=stated)
    assert any("'age' within 2 of" in str(warning.message) for warning in seen)
    NCCDesign.from_sets(table, y, sets, caliper={"age": 2})  # any warning would be an error


def test_cases_that_are_no_random_share_of_the_events_warn():
    sampler = NCCSampler(match="sex", case_fraction={0: 0.3, 1: 0.8}, random_state=0)
    drawn = sampler.fit(X, y).design_
    with pytest.warns(DesignWarning, match="differs between matching strata"):
        NCCDesign.from_sets(X, y, drawn.sets, match="sex")
    described = NCCDesign.from_sets(X, y, drawn.sets, match="sex", case_strata="sex")
    assert_allclose(described.weights, drawn.weights)
    with pytest.warns(DesignWarning, match="come later in follow-up .* keep=design"):
        NCCDesign.from_sets(X, y, SETS.query("time < 7"), match="sex")
    with pytest.warns(DesignWarning, match="differs between early and late"):
        NCCDesign.from_sets(X, y, SETS.query("time > 7 or set % 4 == 0"), match="sex")
    rows = X.index.isin(drawn.subjects)
    with pytest.raises(ValueError, match="Give it as `case_fraction`"):
        NCCDesign.from_sets(X[rows], y[rows], drawn.sets, match="sex")
    with pytest.warns(DesignWarning, match="Say which are with `cases`"):
        NCCDesign.from_indicator(X, y, rows, n_controls=1, match="sex", case_strata="sex")


def test_sets_alone_have_no_weights():
    design = NCCDesign.from_matched(SETS[["set", "subject", "is_case"]])
    assert design.subjects.equals(DESIGN.subjects)
    assert_array_equal(design.y["event"], DESIGN.y["event"])
    for ask in (
        lambda: design.weights,
        lambda: design.inclusion_probability,
        design.controls_only,
        lambda: IPWCoxRegressor().fit(*design.align(X)),
    ):
        with pytest.raises(ValueError, match="only matched sets.*follow-up are missing"):
            ask()


def test_estimated_weights_need_a_linked_cohort():
    unlinked = NCCDesign.from_unlinked(X[SAMPLED], y[SAMPLED], X, y, n_controls=2, match="sex")
    with pytest.raises(ValueError, match="GAM weights .* need a linked cohort"):
        unlinked.reweight("gam")
    with pytest.raises(AttributeError, match="not the matched sets"):
        _ = unlinked.sets
