"""Phrases that the readers' errors share."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Sized
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from sknccs._typing import Bools

EMPTY_COLUMN_HINT = (
    " A join that matched no label leaves such a column. Check that both tables are indexed by the "
    "subjects' labels, and spell them alike: 7, '7' and '007' all differ in a join."
)


class MissingValuesError(ValueError):
    """A column has gaps. It carries where, so that several columns can be reported at once."""

    missing: Bools
    note: str


def show(value: Any) -> str:
    """One value as a user would type it, without NumPy's or pandas' wrappers."""
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, datetime.date):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, str):
        return repr(str(value) if len(value) <= 60 else value[:57] + "...")
    return str(value)


def examples(values: Iterable[Any], limit: int = 5) -> str:
    """A short list of `values` for a message, such as "'a', 'b' and 3 more"."""
    items: Any = values if isinstance(values, Sized) else list(values)
    shown = ", ".join(show(value) for value in islice(items, limit))
    return f"{shown} and {len(items) - limit:,} more" if len(items) > limit else shown or "none"


def count(n: int | np.integer, noun: str) -> str:
    """A count with its noun: "1 row", "1,200 rows"."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def empty_rows_hint(missing: Bools) -> str:
    """Advice for when the gaps are exactly the last rows, as spreadsheets leave them."""
    n = np.count_nonzero(missing)
    if 0 < n < len(missing) and missing[-n:].all():
        return ' They look like empty rows at the end of the table: use `dropna(how="all")`.'
    return ""


def refuse_missing(missing: Bools, name: str, note: str = "") -> None:
    """Raise if any value is missing."""
    if not missing.any():
        return
    error = MissingValuesError(
        f"{name} has {count(np.count_nonzero(missing), 'missing value')} (NaN or blank), the "
        f"first at position {missing.argmax():,}.{note}"
        + (empty_rows_hint(missing) or " Every row needs a value.")
        + (EMPTY_COLUMN_HINT if len(missing) > 1 and missing.all() else "")
    )
    error.missing, error.note = missing, note
    raise error
