from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sknccs._tables import as_frame, match_strata, read_strata


def strata(values):
    return read_strata(pd.DataFrame({"site": values}), [0], "match")


def test_every_kind_of_table_gives_the_same_strata(table):
    columns = {"sex": ["M", "F", "M", "F"], "year": [2001, 1999, 1999, 1999]}
    frame = as_frame(table(columns))
    codes, levels = read_strata(frame, [0, 1], "match")
    assert codes.tolist() == [2, 0, 1, 0]
    assert levels.to_dict("list") == {"sex": ["F", "M", "M"], "year": [1999, 1999, 2001]}
    assert match_strata(pd.DataFrame(columns), [0, 1], levels, "match").tolist() == [2, 0, 1, 0]


POOLS = [[0, 1], [-3, 0, 7], [0.5, 1.0, 2.0], [5, 10**12], [False, True], ["a", "b", "c"]]


@given(st.data(), st.lists(st.sampled_from(POOLS), min_size=1, max_size=3))
def test_strata_agree_with_sorted_tuples(data, pools):
    rows = st.lists(st.tuples(*map(st.sampled_from, pools)), min_size=1, max_size=20)
    fitted, new = data.draw(rows), data.draw(rows)
    positions, expected = range(len(pools)), sorted(set(fitted))
    codes, levels = read_strata(pd.DataFrame(fitted), positions, "match")
    assert list(levels.itertuples(index=False, name=None)) == expected
    assert codes.tolist() == [expected.index(row) for row in fitted]
    found = match_strata(pd.DataFrame(new), positions, levels, "match")
    assert found.tolist() == [expected.index(row) if row in expected else -1 for row in new]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.int8([127, -128, 0]), [2, 0, 1]),
        (np.uint64([2**64 - 1, 2**64 - 2]), [1, 0]),
        ([2**60 + 1, 2**60], [1, 0]),
        (["9007199254740993", "9007199254740992"], [1, 0]),
        ([0.0, -0.0, np.inf], [0, 0, 1]),
        ([0.1 + 0.2, 0.3, 0.4], [0, 0, 1]),
        (["10", "9", "other"], [1, 0, 2]),
        (["None", "-"], [1, 0]),
        (pd.cut([55, 5, 15], [0, 9, 50, 100]), [2, 0, 1]),
        ([date(2021, 1, 1), date(2020, 1, 1)], [1, 0]),
        (pd.to_datetime(["2021-01-01", "2020-01-01"]), [1, 0]),
        (np.array([], dtype=float), []),
    ],
)
def test_awkward_values(values, expected):
    codes, levels = strata(values)
    assert codes.tolist() == expected
    assert match_strata(pd.DataFrame({"site": values}), [0], levels, "match").tolist() == expected


def test_codes_do_not_share_memory_with_the_table():
    frame = pd.DataFrame({"sex": np.intp([0, 1])})
    assert not np.shares_memory(read_strata(frame, [0], "match")[0], frame["sex"].to_numpy())


def test_no_columns_are_one_stratum():
    frame = pd.DataFrame({"a": [1, 2]})
    codes, levels = read_strata(frame, [], "match")
    assert codes.tolist() == match_strata(frame, [], levels, "match").tolist() == [0, 0]
    assert len(levels) == 1


@pytest.mark.parametrize(
    ("values", "fix"),
    [
        (["Oslo", "oslo"], "str.lower"),
        (["Oslo", "Oslo "], "str.strip"),
        (["Oslo", "Oslo\u00a0"], "str.strip"),
        (["Oslo", "\ufeffOslo"], "replace"),
        (["Malm\u00f6", "Malmo\u0308"], "replace"),
        (["1", "1.0", "2"], "to_numeric"),
        (["yes", "Y", "no"], "replace"),
    ],
    ids=ascii,
)
def test_variant_spellings_are_not_two_strata(table, values, fix):
    with pytest.raises(ValueError, match=f"`match` column 'site' has several spellings.*{fix}"):
        read_strata(as_frame(table({"site": values})), [0], "match")


def test_padding_does_not_make_another_stratum():
    levels = strata(["Lund", "Oslo"])[1]
    assert match_strata(pd.DataFrame({"site": ["Oslo\0"]}), [0], levels, "match").tolist() == [1]


def test_a_number_and_its_text_are_not_two_strata():
    with pytest.raises(ValueError, match="several spellings"):
        strata([1, "1", 2])


@pytest.mark.parametrize("values", [[1.0, None, 2.0], ["a", None, "b"], ["a", "", "b"]])
def test_a_gap_is_not_a_stratum(table, values):
    with pytest.raises(ValueError, match="`match` column 'site' has 1 missing value"):
        read_strata(as_frame(table({"site": values})), [0], "match")


@pytest.mark.parametrize(
    ("fitted", "new", "expected"),
    [
        (["F", "M"], [" m", "f", "x"], [1, 0, -1]),
        ([1, 2], ["2", "1.0", "3"], [1, 0, -1]),
        (["1", "2"], [2.0, 1.0], [1, 0]),
        ([False, True], ["yes", "no"], [1, 0]),
        (["F", "T"], ["F"], [0]),
        ([0, 1], ["F"], [-1]),
        ([0.1, 0.2], np.float32([0.2, 0.1]), [1, 0]),
        (pd.to_datetime(["2020-01-05"]), ["2020-01-05"], [0]),
    ],
)
def test_matching_across_types(fitted, new, expected):
    levels = strata(fitted)[1]
    assert match_strata(pd.DataFrame({"site": new}), [0], levels, "match").tolist() == expected
