"""The result of comparing a table's columns with what is known about its rows."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sknccs._typing import Array

# Fewer rows than this can hold the same values in another order by chance.
FEWEST_ROWS = 20
# The columns that describe people come before a panel of thousands of markers.
_MOST_COLUMNS = 200


class Evidence(NamedTuple):
    """Whether a column confirms the pairing; or else a clause that says how one contradicts it."""

    confirms: bool = False
    contradiction: str | None = None

    def __bool__(self) -> bool:
        return self.confirms or self.contradiction is not None


NO_EVIDENCE = Evidence()
CONFIRMED = Evidence(confirms=True)


def leading_columns(frame: pd.DataFrame) -> Iterator[tuple[Any, Array | pd.Series]]:
    """The columns that are searched for evidence, by name, as `values_of` gives them."""
    for name, column in islice(frame.items(), _MOST_COLUMNS):
        yield name, values_of(column)


def values_of(column: pd.Series) -> Array | pd.Series:
    """Numbers and Booleans as an array, with NaN for gaps; any other column as it is."""
    dtype = column.dtype
    if dtype.kind not in "biuf":
        return column
    if isinstance(dtype, np.dtype):
        return column.to_numpy()
    return column.to_numpy(dtype=float, na_value=np.nan)


@np.errstate(invalid="ignore", divide="ignore")
def rank_correlation(a: Array, b: Array) -> float:
    """Spearman's correlation; NaN if either column is constant or has a gap."""
    return float(np.corrcoef(pd.Series(a).rank(), pd.Series(b).rank())[0, 1])


def is_numbered(index: pd.Index) -> bool:
    """Whether an index may hold row numbers, perhaps sorted or filtered since they were given."""
    return index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"


def has_row_numbers(index: pd.Index) -> bool:
    """Whether this is the index that a table gets when nobody gives it one."""
    return index.name is None and index.nlevels == 1 and index.equals(pd.RangeIndex(len(index)))
