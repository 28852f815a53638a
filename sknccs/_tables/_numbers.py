"""Read a column of numbers."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables._containers import as_column, is_numeric, value_dtype
from sknccs._tables._messages import count, examples, refuse_missing, show
from sknccs._tables._text import distinct, folded, spelled_numbers
from sknccs._typing import Floats

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_POWERS_OF_TEN = np.array([float(10**power) for power in range(54)])
_BLOCK = 1 << 15  # values at a time, to stay in the processor's cache


def read_numbers(values: Any, name: str, *, allow_minus_inf: bool = False) -> Floats:
    """A 1-D array of finite floats, which may share memory with `values`."""
    if type(values) is np.ndarray and values.ndim == 1 and is_numeric(values.dtype):
        numbers = values.astype(np.float64, copy=False)
    else:
        column, name = as_column(values, name)
        numbers = column_numbers(column, name)
    if not np.isfinite(numbers).all():
        refuse_missing(np.isnan(numbers), name)
        infinite = numbers == np.inf if allow_minus_inf else np.isinf(numbers)
        if infinite.any():
            raise ValueError(
                f"{name} has {count(np.count_nonzero(infinite), 'infinite value')} (inf), the "
                f"first at position {infinite.argmax():,}. Every value must be finite."
            )
    return numbers


def read_decimals(values: Any, name: str, *, allow_minus_inf: bool = False) -> Floats:
    """As `read_numbers`, but float32 gives the decimals that were meant: 32.2, not 32.2000008.

    Stata and Parquet files often hold float32, whose error would break ties and calipers.
    """
    if not (type(values) is np.ndarray and values.ndim == 1 and is_numeric(values.dtype)):
        values, name = as_column(values, name)
    numbers = read_numbers(values, name, allow_minus_inf=allow_minus_inf)
    if value_dtype(values) != np.float32:
        return numbers
    blocks = np.split(numbers, np.arange(_BLOCK, len(numbers), _BLOCK))
    return np.concatenate([_shortest_decimals(block) for block in blocks])


def _shortest_decimals(numbers: Floats) -> Floats:
    """The decimal of fewest digits that float32 rounds to each number. Order and ties are kept."""
    decimals = numbers.copy()
    rest = np.flatnonzero(numbers != np.rint(numbers))
    # Six significant digits always survive float32, so rounding to six finds any shorter decimal.
    places = 5 - np.floor(np.log10(np.abs(numbers[rest]))).astype(np.intp)
    for extra in range(3):
        stored, scale = numbers[rest], _POWERS_OF_TEN[(places + extra).clip(min=0)]
        rounded = np.rint(stored * scale) / scale
        missed = rounded.astype(np.float32) != stored
        decimals[rest] = np.where(missed, stored, rounded)
        rest, places = rest[missed], places[missed]
    return decimals


def column_numbers(column: pd.Series, name: str) -> Floats:
    """The numbers in a column from `as_column`. They may still be NaN or infinite."""
    if is_numeric(column.dtype):
        return column.to_numpy(dtype=np.float64)
    if column.dtype.kind in "mM":
        raise ValueError(f"{name} holds dates or durations where numbers are needed.")
    codes, values = distinct(column, name)
    return parse_numbers(values, name)[codes]


def parse_numbers(values: pd.Index, name: str) -> Floats:
    """The numbers that a column's distinct values spell, if there is only one way to read them."""
    numbers = spelled_numbers(values)
    if is_numeric(values.dtype):
        return numbers
    if np.isnan(numbers).any():
        raise ValueError(
            f"{name} must hold numbers, but has {examples(values[np.isnan(numbers)])}. Replace "
            "these with plain numbers, without units, limits or thousands separators."
        )
    texts = folded(values)
    commas = [text for text in texts if "," in text]
    if not commas:
        return numbers
    way_out = 'Read the file with `decimal=","` or `thousands=","`, whichever it uses.'
    if point := next((text for text in texts if "." in text), None):
        raise ValueError(
            f"{name} mixes commas and points, as in {show(commas[0])} and {show(point)}. {way_out}"
        )
    if all(_THOUSANDS.fullmatch(text) for text in commas):
        raise ValueError(
            f"{name} has values such as {show(commas[0])}, where the comma may mark decimals or "
            f"thousands. {way_out}"
        )
    return numbers
