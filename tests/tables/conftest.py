import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest


def _nullable(data):
    # pandas 2 tries infinity as an integer.
    with np.errstate(invalid="ignore"):
        return data.convert_dtypes()


def _arrow_backed(array):
    return pd.Series(pd.arrays.ArrowExtensionArray(array))


def _with_unused_category(values):
    column = pd.Series(values).astype("category")
    categories = column.cat.categories
    if categories.dtype.kind in "if":
        return column.cat.add_categories([-99])
    return column.cat.add_categories(["unused"]) if categories.inferred_type == "string" else column


HOLDERS = {
    "list": list,
    "array": lambda values: np.array(values),
    "series": lambda values: pd.Series(values, index=[f"p{i}" for i in range(len(values))]),
    "object": lambda values: pd.Series(values, dtype=object),
    "nullable": lambda values: _nullable(pd.Series(values)),
    "categorical": _with_unused_category,
    "arrow-backed": lambda values: _arrow_backed(pa.array(values)),
    "arrow-dictionary": lambda values: _arrow_backed(pa.array(values).dictionary_encode()),
    "pyarrow": lambda values: pa.chunked_array([values]),
    "polars": lambda values: pl.Series(values),
    "one-column-table": lambda values: pd.DataFrame({"only": values}),
}


@pytest.fixture(params=HOLDERS)
def hold(request):
    """Puts a list of values into each container that a user's column may arrive in."""
    return HOLDERS[request.param]


def _arrow_table(columns, *, dictionary=False):
    arrays = {name: pa.array(values) for name, values in columns.items()}
    if dictionary:
        arrays = {
            k: v.dictionary_encode() if v.type == pa.string() else v for k, v in arrays.items()
        }
    return pa.table(arrays)


def _categorical_text(columns):
    text = [name for name, values in columns.items() if isinstance(values[0], str)]
    return pd.DataFrame(columns).astype(dict.fromkeys(text, "category"))


TABLES = {
    "pandas": pd.DataFrame,
    "object": lambda columns: pd.DataFrame(columns, dtype=object),
    "nullable": lambda columns: _nullable(pd.DataFrame(columns)),
    "categorical": _categorical_text,
    "arrow-backed": lambda columns: _arrow_table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow-dictionary": lambda columns: _arrow_table(columns, dictionary=True).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "pyarrow": _arrow_table,
    "polars": pl.DataFrame,
    "polars-categorical": lambda columns: pl.DataFrame(columns).with_columns(
        pl.col(pl.String).cast(pl.Categorical)
    ),
}


@pytest.fixture(params=TABLES)
def table(request):
    """Puts a dict of lists into each kind of table."""
    return TABLES[request.param]
