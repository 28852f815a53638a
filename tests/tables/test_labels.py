import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sknccs._tables import check_labels, find_labels, locate


def where(labels, index):
    return locate(labels, index, name="`sets`", within="the cohort").tolist()


INDEXES = [
    pd.Index([30, 7, 12]),
    pd.Index([30.0, 7.0, 12.0]),
    pd.Index(["30", "7", "12"]),
    pd.Index(["030", "007", "012"], dtype=object),
    pd.Index([30, "7", 12.0], dtype=object),
    pd.Index([30, 7, 12], dtype="Int64"),
    pd.Index(["30", "7", "12"], dtype="string").astype("large_string[pyarrow]"),
    pd.CategoricalIndex([30, 7, 12]),
]


@pytest.mark.parametrize("labels", [[7, 30, 7], [7.0, 30.0, 7.0], ["7", " 30", "7"]], ids=str)
def test_numbers_in_one_table_and_text_in_the_other(hold, labels):
    for index in INDEXES:
        check_labels(index, "`X`")
        assert where(hold(labels), index) == [1, 0, 1]


@given(st.lists(st.integers(-(2**62), 2**62), min_size=1, unique=True), st.data())
def test_positions_agree_with_a_list(labels, data):
    wanted = data.draw(st.lists(st.sampled_from(labels)))
    expected = [labels.index(label) for label in wanted]
    assert where(wanted, pd.Index(labels)) == expected
    assert where([str(label) for label in wanted], pd.Index(labels)) == expected


def test_labels_of_several_levels():
    index = pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)])
    check_labels(index, "`X`")
    assert where([("b", 1), ("a", 2)], index) == [2, 1]
    assert where(pd.DataFrame({"site": ["b", "a"], "id": ["1", "1"]}), index) == [2, 0]
    assert find_labels([("b", 2), ("c", 1)], index).tolist() == [-1, -1]
    assert find_labels(["a"], index).tolist() == [-1]


def test_dates_as_labels_are_not_guessed():
    index = pd.to_datetime(["2020-01-02", "2020-02-01"])
    assert find_labels(["2020-02-01", "01/02/2020"], index).tolist() == [1, -1]


def test_case_tells_labels_apart():
    index = pd.Index(["a1", "A1"])
    check_labels(index, "`X`")
    assert where(["A1", "a1"], index) == [1, 0]


@pytest.mark.parametrize(
    ("labels", "index", "message"),
    [
        ([7, 8, 8], [7, 9], "`sets` has 1 label missing from the cohort: 8. .*same way"),
        (["p1"], range(3), "row numbers.*set_index"),
        ([True, False], [0, 1], "2 labels missing"),
        ([7, None], [7, 9], "`sets` has 1 missing value"),
        (["a", " "], ["a", "b"], "`sets` has 1 missing value"),
        ([7], ["07", "007"], "could be any of '07', '007'"),
        (["07", "7"], [7, 9], "would all be 7"),
        (np.float32([2**24 + 1]), [2**24], "too long for float32"),
        ([2.0**60], [2**60], "too long for float64"),
    ],
)
def test_labels_that_cannot_be_placed(labels, index, message):
    with pytest.raises(ValueError, match=message):
        where(labels, pd.Index(index))


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (pd.Index([1, 2, 1]), "`X` has 1 repeated label: 1"),
        (pd.Index(["a", "a "]), "1 repeated label"),
        (pd.Index(["a", "a "], dtype="large_string[pyarrow]"), "1 repeated label"),
        (pd.CategoricalIndex(["a", "a "]), "1 repeated label"),
        (pd.Index([1, "1"]), "1 repeated label"),
        (pd.MultiIndex.from_tuples([("a", 1), ("a", 1)]), r"repeated label: \('a', 1\)"),
        (pd.Index([1, 2, np.nan, np.nan]), "2 missing values.*empty rows at the end"),
        (pd.Index([1, None, 2], dtype="Int64"), "1 missing value"),
        (pd.Index(["a", "", "b"]), "1 missing value"),
        (pd.Index(["a", None, "b"], dtype="string"), "1 missing value"),
        (pd.MultiIndex.from_tuples([("a", None), ("a", 1)]), "1 missing value"),
    ],
)
def test_bad_index(index, message):
    with pytest.raises(ValueError, match=message):
        check_labels(index, "`X`")


def test_a_long_sorted_index():
    index = pd.Index(3 * np.arange(100_000))
    wanted = np.array([299_997, -3, 0, 4, 300_000, 6, 0])
    assert find_labels(wanted, index).tolist() == [99_999, -1, 0, -1, -1, 2, 0]
