"""Any column of a user's table as numbers that the checks can compare."""

from __future__ import annotations

from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from sknccs._typing import Floats, Ints

# A table's columns by name, taken out once because pandas is slow to do that.
Columns = list[tuple[Any, pd.Series]]
_MOST_COLUMNS = 100


def first_columns(frame: pd.DataFrame) -> Columns:
    """As many columns as are compared between a sample and its pool."""
    return list(islice(frame.items(), _MOST_COLUMNS))


def is_ordered(column: pd.Series) -> bool:
    """Whether differences between the column's values mean something: numbers and dates."""
    return column.dtype.kind in "iufM"


def values_at(column: pd.Series, rows: Ints) -> Floats:
    """These rows as numbers, days, or codes that are equal where the values are; NaN for a gap."""
    kind = column.dtype.kind
    if kind in "biuf":
        if isinstance(column.dtype, np.dtype):
            values = np.asarray(column.values).take(rows).astype(float, copy=False)
        else:
            values = column.take(rows).to_numpy(float, na_value=np.nan, copy=True)
        values[np.isinf(values)] = np.nan
        return values
    taken: Any = column.array.take(rows)
    if kind == "M":
        return np.array((taken - taken.min()) / pd.Timedelta(days=1), dtype=float)
    try:
        codes = pd.factorize(taken)[0]
    except (TypeError, NotImplementedError):  # unhashable values, such as lists
        return np.full(len(rows), np.nan)
    return np.where(codes < 0, np.nan, codes)
