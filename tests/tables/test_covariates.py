import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sknccs._tables import Covariates

COLUMNS = {
    "age": [50, 60, 70, 80],
    "sex": ["M", "F", "F", "M"],
    "smoking": ["never", "former", "current", "never"],
    "treated": [True, False, True, False],
    "diabetes": ["yes", "no", "no", "no"],
}
NAMES = ["age", "sex[M]", "smoking[former]", "smoking[never]", "treated", "diabetes"]
MATRIX = [[50, 1, 0, 1, 1, 1], [60, 0, 1, 0, 0, 0], [70, 0, 0, 0, 1, 0], [80, 1, 0, 1, 0, 0]]


@pytest.fixture
def reader():
    return Covariates.learn(pd.DataFrame(COLUMNS))[0]


def learn(values, **options):
    return Covariates.learn(pd.DataFrame({"x": values}), **options)


def test_every_kind_of_table_gives_the_same_matrix(table, reader):
    learnt, matrix = Covariates.learn(table(COLUMNS))
    assert matrix.tolist() == reader.transform(table(COLUMNS)).tolist() == MATRIX
    assert learnt.names == NAMES
    assert learnt.references == {"sex": "F", "smoking": "current"}
    assert learnt.source.tolist() == [0, 1, 2, 2, 3, 4]
    assert learnt.feature_names == list(COLUMNS)


def test_one_row_at_a_time(table, reader):
    reader = pickle.loads(pickle.dumps(reader))
    for i, expected in enumerate(MATRIX):
        row = table({name: values[i : i + 1] for name, values in COLUMNS.items()})
        assert reader.transform(row).tolist() == [expected]


@given(st.permutations(range(4)))
def test_row_order_does_not_choose_the_reference(order):
    reader, matrix = Covariates.learn(pd.DataFrame(COLUMNS).iloc[order])
    assert reader.names == NAMES
    assert matrix.tolist() == [MATRIX[i] for i in order]


def test_the_table_is_not_changed():
    frame = pd.DataFrame(COLUMNS | {"bmi": ["20,5", "21", "22", "23"]})
    before = frame.copy()
    assert Covariates.learn(frame)[1][:, -1].tolist() == [20.5, 21, 22, 23]
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("values", "names", "reference"),
    [
        (pd.Categorical(list("abca"), categories=list("zcab")), ["x[a]", "x[b]"], "c"),
        (pd.Categorical([3, 1, 2, 1]), ["x[2]", "x[3]"], "1"),
        (pd.Categorical(["no", "yes"], categories=["yes", "no"]), ["x[no]"], "yes"),
        (pd.cut([5, 15, 5], [0, 9, 20]), ["x[(9, 20]]"], "(0, 9]"),
    ],
)
def test_a_categorical_chooses_its_reference(values, names, reference):
    reader, matrix = learn(values)
    assert (reader.names, reader.references) == (names, {"x": reference})
    np.testing.assert_array_equal(
        matrix, pd.get_dummies(values.remove_unused_categories()).iloc[:, 1:]
    )
    np.testing.assert_array_equal(reader.transform(pd.DataFrame({"x": list(values)})), matrix)


def test_a_polars_enum_chooses_its_reference():
    frame = pl.DataFrame({"x": pl.Series(["low", "high"], dtype=pl.Enum(["low", "high"]))})
    assert Covariates.learn(frame)[0].names == ["x[high]"]


def test_spellings_at_prediction(table, reader):
    row = {"age": ["50"], "sex": [" m"], "smoking": ["NEVER"], "treated": ["Yes"], "diabetes": [1]}
    assert reader.transform(table(row)).tolist() == MATRIX[:1]


@pytest.mark.parametrize(("fitted", "new"), [([0, 1], "F"), ([0, 1], "M"), ([1, 2], "no")])
def test_words_are_not_read_as_numeric_codes(fitted, new):
    with pytest.raises(ValueError, match=f"column 'x' must hold numbers, but has '{new}'"):
        learn(fitted)[0].transform(pd.DataFrame({"x": [new]}))


def test_true_and_false_as_initials():
    assert learn(["T", "F"])[0].transform(pd.DataFrame({"x": ["F"]})).tolist() == [[0]]


def test_an_unseen_level(reader):
    with pytest.raises(ValueError, match="'smoking' has 1 level not seen in training: 'pipe'"):
        reader.transform(pd.DataFrame(COLUMNS).assign(smoking="pipe"))


def test_columns_reordered_or_added(table, reader):
    shuffled = {"id": [1, 2, 3, 4]} | dict(reversed(COLUMNS.items()))
    assert reader.transform(table(shuffled)).tolist() == MATRIX


def test_a_missing_column(reader):
    with pytest.raises(ValueError, match=r"lacks 1 column .*: 'age'.*There is 'Age '"):
        reader.transform(pd.DataFrame(COLUMNS).rename(columns={"age": "Age "}))


def test_arrays_go_by_position():
    array = np.array([[1.0, 2], [3, 4]])
    frame = pd.DataFrame(array, columns=["a", "b"])
    unnamed, named = Covariates.learn(array)[0], Covariates.learn(frame)[0]
    assert (unnamed.names, unnamed.feature_names) == (["x0", "x1"], None)
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        np.testing.assert_array_equal(named.transform(array), array)
    with pytest.warns(UserWarning, match="fitted without feature names"):
        np.testing.assert_array_equal(unnamed.transform(frame), array)
    with pytest.raises(ValueError, match="X has 1 features, but the model is expecting 2"):
        unnamed.transform(array[:, :1])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1.2", "<0.1", "3.4"], "mostly numbers, but also has '<0.1'"),
        (["1,234", "2,345"], "decimals or thousands"),
        (["Male", "male", "Female"], "several spellings"),
        (["p1", "p2", "p3"], "like an identifier"),
        (["2020-01-01", "2020-01-01"], "holds dates"),
        (pd.to_datetime(["2020-01-01"]), "holds dates"),
        (pd.to_timedelta([1], unit="D"), "holds durations"),
    ],
)
def test_columns_that_are_not_covariates(values, message):
    with pytest.raises(ValueError, match=f"`X` column 'x' .*{message}"):
        learn(values)


def test_all_gaps_are_reported_at_once(table):
    columns = {"a": [1.0, None, 2.0], "b": ["x", "y", None], "c": [np.inf, 1.0, 2.0]}
    with pytest.raises(ValueError) as caught:
        Covariates.learn(table(columns), missing_hint="See `drop_unmeasured`.")
    assert str(caught.value) == (
        "`X` has missing or infinite values: 1 NaN in column 'a', 1 NaN in column 'b', "
        "1 inf in column 'c'. See `drop_unmeasured`."
    )


@pytest.mark.parametrize(
    "options", [{}, {"keep_default_na": False}, {"dtype": str}, {"dtype_backend": "pyarrow"}]
)
def test_empty_rows_at_the_end(options):
    frame = pd.read_csv(io.StringIO("age,sex\n50,M\n60,F\n,\n,\n"), **options)
    with pytest.raises(ValueError, match="empty rows at the end") as caught:
        Covariates.learn(frame)
    assert "2 NaN in column 'sex'" in str(caught.value)


def test_a_failed_assay_in_the_last_row_is_not_an_empty_row():
    with pytest.raises(ValueError, match="1 NaN in column 'marker'") as caught:
        Covariates.learn(pd.DataFrame({"age": [50, 60], "marker": [1, None]}))
    assert "empty rows" not in str(caught.value)


def test_no_rows():
    with pytest.raises(ValueError, match=r"0 sample\(s\)"):
        learn([])


def test_a_stratum_variable_stays_one_column():
    reader, matrix = learn(["Oslo", "Bergen", "Tromso"], keys=[0])
    assert (reader.names, matrix.tolist()) == (["x"], [[1], [0], [2]])
    assert reader.transform(pd.DataFrame({"x": ["oslo", "Bodo"]})).tolist() == [[1], [-1]]


@pytest.mark.parametrize("flag", ["<0.05", "< 0,05", "<LOD", "BDL", "nd", ">500"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("n_flagged", [1, 60])
def test_a_result_beyond_a_limit_points_to_the_imputer(flag, dtype, n_flagged):
    numbers = pd.DataFrame({"il6": np.arange(1, 31) / 8})
    table = pd.DataFrame({"il6": [*map(str, numbers["il6"]), *[flag] * n_flagged]}, dtype=dtype)
    for read in (Covariates.learn, Covariates.learn(numbers)[0].transform):
        with pytest.raises(ValueError, match="'il6'.*DetectionLimitImputer"):
            read(table)


def test_groups_with_open_ends_are_not_limits():
    table = pd.DataFrame({"drinks": ["<1", "1", ">1"] * 10})
    assert len(Covariates.learn(table)[0].names) == 2
