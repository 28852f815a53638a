"""Turn whatever holds a table or a column into pandas, and find the columns that a user names."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy.sparse import issparse

from sknccs._tables._messages import count, examples, show
from sknccs._typing import Array


def as_frame(X: Any, name: str = "X") -> pd.DataFrame:
    """`X` as a pandas DataFrame, without a copy where none is needed."""
    name = f"`{name}`" if name.isidentifier() else name
    if isinstance(X, pd.DataFrame):
        frame = X
    elif isinstance(X, pd.Series):
        frame = X.to_frame()
    elif X is None:
        raise TypeError(f"{name} is None. Pass a DataFrame or a 2-D array, one row per subject.")
    elif issparse(X):
        raise TypeError(
            f"{name} is a sparse matrix, but dense data is required. Use `.toarray()`, or "
            "`sparse_output=False` in the encoder that made it."
        )
    elif isinstance(X, Mapping) or (isinstance(X, np.ndarray) and X.dtype.names):
        frame = pd.DataFrame(X)
    elif (foreign := _wrap(X, name)) is None:
        frame = pd.DataFrame(_as_matrix(X, name), copy=False)
    else:
        columns = [foreign] if isinstance(foreign, nw.Series) else foreign.iter_columns()
        frame = pd.DataFrame({column.name: _to_pandas(column) for column in columns}, copy=False)
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise ValueError(
            f"{name} has repeated column names: {examples(repeated)}. Rename or drop the repeats."
        )
    return frame


def as_column(values: Any, name: str) -> tuple[pd.Series, str]:
    """`values` as a Series, and `name` with the column's own name added.

    Numbers, dates and durations come back in NumPy's types (or pandas' zoned datetimes), whatever
    type held them. Categoricals stay so.
    """
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        column = values
    elif isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        column = pd.Series(values, copy=False)
    elif (foreign := _wrap(values, name)) is None:
        column = pd.Series(_as_vector(values, name), copy=False)
    elif isinstance(foreign, nw.Series):
        column = _to_pandas(foreign)
    else:
        return as_column(as_frame(values, name), name)
    if isinstance(column.name, str) and column.name and not _mentions(name, column.name):
        name = f"{name} (column {show(column.name)})"
    if column.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} holds complex numbers.")
    return _plain(column), name


def is_numeric(dtype: Any) -> bool:
    """Whether this is one of NumPy's types for Booleans or real numbers."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def value_dtype(column: pd.Series | Array) -> Any:
    """The type of the values themselves, also inside a categorical."""
    dtype = column.dtype
    return dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype


def _mentions(name: str, label: str) -> bool:
    return show(label) in name or f"`{label}`" in name


def _wrap(data: Any, name: str) -> Any:
    """A narwhals view of a polars or Arrow object, or None for anything else."""
    if isinstance(data, np.ndarray | list | tuple | pd.DataFrame):
        return None
    wrapped = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise TypeError(f"{name} is a lazy table. Call its `collect()` or `compute()` first.")
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def _to_pandas(column: Any) -> pd.Series:
    """Convert through NumPy, since polars' own `to_pandas` needs pyarrow."""
    dtype = column.dtype
    if dtype == nw.Enum or dtype == nw.Categorical:
        # Only an Enum's order is the user's choice: a Categorical's follows the rows.
        order = list(dtype.categories) if dtype == nw.Enum else None
        values = pd.Categorical(column.cast(nw.String).to_numpy(), categories=order)
    elif dtype == nw.Datetime and dtype.time_zone:
        utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        values = pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(dtype.time_zone)
    else:
        values = column.to_numpy()
    return pd.Series(values, name=column.name)


def _as_array(data: Any, name: str) -> Array:
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        return np.where(np.ma.getmaskarray(data), np.array(None), data.data.astype(object))
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths.") from error
    # NumPy turns every item into text when one is, and NaN would become a word.
    return np.asarray(data, dtype=object) if array.dtype.kind in "SUT" else array


def _as_matrix(data: Any, name: str) -> Array:
    array = _as_array(data, name)
    if array.ndim == 0:
        raise TypeError(f"{name} must be a DataFrame or a 2-D array, not {type(data).__name__}.")
    if array.ndim != 2:
        raise ValueError(
            f"Expected a 2D array for {name}, got shape {array.shape}. Reshape your data to one "
            "row per subject: `reshape(-1, 1)` for one column, `reshape(1, -1)` for one subject."
        )
    return array


def _as_vector(data: Any, name: str) -> Array:
    array = _as_array(data, name)
    if array.ndim == 0:
        found = show(data) if data is None or np.isscalar(data) else type(data).__name__
        raise TypeError(f"{name} must be a column with one value per row, not {found}.")
    if array.dtype.names:
        raise TypeError(f"{name} has the fields {examples(array.dtype.names)}. Pass one of them.")
    if array.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} must be one column, but has shape {array.shape}.")
    return array.reshape(-1)


def _plain(column: pd.Series) -> pd.Series:
    dtype = column.dtype
    if isinstance(dtype, np.dtype):
        if dtype.kind == "f" and dtype.itemsize not in (4, 8):
            return column.astype(np.float64)
        return column.infer_objects() if dtype.kind == "O" else column
    if isinstance(dtype, pd.SparseDtype):
        return _plain(column.sparse.to_dense())
    if dtype.kind in "biuf":
        if column.hasnans:
            values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        else:
            values = column.to_numpy(dtype=dtype.numpy_dtype)
        return pd.Series(values, index=column.index, name=column.name, copy=False)
    return _from_arrow(column) if isinstance(dtype, pd.ArrowDtype) else column


def _from_arrow(column: pd.Series) -> pd.Series:
    values = column.array.__arrow_array__().to_pandas(date_as_object=False)
    if isinstance(values.dtype, pd.CategoricalDtype) and not values.cat.ordered:
        # An unordered dictionary follows the rows, and must not choose the reference level.
        values = values.cat.reorder_categories(values.cat.categories.sort_values())
    return values.set_axis(column.index).rename(column.name)


def column_positions(columns: pd.Index, spec: Any, argument: str) -> list[int]:
    """Positions of the columns in `spec`: None, a name, a position or a list of them."""
    if spec is None:
        return []
    argument = quoted(argument)
    labels = list(columns)
    single = isinstance(spec, str) or (isinstance(spec, tuple) and spec in labels)
    items = list(spec) if isinstance(spec, Iterable) and not single else [spec]
    positions = [_position(labels, item, argument) for item in items]
    for i, position in enumerate(positions):
        if position in positions[:i]:
            raise ValueError(f"{argument} gives column {show(labels[position])} twice.")
    return positions


def name_words(column: Any) -> list[str]:
    """The lower-case words of a name, or of a column's name: "ageAt_entry" has three."""
    name = column if isinstance(column, str) else getattr(column, "name", None)
    if not isinstance(name, str):
        return []
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def quoted(argument: str) -> str:
    """An argument's name in backticks; a longer phrase as it is."""
    return f"`{argument}`" if argument.isidentifier() else argument


def near_miss(labels: Iterable[Any], wanted: Any) -> str:
    """A sentence about the column that was probably meant, if there is one."""
    target = str(wanted).strip().casefold()
    for label in labels:
        text = str(label).strip().lstrip("\ufeff").casefold()
        if text == target:
            return f" There is {show(label)}, which differs in case, surrounding spaces or type."
        if text.endswith(f"__{target}"):
            return (
                f" There is {show(label)}: a ColumnTransformer adds such prefixes unless it has "
                "`verbose_feature_names_out=False`."
            )
    return ""


def _position(labels: list[Any], item: Any, argument: str) -> int:
    if isinstance(item, bool | np.bool_ | float | list | dict | np.ndarray | pd.Series):
        raise TypeError(
            f"{argument} takes the names or positions of columns, not {type(item).__name__} values."
        )
    named = labels.index(item) if item in labels else None
    if isinstance(item, int | np.integer):
        placed = int(item) % len(labels) if -len(labels) <= item < len(labels) else None
        if named is None and placed is None:
            raise ValueError(
                f"{argument} asks for position {item}, but the table has "
                f"{count(len(labels), 'column')}: {examples(labels, 20)}."
            )
        if named is not None and placed is not None and named != placed:
            raise ValueError(
                f"{argument} gives {item}, which is the name of one column and the position of "
                "another. Give the columns text names."
            )
        named = placed if named is None else named
    if named is None:
        hint = near_miss(labels, item)
        if labels == list(range(len(labels))):
            hint = (
                " The table has no column names: give a position or pass a DataFrame (in a "
                'pipeline, call `set_output(transform="pandas")`).'
            )
        raise ValueError(
            f"{argument} names the column {show(item)}, which is not in the table. Its columns "
            f"are {examples(labels, 20)}.{hint}"
        )
    return named
