from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sknccs._tables import is_dated, read_measure, read_times


@pytest.mark.parametrize(
    "values",
    [
        [date(2020, 3, 1), date(2021, 1, 2)],
        [datetime(2020, 3, 1), datetime(2021, 1, 2)],
        ["2020-03-01", " 2021-01-02 "],
        ["2020/03/01", "2021/01/02"],
        ["2020-03-01 00:00:00", "2021-01-02T00:00"],
    ],
    ids=str,
)
def test_spellings_of_dates(hold, values):
    assert is_dated(hold(values))
    assert read_times(hold(values), "x", origin="2020-01-01", unit="days").tolist() == [60, 367]
    assert read_times(["2021-01-03"] * 2, "x", origin=hold(values), unit="days").tolist() == [
        308,
        1,
    ]
    assert read_measure(hold(values), "x").tolist() == [18322, 18629]


@pytest.mark.parametrize(
    "origin",
    [date(2020, 1, 1), datetime(2020, 1, 1), pd.Timestamp("2020"), np.datetime64("2020-01-01")],
)
@pytest.mark.parametrize("resolution", ["D", "s", "ns"])
def test_one_origin_of_any_type(origin, resolution):
    values = np.array(["2020-03-01"], dtype=f"datetime64[{resolution}]")
    assert read_times(values, "x", origin=origin, unit="days").tolist() == [60]


@pytest.mark.parametrize(
    ("unit", "days"),
    [("years", 365.25), ("months", 30.4375), ("weeks", 7), ("days", 1), ("hours", 1 / 24)],
)
def test_durations(hold, unit, days):
    values = hold([timedelta(days=1461), timedelta(hours=12)])
    assert not is_dated(values)
    np.testing.assert_allclose(read_times(values, "x", unit=unit), np.array([1461, 0.5]) / days)
    assert read_measure(values, "x").tolist() == [1461, 0.5]


@given(st.lists(st.tuples(*[st.dates(date(1600, 1, 1), date(2400, 1, 1))] * 2), min_size=1))
def test_iso_text_agrees_with_the_calendar(pairs):
    start, stop = ([day.isoformat() for day in column] for column in zip(*pairs, strict=True))
    days = read_times(stop, "x", origin=start, unit="days")
    assert days.tolist() == [(b - a).days for a, b in pairs]


@pytest.mark.parametrize("text", ["01/02/2020", "13/02/2020", "1.2.20", "01-02-2020", "01feb2020"])
def test_day_and_month_are_never_guessed(hold, text):
    with pytest.raises(ValueError, match=f"`time`.* has '{text}'.*never guessed"):
        read_times(hold(["2020-01-05", text]), "`time`", origin="2020-01-01", unit="days")
    with pytest.raises(ValueError, match="never guessed"):
        read_measure(hold([text]), "x")


@pytest.mark.parametrize("values", [[20200131, 19991200, 99999999], ["20200131", "20200201"]])
def test_dates_packed_into_numbers(hold, values):
    for read in read_times, read_measure:
        with pytest.raises(ValueError, match="20200131, which look like dates"):
            read(hold(values), "x")


def test_large_numbers_are_not_taken_for_dates():
    assert read_times([20200131, 20207777], "x").tolist() == [20200131, 20207777]


DAYS = {"origin": "2020-01-01", "unit": "days"}


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (["2020-03-01"], {"unit": "days"}, "holds dates. Give the `origin`"),
        (["2020-03-01"], {"origin": "2020-01-01"}, "holds dates. Give a `unit`"),
        ([timedelta(1)], {}, "holds durations. Give a `unit`"),
        ([1.0], {"unit": "yrs"}, "`unit` must be one of"),
        (["2020-02-30"], DAYS, "not in the calendar"),
        (["2020-03-01", "9999-12-31"], DAYS, "1 date such as 9999-12-31"),
        (["2020-03-01", None], DAYS, "1 missing value"),
        ([datetime(2020, 3, 1), None], DAYS, "1 missing value"),
        ([timedelta(1), None], {"unit": "days"}, "1 missing value"),
        (["2020-03-01"], DAYS | {"origin": pd.NaT}, "`origin` has 1 missing value"),
        (["2020-03-01"], DAYS | {"origin": "01/02/2020"}, "`origin` has '01/02/2020'"),
        (["2020-03-01"], DAYS | {"origin": 0}, "holds dates but `origin` holds numbers"),
        ([43831], DAYS, "holds numbers but `origin` holds dates"),
        ([22000], {"origin": [21000], "unit": "years"}, "cannot be converted to years"),
        ([1, 2, 3], {"origin": [0, 0]}, "`origin` has 2 values but"),
        ([True, False], {}, "Are the arguments in order"),
        (["2020-03-01T10:00Z", "2020-03-01T10:00"], DAYS, "time zone for some values"),
        (["2020-03-01T10:00Z"], DAYS | {"origin": "2020-01-01 08:00"}, "Only one of"),
    ],
)
def test_refused(hold, values, options, message):
    with pytest.raises(ValueError, match=message):
        read_times(hold(values), "`time`", **options)


def test_numbers_from_an_origin():
    assert read_times(["62,5", "70"], "x", origin=[60, 65]).tolist() == [2.5, 5]


@pytest.mark.parametrize(
    "convert",
    [pd.Series, pl.Series, lambda v: pd.Series(v).convert_dtypes(dtype_backend="pyarrow")],
)
def test_summer_time_moves_hours_but_not_dates(convert):
    start, stop = (
        convert(pd.DatetimeIndex([day], tz="Europe/Oslo").to_pydatetime().tolist())
        for day in ("2020-03-28", "2020-03-30")
    )
    assert read_times(stop, "x", origin=start, unit="days").tolist() == [2]
    assert read_times(stop, "x", origin="2020-03-28", unit="days").tolist() == [2]
    assert read_times(stop, "x", origin=start, unit="hours").tolist() == [47]
    assert read_measure(stop, "x") - read_measure(start, "x") == 2


def test_offsets_in_text():
    values = ["2020-01-01T12:00+02:00", "2020-01-01 12:00:00-0330", "2020-01-01T12:00Z"]
    hours = read_times(values, "x", origin="2020-01-01T00:00Z", unit="hours")
    assert hours.tolist() == [10, 15.5, 12]
