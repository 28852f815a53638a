"""A cohort and its sets as registers, Stata and spreadsheets write them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from sknccs import IPWCoxRegressor, LangholzBorgan, NCCDesign, NCCSampler, make_outcome
from tests.design.every_design import cohort, designs, outcome

pytestmark = pytest.mark.filterwarnings("ignore::sknccs.DesignWarning")

COLUMNS = ["marker", "age", "sex"]


def analyse(table, y, sets, **options):
    design = NCCDesign.from_sets(table, y, sets, match="sex", **options)
    X, y = design.align(table[COLUMNS])
    models = IPWCoxRegressor().fit(X, y), LangholzBorgan().fit(X, y)
    return np.concatenate([np.r_[model.coef_, model.standard_errors_] for model in models])


@pytest.fixture(scope="module")
def clean():
    table, sets = cohort(), designs()["sampled"].sets[["set", "subject", "is_case"]]
    return table, sets, analyse(table, outcome(table), sets)


def test_statas_sttocc(clean):
    table, sets, expected = clean
    stata = pd.DataFrame(
        {"id": sets["subject"], "_case": sets["is_case"].astype("int8"), "_set": sets["set"] + 1.0}
    ).sort_values(["_set", "_case"])
    file = io.BytesIO()
    stata.to_stata(file, write_index=False)
    exported = pd.read_stata(io.BytesIO(file.getvalue()))
    names = {"set_column": "_set", "subject_column": "id", "case_column": "_case"}
    assert_allclose(analyse(table, outcome(table), exported, **names), expected)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda t: t.convert_dtypes(),
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t.astype("category"),
        lambda t: t.astype(str),
        lambda t: t.assign(
            is_case=np.where(t["is_case"], "YES", "no"), set="S" + t["set"].astype(str)
        ),
        lambda t: t.assign(subject=" " + t["subject"]),
        lambda t: t[::-1].set_axis(np.zeros(len(t))),
    ],
)
def test_any_spelling_of_the_sets(clean, convert):
    table, sets, expected = clean
    assert_allclose(analyse(table, outcome(table), convert(sets)), expected)


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t.convert_dtypes(),
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t.astype({"sex": "category"}).set_axis(pd.CategoricalIndex(t.index)),
        lambda t: t.astype(str),
        lambda t: t.assign(marker=t["marker"].astype(str).str.replace(".", ",")),
    ],
)
def test_any_spelling_of_the_cohort(clean, convert):
    table, sets, expected = clean
    table = convert(table)
    y = make_outcome(table["event"], table["exit"], table["entry"])
    assert_allclose(analyse(table, y, sets), expected)


def test_labels_of_two_columns(clean):
    table, sets, expected = clean

    def split(labels):
        return {"centre": labels.str[:2], "number": labels.str[2:].astype(int)}

    table = table.set_axis(pd.MultiIndex.from_frame(pd.DataFrame(split(table.index))))
    sets = sets.assign(**split(sets["subject"]))
    result = analyse(table, outcome(table), sets, subject_column=["centre", "number"])
    assert_allclose(result, expected)


def test_empty_rows_at_the_end_are_named(clean):
    table, sets, _ = clean
    padded = pd.read_csv(io.StringIO(sets.to_csv(index=False) + ",,\n,,\n"))
    with pytest.raises(ValueError, match="empty rows at the end"):
        analyse(table, outcome(table), padded)


def test_case_codes_of_1_and_2_are_not_guessed(clean):
    table, sets, _ = clean
    with pytest.raises(ValueError, match=r"'is_case'.* has 1, 2"):
        analyse(table, outcome(table), sets.assign(is_case=sets["is_case"] + 1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dates", ["date32[pyarrow]", "timestamp[s][pyarrow]", "datetime64[s]"])
def test_a_cohort_with_dates_and_text_of_any_type(dates):
    rng = np.random.default_rng(0)
    days = pd.to_datetime(rng.integers(10_000, 14_000, 600), unit="D")
    cohort = pd.DataFrame({"enrolled": pd.Series(days.date).astype(dates)})
    cohort["sex"] = pd.Series(rng.choice(["F", "M"], 600), dtype=object)
    y = make_outcome(rng.random(600) < 0.1, rng.uniform(1, 10, 600))
    drawn = NCCSampler(2, match="sex", random_state=0).fit(cohort, y).design_
    described = NCCDesign.from_sets(cohort, y, drawn.sets, match="sex")
    assert described.weights.equals(drawn.weights)
    assert len(described.align(cohort.iloc[::-1])[0]) == len(drawn.subjects)
