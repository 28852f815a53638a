import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sksurv.util import Surv

from sknccs import make_outcome

REGISTER = """\
born,enrolled,left,status
1950-01-01,2010-01-01,2014-01-01,dead
1960-01-01,2000-01-01,2020-01-01,alive
"""


def test_a_plain_outcome_is_scikit_survivals():
    y, expected = make_outcome([1, 0], [2, 3.5]), Surv.from_arrays([True, False], [2, 3.5])
    assert y.dtype == expected.dtype
    np.testing.assert_array_equal(y, expected)


def test_entry_and_causes():
    y = make_outcome([2, 0, 1], [5, 6, 7], [1, 2, 3])
    assert y.dtype.names == ("event", "time", "entry", "cause")
    assert y.tolist() == [(True, 5, 1, 2), (False, 6, 2, 0), (True, 7, 3, 1)]


@pytest.mark.parametrize(
    "read",
    [
        pd.read_csv,
        lambda file: pd.read_csv(file, parse_dates=["born", "enrolled", "left"]),
        lambda file: pd.read_csv(file, dtype="category"),
        lambda file: pd.read_csv(file, dtype_backend="pyarrow"),
        pl.read_csv,
        lambda file: pl.read_csv(file, try_parse_dates=True),
    ],
)
def test_a_register_on_both_time_scales(read):
    table = read(io.StringIO(REGISTER))
    columns, options = (table["status"], table["left"]), {"unit": "years", "event_value": "dead"}
    on_study = make_outcome(*columns, origin=table["enrolled"], **options)
    assert on_study.tolist() == [(True, 4), (False, 20)]
    by_age = make_outcome(*columns, table["enrolled"], origin=table["born"], **options)
    assert by_age.tolist() == [(True, 64, 60), (False, 60, 40)]


def test_empty_rows_at_the_end():
    table = pd.read_csv(io.StringIO("died,years\n1,2.5\n0,4\n,\n,\n"))
    with pytest.raises(ValueError, match=r"\(column 'died'\) has 2 missing.*dropna"):
        make_outcome(table["died"], table["years"])
    table = table.dropna(how="all")
    assert make_outcome(table["died"], table["years"]).tolist() == [(True, 2.5), (False, 4)]


def test_exit_equal_to_entry():
    assert make_outcome([1], [0]).tolist() == [(True, 0)]
    assert make_outcome([0, 1], [3, 4], [3, 1]).tolist() == [(False, 3, 3), (True, 4, 1)]
    for time, entry in [(3, 3), (0.1 + 0.2, 0.3), (np.float32(32.2), 32.2)]:
        with pytest.raises(ValueError, match=r"exit equal to entry.*half a day"):
            make_outcome([1], [time], [entry])


def test_times_equal_but_for_rounding_are_tied():
    y = make_outcome([1, 1], [0.1 + 0.2, 0.3])
    assert y["time"][0] == y["time"][1]


def test_the_columns_are_copied():
    event, time = np.array([True, False]), np.array([0.1 + 0.2, 0.3])
    y = make_outcome(event, time)
    y["event"], y["time"] = False, 9
    assert (event.tolist(), time.tolist()) == ([True, False], [0.1 + 0.2, 0.3])


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (([1, 2], [3, 4]), {}, "codes 1, 2 and no 0"),
        (([2.5, 4.0], [True, False]), {}, "not clear which is the event"),
        (([1, 0], [3]), {}, "`event` has 2, `time` has 1"),
        (([1, 0], [3, -1]), {}, "negative `time`"),
        (([1, 0], [3, 4], [1, 5]), {}, r"exit before entry \(at positions 1\)"),
        (([1, 0], [3, np.inf]), {}, "`time` has 1 infinite value"),
        (([1, 0], [3, 4], [np.nan, 1]), {}, "`entry` has 1 missing value"),
        (([1], ["2019-01-01"]), {"origin": "2020-01-01", "unit": "days"}, "negative `time`"),
        (
            ([1], ["2021-01-01"], [0]),
            {"origin": "2020-01-01", "unit": "days"},
            "the other does not",
        ),
        ((pd.Series([1, 0]), pd.Series([3, 4], index=[1, 0])), {}, "different indexes"),
    ],
)
def test_refused(columns, options, message):
    with pytest.raises(ValueError, match=message):
        make_outcome(*columns, **options)


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 40_000)), min_size=1), st.randoms())
def test_row_order_and_unit_change_nothing_else(rows, random):
    event, days = map(np.array, zip(*rows, strict=True))
    order = random.sample(range(len(rows)), len(rows))
    dates = np.datetime64("1950-01-01") + days[order]
    y = make_outcome(event[order], dates, origin="1950-01-01", unit="years")
    np.testing.assert_array_equal(y["event"], event[order])
    np.testing.assert_allclose(y["time"] * 365.25, days[order], rtol=1e-14)
