"""What a column's distinct values spell: gaps, numbers, yes or no.

Text is read once for each distinct value, never once for each row.
"""

from __future__ import annotations

import datetime
import decimal
import re
import string
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from sknccs._tables._containers import is_numeric
from sknccs._tables._messages import examples, refuse_missing
from sknccs._typing import Array, Bools, Floats, Ints

# How R, Stata, SAS, SPSS, Excel, SQL and `astype(str)` write a gap. "None" and "-" are left out,
# since they can be ordinary levels (of smoking, of a receptor's status).
_GAPS = frozenset(
    {"", ".", "?", "na", "n/a", "<na>", "nan", "nat", "null", "\\n", "sysmis", "$sysmis"}
    | {"#n/a", "#null!", "#div/0!", "#value!", "#ref!", "#num!", "#name?"}
    | {f".{letter}" for letter in "_" + string.ascii_lowercase}
)
_FLAGS = {"yes": True, "no": False, "true": True, "false": False, "1": True, "0": False}
_INITIALS = ({"y": True, "n": False}, {"t": True, "f": False})
# The typographic minus, no-break and zero-width spaces, the byte-order mark, and padding NULs.
_LOOKALIKES = {0x2212: "-", 0xA0: " ", 0x200B: "", 0xFEFF: "", 0: ""}
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII)


def distinct(column: pd.Series, name: str) -> tuple[Ints, pd.Index]:
    """Codes into the values that occur, in a categorical's own order. Gaps are refused."""
    if is_numeric(column.dtype) and (whole := number_whole(column.to_numpy())):
        return whole[0], pd.Index(whole[1], copy=False)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
        codes, values = column.cat.codes.to_numpy(dtype=np.intp), column.cat.categories
    else:
        try:
            codes, values = pd.factorize(column)
        except (TypeError, NotImplementedError) as error:
            if column.dtype == object and any(type(cell) is StataMissingValue for cell in column):
                # `read_stata(convert_missing=True)` gives these, and they cannot be hashed.
                is_gap = column.map(lambda cell: type(cell) is StataMissingValue)
                return distinct(column.mask(is_gap), name)
            raise TypeError(
                f"{name} holds lists or other containers: each cell of the argument must be a "
                "string or a real number."
            ) from error
    if not isinstance(values.dtype, np.dtype | pd.DatetimeTZDtype):
        values = pd.Index(values.to_numpy(dtype=object), dtype=object, tupleize_cols=False)
    if values.dtype == object:
        values = values.infer_objects()
    missing, note = codes < 0, ""
    if values.dtype.kind == "O" and len(values):
        gaps = spelled_gaps(values)
        if gaps.any():
            missing |= gaps[codes]
            if words := [value for value in values[gaps] if as_text(value)]:
                note = f" The text {examples(words)} counts as missing; rename it if it is a value."
    refuse_missing(missing, name, note)
    return codes, values


def missing_cells(column: pd.Series) -> Bools:
    """Which cells are NaN, or text that spells a missing value."""
    if column.dtype.kind != "O":
        return column.isna().to_numpy()
    codes, values = pd.factorize(column)
    return np.append(spelled_gaps(pd.Index(values, dtype=object)), True)[codes]


def spelled_gaps(values: pd.Index) -> Bools:
    """Which values are one of the texts that programs write for a missing value."""
    return np.array([text in _GAPS for text in folded(values)], dtype=bool)


def as_text(value: Any) -> str:
    """One spelling for a value of any type: 7, 7.0 and " 7" are all "7"."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, bytes):
        # SAS files arrive as bytes of no stated encoding.
        return value.decode(errors="backslashreplace").strip()
    if isinstance(value, float | np.floating | decimal.Decimal):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return str(value)


def folded(values: pd.Index) -> list[str]:
    """The values as text without case, surrounding spaces or differences that do not show."""
    texts = [as_text(value).casefold() for value in values.tolist()]
    return [text if text.isascii() and "\0" not in text else _as_seen(text) for text in texts]


def _as_seen(text: str) -> str:
    return unicodedata.normalize("NFC", text.translate(_LOOKALIKES)).strip()


def spelled_numbers(values: pd.Index) -> Floats:
    """The number that each value spells, with a comma as a decimal mark; else NaN."""
    if is_numeric(values.dtype):
        return values.to_numpy(dtype=np.float64)
    return np.array(
        [float(t.replace(",", ".")) if _NUMBER.fullmatch(t) else np.nan for t in folded(values)],
        dtype=np.float64,
    )


def spelled_flags(values: pd.Index, *, expected: bool = False) -> Bools | None:
    """Yes or no for each value, or None unless all of them spell one or the other.

    Unless flags are `expected`, an F with no T beside it is not one: it is usually "female".
    """
    numbers = spelled_numbers(values)
    binary = (numbers == 0) | (numbers == 1)
    if binary.all():
        return numbers == 1
    if not np.isnan(numbers[~binary]).all():
        return None
    words = folded(values[~binary])
    if not expected and set(words) == {"f"}:
        return None
    # Initials count only within their pair: N and T are as likely to be "normal" and "tumour".
    for initials in _INITIALS:
        meaning = _FLAGS | initials
        if all(word in meaning for word in words):
            flags = numbers == 1
            flags[~binary] = [meaning[word] for word in words]
            return flags
    return None


def number_whole(values: Array) -> tuple[Ints, Array] | None:
    """Codes into the sorted distinct values, or None unless they are whole and close together."""
    if not len(values):
        return None
    low, high = values.min().item(), values.max().item()
    # NaN and infinity fail these comparisons too.
    if not (-(2**31) < low <= high < 2**31 and high - low <= len(values) + 256):
        return None
    codes = values.astype(np.intp)
    if values.dtype.kind == "f" and not (codes == values).all():
        return None
    if low:
        codes -= int(low)
    if high - low <= 1:
        occurring = np.arange(int(high - low) + 1)
    else:
        present = np.zeros(int(high - low) + 1, dtype=bool)
        present[codes] = True
        occurring = np.flatnonzero(present)
        if len(occurring) < len(present):
            codes = (np.cumsum(present, dtype=np.intp) - 1)[codes]
    return codes, (occurring + int(low)).astype(values.dtype)
