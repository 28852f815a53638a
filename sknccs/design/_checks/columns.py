"""Any column of a user's table as numbers that the checks can compare."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sknccs._typing import Floats, Ints


def is_ordered(column: pd.Series) -> bool:
    """Whether differences between the column's values mean something: numbers and dates."""
    return column.dtype.kind in "iufM"


def values_at(column: pd.Series, rows: Ints) -> Floats:
    """These rows as numbers, days, or codes that are equal where the values are; NaN for a gap."""
    kind = column.dtype.kind
    if kind in "biu" and isinstance(column.dtype, np.dtype):
        return column.to_numpy().take(rows).astype(float)
    taken: Any = column.array.take(rows)
    if kind == "M":
        return np.array((taken - taken.min()) / pd.Timedelta(days=1), dtype=float)
    if kind in "biuf":
        values = (
            np.asarray(taken) if column.dtype == float else taken.to_numpy(float, na_value=np.nan)
        )
        return np.where(np.isinf(values), np.nan, values)
    try:
        codes = pd.factorize(taken)[0]
    except (TypeError, NotImplementedError):  # unhashable values, such as lists
        return np.full(len(rows), np.nan)
    return np.where(codes < 0, np.nan, codes)
