from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sknccs._tables import read_measure, read_numbers, read_times


@pytest.mark.parametrize(
    "values",
    [
        [1.5, -2.0, 1000.0],
        ["1.5", " -2 ", "1E3"],
        ["1,5", "-2", "1000,0"],
        ["1,500", "-2,0", "+1000"],
        ["\ufeff1.5", "\u22122", "1000\u00a0"],
        [Decimal("1.5"), Decimal("-2"), Decimal("1000")],
    ],
    ids=ascii,
)
def test_spellings_of_numbers(hold, values):
    numbers = read_numbers(hold(values), "x")
    assert numbers.dtype == np.float64
    assert numbers.tolist() == [1.5, -2, 1000]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1,234", "987"], "'1,234', where the comma may mark decimals or thousands"),
        (["1,5", "2.5"], "mixes commas and points"),
        (["1.234,5", "2"], "must hold numbers, but has '1.234,5'"),
        (["1 234", "1_000"], "must hold numbers, but has '1 234', '1_000'"),
        (["0.4", "<0.1"], "must hold numbers, but has '<0.1'"),
        (["5 mg", "10\u00b2"], "must hold numbers"),
        (["1", "."], "The text '.' counts as missing"),
        ([1.0, None, 2.0], "1 missing value.*Every row needs a value"),
        ([1.0, None, None], "2 missing values.*empty rows at the end"),
        ([1.0, np.inf], "1 infinite value"),
        ([1.0, -np.inf], "1 infinite value"),
    ],
    ids=ascii,
)
def test_refused_by_name(hold, values, message):
    with pytest.raises(ValueError, match=f"^`dose`.*{message}"):
        read_numbers(hold(values), "`dose`")


def test_minus_infinity_where_allowed():
    assert read_numbers([-np.inf, 1], "x", allow_minus_inf=True).tolist() == [-np.inf, 1]
    with pytest.raises(ValueError, match="infinite"):
        read_numbers([np.inf, 1], "x", allow_minus_inf=True)


def test_dates_are_not_numbers():
    with pytest.raises(ValueError, match="dates or durations where numbers are needed"):
        read_numbers(pd.to_datetime(["2020-01-01"]), "x")


@pytest.mark.parametrize("read", [read_measure, read_times])
@pytest.mark.parametrize(
    "narrow",
    [
        lambda v: np.array(v, dtype="float32"),
        lambda v: pd.Series(v, dtype="float32"),
        lambda v: pd.Series(v, dtype="Float32"),
        lambda v: pd.Series(v, dtype="float32[pyarrow]"),
        lambda v: pd.Series(v, dtype="float32").astype("category"),
        lambda v: pl.Series(v, dtype=pl.Float32),
    ],
)
def test_float32_gives_the_decimals_that_were_meant(read, narrow):
    meant = [32.2, 30.2, 0.0, -0.1, 0.001, 2019.997, 12345.678, 99999.9, 7.0, 2.0**30]
    assert read(narrow(meant), "x").tolist() == meant


def test_float32_origin_and_open_entry():
    times = read_times(np.float32([2020.3, 2011.3]), "x", origin=np.float32([2015.1, 2006.1]))
    np.testing.assert_allclose(times, 5.2, rtol=1e-12)
    entry = read_times(np.float32([-np.inf, 0.1]), "x", allow_minus_inf=True)
    assert entry.tolist() == [-np.inf, 0.1]


@given(st.lists(st.integers(-999_999, 999_999), min_size=1), st.integers(0, 12))
def test_six_digits_survive_float32(digits, places):
    meant = [float(f"{d}e-{places}") for d in digits]
    assert read_measure(np.float32(meant), "x").tolist() == meant


def test_any_float32_keeps_its_identity():
    stored = np.random.default_rng(0).integers(0, 0x7F80_0000, 100_000, "uint32").view("float32")
    np.testing.assert_array_equal(read_measure(stored, "x").astype("float32"), stored)


def test_float64_is_left_alone():
    values = np.float32([32.2]).astype(float)
    assert read_measure(values, "x").tolist() == values.tolist()
