"""Read a laboratory's results: numbers, gaps, and flags such as "<0.05", ">500" and "BDL"."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from sknccs._tables._containers import as_column, is_numeric
from sknccs._tables._numbers import parse_numbers
from sknccs._tables._text import folded, spelled_gaps, spelled_numbers
from sknccs._typing import Array, Bools, Floats

_COLUMNS_AT_ONCE = 100
_LIMIT = r"(the)?(lower|upper)?([lu]?lo[dq]|lld|[ml]?[dq]l|oor|range|limit|detection.*|min|max)"
# These match text in lower case, without spaces or punctuation.
_BELOW = re.compile(
    rf"(<|below|under|lessthan|b){_LIMIT}|oor<|nd|nondetect(ed|able)?|notdetect(ed|able)"
    r"|undetect(ed|able)|l?lo[dq]"
)
_ABOVE = re.compile(rf"(>|above|over|greaterthan|a){_LIMIT}|oor>|uloq")
_BOUND = re.compile(r"(?:([<≤])|[>≥])=?\s*(.+)")


def spelled_limits(values: pd.Index) -> Bools:
    """Which values are text for a result beyond a limit of detection."""
    return _flags(values)[0] != 0


def read_assays(table: pd.DataFrame, name: str) -> tuple[Floats, Array]:
    """`read_assay` of each column, as new arrays with a row for each column."""
    values, side = np.empty(table.shape[::-1]), np.zeros(table.shape[::-1], dtype=np.int8)
    is_number = np.array([is_numeric(dtype) for dtype in table.dtypes], dtype=bool)
    if is_number.any():
        values[is_number] = table.loc[:, is_number].to_numpy(dtype=np.float64).T
    others = np.flatnonzero(~is_number)
    texts = [column for _, column in table.items()] if len(others) else []
    # A panel's columns share most of their texts, so several are read as one.
    for group in np.split(others, np.arange(0, len(others), _COLUMNS_AT_ONCE))[1:]:
        columns = [texts[j] for j in group]
        try:
            read = read_assay(pd.concat(columns, ignore_index=True).rename(None), name)
        except ValueError:  # one at a time, each may have its own decimal mark, or be named
            read = tuple(np.concatenate([read_assay(column, name) for column in columns], axis=1))
        values[group], side[group] = (part.reshape(len(group), -1) for part in read)
    return values, side


def read_assay(column: pd.Series, name: str) -> tuple[Floats, Array]:
    """Each result's number, and its side: -1 under a limit, 1 over one, and otherwise 0.

    The number of a flagged result is its limit, or NaN if the flag states none. A gap is NaN with
    the side 0.
    """
    column, name = as_column(column, name)
    if is_numeric(column.dtype):
        return column.to_numpy(dtype=np.float64), np.zeros(len(column), dtype=np.int8)
    try:
        codes, found = pd.factorize(column)
    except TypeError as error:
        raise TypeError(
            f"{name} holds lists or other containers: each cell of the argument must be a string "
            "or a real number."
        ) from error
    values = pd.Index(np.asarray(found, dtype=object), dtype=object)
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=np.float64, copy=True)
    side, rest = np.zeros(len(values), dtype=np.int8), np.flatnonzero(np.isnan(numbers))
    rest = rest[~spelled_gaps(values[rest])]
    side[rest], texts = _flags(values[rest])
    stated = [text != "" for text in texts]
    # One plain decimal goes along, so that a mixture of commas and points is noticed.
    decimal = [v for v in values[numbers > np.floor(numbers)][:1] if isinstance(v, str)]
    spelled = pd.Index([*filter(None, texts), *decimal], dtype=object)
    numbers[rest[stated]] = parse_numbers(spelled, name)[: sum(stated)]
    return np.append(numbers, np.nan)[codes], np.append(side, np.int8(0))[codes]


def _flags(values: pd.Index) -> tuple[Array, list[str]]:
    """Each value's side, and its text without the flag."""
    side, texts = np.zeros(len(values), dtype=np.int8), folded(values)
    for j, text in enumerate(texts):
        if text[:1].isdigit():
            continue
        bound = _BOUND.fullmatch(text)
        word = re.sub(r"[\s._/()=-]", "", text).replace("≤", "<").replace("≥", ">")
        if bound and not np.isnan(spelled_numbers(pd.Index([bound[2]], dtype=object))[0]):
            side[j], texts[j] = -1 if bound[1] else 1, bound[2]
        elif _BELOW.fullmatch(word) or _ABOVE.fullmatch(word):
            side[j], texts[j] = -1 if _BELOW.fullmatch(word) else 1, ""
    return side, texts
