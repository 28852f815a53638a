import numpy as np
import pandas as pd
import pytest

from sknccs._tables import read_causes, read_flags


@pytest.mark.parametrize(
    "values",
    [
        [True, False, True],
        [1, 0, 1],
        [1.0, 0.0, 1.0],
        ["1", " 0", "1.0"],
        ["yes", "No", " YES "],
        ["TRUE", "false", "True"],
        ["Y", "N", "y"],
        ["T", "F", "T"],
        [b"yes", b"no ", b"yes"],
    ],
    ids=str,
)
def test_spellings_of_an_event(hold, values):
    assert read_causes(hold(values), "`event`").tolist() == [1, 0, 1]
    flags = read_flags(hold(values), "`sampled`")
    assert flags.dtype == bool
    assert flags.tolist() == [True, False, True]


@pytest.mark.parametrize("dtype", ["int8", "uint64", "float16", "float32", "Int8", "Sparse[int]"])
def test_any_numeric_type(dtype):
    assert read_causes(pd.Series([1, 0]).astype(dtype), "`event`").tolist() == [1, 0]


def test_nobody_had_the_event():
    assert read_causes(["F", "F"], "`event`").tolist() == [0, 0]


@pytest.mark.parametrize("values", [[2, 0, 1], [2.0, 0.0, 1.0], ["2", "0", "1"]], ids=str)
def test_causes(hold, values):
    assert read_causes(hold(values), "`event`").tolist() == [2, 0, 1]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, 2, 1], "the codes 1, 2 and no 0"),
        (["dead", "alive"], "the values 'alive', 'dead'"),
        ([0, 1, -1], "the values -1, 0, 1"),
        ([0.0, 0.5], r"the values 0(\.0)?, 0.5"),
        (["yes", "no", "maybe"], "the values 'maybe', 'no', 'yes'"),
        (["N", "T"], "the values 'N', 'T'"),
    ],
    ids=str,
)
def test_other_codes_need_event_value(hold, values, message):
    with pytest.raises(ValueError, match=f"`event`.* has {message}.*`event_value`"):
        read_causes(hold(values), "`event`")
    with pytest.raises(ValueError, match=r"`sampled`.* must be True/False"):
        read_flags(hold(values), "`sampled`")


@pytest.mark.parametrize(
    ("values", "event_value", "expected"),
    [
        ([1, 2, 1], 2, [0, 1, 0]),
        ([1.0, 2.0, 1.0], "2", [0, 1, 0]),
        (["1", "2", "1"], 2, [0, 1, 0]),
        ([0, 1, 0], 0, [1, 0, 1]),
        (["Dead ", "alive", "dead"], "dead", [1, 0, 1]),
        (["mi", "stroke", "alive"], ["mi", "stroke"], [1, 1, 0]),
        (["mi", "stroke", "alive"], {"stroke": 1, "mi": 2, "lost": 0}, [2, 1, 0]),
    ],
    ids=str,
)
def test_event_value(hold, values, event_value, expected):
    assert read_causes(hold(values), "`event`", event_value).tolist() == expected


@pytest.mark.parametrize(
    ("event_value", "message"),
    [
        ("died", "gives 'died', which never occurs in `event`"),
        ([], "names no event"),
        ({"dead": "cancer"}, "must map each value to a cause"),
        ({"dead": 1, "DEAD": 2}, "two causes"),
    ],
)
def test_bad_event_value(event_value, message):
    with pytest.raises(ValueError, match=message):
        read_causes(["dead", "alive"], "`event`", event_value)


@pytest.mark.parametrize(
    "values",
    [[1, None, 0], [True, None, False], ["yes", None, "no"], ["yes", " ", "no"], ["1", "NA", "0"]],
    ids=str,
)
@pytest.mark.parametrize("event_value", [None, 1])
def test_a_gap_is_never_censoring(hold, values, event_value):
    with pytest.raises(ValueError, match=r"`event`.* has 1 missing value.* position 1"):
        read_causes(hold(values), "`event`", event_value)


def test_a_masked_value_is_a_gap():
    with pytest.raises(ValueError, match="1 missing value"):
        read_causes(np.ma.array([1, 0, 0], mask=[0, 1, 0]), "`event`")
