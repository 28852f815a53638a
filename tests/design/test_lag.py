"""`with_lag`, against follow-up that was cut by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sknccs
from sknccs import IPWCoxRegressor, LangholzBorgan, NCCSampler, make_outcome
from sknccs.outcome._api import read_outcome
from tests.design.every_design import cohort, designs, outcome, visits

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*handful of people", "ignore:.*could never be sampled"
)
LAG = 1.5
TABLE = pd.concat([cohort(), cohort().rename(index="new-{}".format)])[["marker"]]
WITH_FOLLOW_UP = sorted(set(designs()) - {"matched_only", "combined_no_outcome"})


@pytest.mark.parametrize("name", WITH_FOLLOW_UP)
def test_a_weighted_fit_is_that_of_the_rows_cut_by_hand(name, tmp_path):
    design = designs()[name]
    X, y = design.align(TABLE)
    begins = pd.Series(y["entry"]).groupby(y["subject"]).transform("min").to_numpy()
    y["entry"] = np.maximum(y["entry"], (begins + LAG).round(9))
    kept, lagged = y["time"] > y["entry"], design.with_lag(LAG)
    found, expected = (
        IPWCoxRegressor(variance="large-sample").fit(*rows)
        for rows in (lagged.align(TABLE), (X[kept], y[kept]))
    )
    assert set(lagged.subjects) == set(y["subject"][kept])
    assert_allclose(found.coef_, expected.coef_)
    assert_allclose(found.standard_errors_, expected.standard_errors_)
    assert lagged.summary().counts["within_lag"] > 0
    lagged.save(tmp_path / "lagged.ncc")
    assert sknccs.load_design(tmp_path / "lagged.ncc") == lagged != design


def test_the_conditional_fit_is_that_of_the_sets_that_are_left():
    design, table = designs()["sampled"], cohort()
    sets = design.sets.join(table["entry"], on="subject")
    sets = sets[(sets["time"] - sets["entry"]).round(9) > LAG]
    sets = sets[sets.groupby("set")["is_case"].transform("any")].drop(columns="entry")
    lagged = design.with_lag(LAG)
    pd.testing.assert_frame_equal(lagged.sets, sets.reset_index(drop=True))
    found, expected = (
        LangholzBorgan(strata="auto").fit(*d.align(table[columns])).coef_[0]
        for d, columns in (
            (lagged, ["marker", "sex"]),
            (sknccs.NCCDesign.from_matched(sets), ["marker"]),
        )
    )
    assert found == pytest.approx(expected)


def test_a_table_of_periods_keeps_those_after_the_lag():
    X, y = designs()["changing_values"].with_lag(4).align(visits())
    assert_allclose(X["exit"], y["time"])
    assert len(X) < 2 * X.index.nunique()


def test_the_cohort_is_that_of_the_people_who_outlast_the_lag():
    table, lagged = cohort(), designs()["sampled"].with_lag(1).with_lag(0.5)
    left = table[(table["exit"] - table["entry"]).round(9) > LAG]
    assert read_outcome(lagged.y).cohort_size == len(left)
    whole = sknccs.full_cohort(outcome(left.assign(entry=left["entry"] + LAG)))
    assert_allclose(*(read_outcome(y).censoring_curve().at(5.0) for y in (lagged.y, whole)))
    by_sex = [designs()[name].with_lag(LAG).summary(by="sex") for name in ("sampled", "unlinked")]
    pd.testing.assert_frame_equal(*(summary.person_time_by_group for summary in by_sex))


def test_an_event_at_the_very_end_of_the_lag_is_left_out():
    y = make_outcome([1, 1, 0, 0], [0.1 + 0.2, 2, 3, 3])
    design = NCCSampler(2, random_state=0).fit(pd.DataFrame({"x": range(4)}), y).design_
    assert design.with_lag(0.3).y["time"].min() == 2
    assert design.with_lag(0) == design


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (lambda d: d.with_lag(-1), "at least 0"),
        (lambda d: d.with_lag(pd.Timedelta(days=9)), "must be a number"),
        (lambda d: d.with_lag(730), "No subject has an event"),
        (lambda d: designs()["matched_only"].with_lag(1), "follow-up"),
        (lambda d: d.with_lag(1).with_outcome(outcome(cohort(), "2")), "`with_outcome` first"),
        (lambda d: d.with_lag(1).add_cases(cohort()["event2"]), "`add_cases` first"),
        (lambda d: sknccs.combine_designs([d.with_lag(1), designs()["case_cohort"]]), "first"),
    ],
)
def test_refusals(program, message):
    with pytest.raises(ValueError, match=message):
        program(designs()["sampled"])


def test_the_repr_counts_the_events_that_are_left():
    lagged = designs()["sampled"].with_lag(LAG)
    assert f"{lagged.y['event'].sum()} events after a lag of 1.5; drawn as" in repr(lagged)
