"""The rows in which one marker was measured, against `drop_unmeasured`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sknccs import CaseCohortCox, IPWCoxRegressor, LangholzBorgan, full_cohort
from sknccs.design._api import measured_rows
from tests.design.every_design import cohort, designs, extras, outcome


@pytest.mark.parametrize(
    "name", ["sampled", "several_rows", "unmeasured", "calibrated", "matched_only", "lagged"]
)
def test_rows_in_any_order_are_those_of_drop_unmeasured(name):
    design = (designs() | extras())[name]
    y, failed = design.y[::-1], design.subjects[3::11]
    kept, found = measured_rows(y, np.isin(y["subject"], failed))
    expected = design.drop_unmeasured(failed).y[::-1]
    assert found["design"][0] == expected["design"][0]
    assert_array_equal(y["subject"][kept], expected["subject"])
    for field in ("row", "weight"):
        assert_allclose(found[field], expected[field])


def test_rows_at_index_dates_go_with_their_case():
    design = designs()["sampled"]
    table = design.sets[["set", "subject"]].assign(x=0.0)
    y, failed = design.align(table, subject="subject", set_column="set")[1], design.subjects[3::11]
    found = measured_rows(y, np.isin(y["subject"], failed))[1]
    expected = design.drop_unmeasured(failed).align(table, subject="subject", set_column="set")[1]
    for field in ("row", "subject", "time"):
        assert_array_equal(found[field], expected[field])


def test_a_stratum_with_nobody_left_and_a_whole_cohort_keep_their_totals():
    design, table = designs()["sampled"], cohort()
    is_missing = (table["event"] & (table["sex"] == "male"))[design.subjects].to_numpy()
    assert measured_rows(design.y, is_missing)[1]["weight"].sum() == pytest.approx(
        design.weights.sum()
    )
    y = measured_rows(full_cohort(outcome(table)), (table["age"] > 65).to_numpy())[1]
    assert_allclose(np.bincount(y["event"], y["weight"]), np.bincount(table["event"]))
    with pytest.raises(ValueError, match="no case"):
        measured_rows(design.y, design.y["event"])


@pytest.mark.filterwarnings("ignore::sknccs.DesignWarning")
@pytest.mark.parametrize(
    ("name", "model"),
    [("sampled", LangholzBorgan), ("unmeasured", IPWCoxRegressor), ("case_cohort", CaseCohortCox)],
)
def test_in_a_subgroup_the_measured_stand_for_the_subgroups_own_gaps(name, model):
    X, y = designs()[name].align(cohort())
    X, y = X[X["age"] >= 58], y[X["age"] >= 58]
    is_missing = np.arange(len(y)) % 4 == 0
    kept, found = measured_rows(y, is_missing)
    expected = []
    for row in np.flatnonzero(~is_missing):
        alike = (y["event"] == y["event"][row]) & (X["sex"] == X["sex"].iloc[row]).to_numpy()
        expected.append(y["weight"][row] / np.mean(~is_missing[alike]))
    assert_allclose(found["weight"], expected)
    whole, part = (
        model().fit(table[["marker", "sex"]], rows).standard_errors_[0]
        for table, rows in ((X, y), (X[kept], found))
    )
    assert 0.7 * whole < part < 2.5 * whole
