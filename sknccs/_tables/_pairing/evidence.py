"""The result of comparing a table's columns with what is known about its rows."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sknccs._typing import Floats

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


def leading_columns(frame: pd.DataFrame) -> Iterator[tuple[Any, Floats | pd.Series]]:
    """The columns that are searched for evidence, by name; numbers as floats, with NaN for gaps."""
    # Taking a Series from a frame costs more than summing it, so a table of floats is read whole.
    if frame.shape[1] <= _MOST_COLUMNS and set(frame.dtypes.tolist()) == {np.dtype(float)}:
        yield from zip(frame.columns.tolist(), frame.to_numpy().T, strict=True)
        return
    for name, column in islice(frame.items(), _MOST_COLUMNS):
        if column.dtype.kind not in "biuf":
            yield name, column
        elif isinstance(column.dtype, np.dtype):
            yield name, column.to_numpy().astype(float, copy=False)
        else:
            yield name, column.to_numpy(dtype=float, na_value=np.nan)


def is_numbered(index: pd.Index) -> bool:
    """Whether an index may hold row numbers, perhaps sorted or filtered since they were given."""
    return index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"


def has_row_numbers(index: pd.Index) -> bool:
    """Whether this is the index that a table gets when nobody gives it one."""
    return index.name is None and index.nlevels == 1 and index.equals(pd.RangeIndex(len(index)))
