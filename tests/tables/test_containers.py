import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from sknccs._tables import as_column, as_frame, column_positions, examples


def test_tables_keep_names_and_values(table):
    frame = as_frame(table({"age": [50, 60], "sex": ["M", "F"]}))
    assert frame.to_dict("list") == {"age": [50, 60], "sex": ["M", "F"]}


def test_clean_input_is_not_copied():
    array = np.arange(6.0).reshape(3, 2)
    frame = pd.DataFrame(array)
    assert as_frame(frame) is frame
    assert np.shares_memory(as_frame(array).to_numpy(), array)
    assert np.shares_memory(as_column(array[:, 0], "x")[0].to_numpy(), array)


@pytest.mark.parametrize(
    ("X", "error", "message"),
    [
        (None, TypeError, "`X` is None"),
        ("cohort.csv", TypeError, "must be a DataFrame or a 2-D array, not str"),
        (sparse.eye_array(2), TypeError, "sparse"),
        (pl.LazyFrame({"a": [1]}), TypeError, "collect"),
        ([1, 2], ValueError, "Reshape your data"),
        ([[1, 2], [3]], ValueError, "rows of different lengths"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), ValueError, "repeated column names: 'a'"),
    ],
)
def test_not_a_table(X, error, message):
    with pytest.raises(error, match=message):
        as_frame(X)


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        ("time", TypeError, "one value per row, not 'time'"),
        (np.zeros((2, 2)), ValueError, r"one column, but has shape \(2, 2\)"),
        (pd.DataFrame({"a": [1], "b": [2]}), ValueError, "one column"),
        (pl.DataFrame({"a": [1], "b": [2]}), ValueError, "one column"),
        (np.zeros(2, dtype=[("a", float)]), TypeError, "has the fields 'a'"),
        ([1j], ValueError, "complex"),
    ],
)
def test_not_a_column(values, error, message):
    with pytest.raises(error, match=message):
        as_column(values, "`time`")


def test_a_column_is_named_once():
    assert as_column(pd.Series([1], name="exit"), "`time`")[1] == "`time` (column 'exit')"
    assert as_column(pd.Series([1], name="time"), "`time`")[1] == "`time`"


@pytest.mark.parametrize(
    ("spec", "expected"),
    [(None, []), ("sex", [1]), (0, [0]), (-1, [2]), (["bmi", 0], [2, 0]), (np.array([1]), [1])],
)
def test_columns_by_name_or_position(spec, expected):
    assert column_positions(pd.Index(["age", "sex", "bmi"]), spec, "match") == expected


@pytest.mark.parametrize(
    ("columns", "spec", "message"),
    [
        (["age", " Sex"], "sex", "There is ' Sex', which differs in case"),
        (["num__sex"], "sex", "verbose_feature_names_out"),
        ([0, 1], "sex", "no column names"),
        (["age"], 3, "position 3, but the table has 1 column"),
        (["age"], ["age", 0], "column 'age' twice"),
        ([1, 0], 1, "name of one column and the position of another"),
    ],
)
def test_columns_that_cannot_be_found(columns, spec, message):
    with pytest.raises(ValueError, match=f"`match` .*{message}"):
        column_positions(pd.Index(columns), spec, "match")


def test_a_mask_is_not_a_list_of_positions():
    with pytest.raises(TypeError, match="not bool values"):
        column_positions(pd.Index(["a", "b"]), [True, False], "match")


def test_examples_are_short_and_plain():
    assert examples(np.arange(1005)) == "0, 1, 2, 3, 4 and 1,000 more"
    assert examples([np.str_("a"), np.datetime64("2020-01-05")]) == "'a', 2020-01-05"
