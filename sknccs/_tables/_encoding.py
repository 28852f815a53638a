"""How one column of covariates becomes numbers."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from sknccs._tables._containers import is_numeric
from sknccs._tables._dates import time_kind
from sknccs._tables._events import read_flags
from sknccs._tables._levels import match_levels, sort_levels
from sknccs._tables._messages import count, examples
from sknccs._tables._numbers import column_numbers, parse_numbers
from sknccs._tables._text import as_text, distinct, folded, spelled_flags, spelled_numbers
from sknccs._typing import Bools, Floats, Ints
from sknccs._warnings import warn

# More levels than this would make the matrix of indicators larger than any model can use.
_MAX_LEVELS = 1000
_DASHES = re.compile("[-_*\u2010-\u2015]+")


@dataclass(frozen=True, eq=False)
class Encoding:
    """Numbers as they are, 0/1 for yes/no, indicators of levels, or one column of level codes.

    "binary" is for numbers that were all 0 or 1 in training, and so may later come as yes/no.
    """

    kind: Literal["number", "binary", "flag", "indicators", "codes"]
    levels: pd.Index | None = None

    def names(self, name: str) -> list[str]:
        """The names of the columns that `encode` gives."""
        if self.kind != "indicators" or self.levels is None or len(self.levels) == 1:
            return [name]
        return [f"{name}[{as_text(level)}]" for level in self.levels[1:]]

    def encode(self, column: pd.Series, name: str) -> Floats:
        """An array with one row per row of `column`. Numbers may still be NaN or infinite."""
        if self.kind == "flag":
            return read_flags(column, name).astype(np.float64)[:, None]
        if self.kind == "binary":
            return _numbers_or_flags(column, name)[:, None]
        if self.levels is None:
            return column_numbers(column, name)[:, None]
        codes, values = distinct(column, name)
        found = match_levels(values, self.levels)
        if self.kind == "codes":
            return found.astype(np.float64)[codes, None]
        if (found < 0).any():
            raise ValueError(
                f"{name} has {count(np.count_nonzero(found < 0), 'level')} not seen in training: "
                f"{examples(values[found < 0])}. The fitted levels are "
                f"{examples(self.levels, 10)}. Merge rare levels before fitting."
            )
        # A single level gives one column of zeros, which the model can report as constant.
        return (found[codes, None] == np.arange(1, max(len(self.levels), 2))).astype(np.float64)


NUMBER = Encoding("number")
BINARY = Encoding("binary")


def learn_encoding(column: pd.Series, name: str, *, is_key: bool) -> Encoding:
    """Choose the encoding of a column from `as_column`. A key is a stratum variable."""
    if is_numeric(column.dtype):
        return NUMBER
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if not is_key and not categorical and (kind := time_kind(column)):
        raise ValueError(
            f"{name} holds {kind}, which have no scale as a covariate. Turn them into numbers, "
            "such as the calendar year or an age: `(date - birth).dt.days / 365.25`."
        )
    codes, values = distinct(column, name)
    numeric = ~np.isnan(spelled_numbers(values))
    if numeric.all() and not categorical:
        parse_numbers(values, name)
        return NUMBER
    if is_key:
        return Encoding("codes", sort_levels(values, name)[1])
    flags = None if numeric.all() and values.dtype != bool else spelled_flags(values)
    # A categorical that puts "yes" first asks for it as the reference.
    if flags is not None and not (categorical and flags[0]):
        return Encoding("flag")
    if not categorical and max(numeric.mean(), numeric[codes].mean()) >= 0.5:
        raise ValueError(
            f"{name} is mostly numbers, but also has {examples(values[~numeric])}. Replace these "
            'with numbers or, if the values are groups, use `astype("category")`.'
        )
    rank, levels = sort_levels(values, name)
    if categorical:
        _check_labelled_numbers(values, numeric, name, too_many=_is_identifier(codes, levels))
    if _is_identifier(codes, levels):
        raise ValueError(
            f"{name} has {len(levels):,} different values in {len(codes):,} rows "
            f"({examples(levels, 3)}), like an identifier. Move it to the index with `set_index`, "
            "drop it, merge its levels or, if it is a measurement, make it numeric."
        )
    _warn_if_dash(levels, name)
    return Encoding("indicators", levels[pd.unique(rank)] if categorical else levels)


def _is_identifier(codes: Ints, levels: pd.Index) -> bool:
    n, k = len(codes), len(levels)
    return k == n > 2 or k > min(max(50, n / 5), _MAX_LEVELS)


def _check_labelled_numbers(values: pd.Index, numeric: Bools, name: str, *, too_many: bool) -> None:
    """Notice a measurement that `read_stata` or `read_spss` made categorical for one value label.

    Such categories are numbers beside a few words. Counts with a last group such as "4+" are not.
    """
    words = values[~numeric]
    n_numbers = np.count_nonzero(numeric)
    stored_as_numbers = not any(isinstance(value, str | bytes) for value in values[numeric])
    is_grouped = any(character.isdigit() for text in folded(words) for character in text)
    fewest = 4 if stored_as_numbers and not is_grouped else 10
    if not len(words) or n_numbers < max(fewest, len(words) + 1):
        return
    message = (
        f"{name} is categorical, but {n_numbers:,} of its levels are numbers and only "
        f"{examples(words)} {'is' if len(words) == 1 else 'are'} not, as when a file has a value "
        "label for a code. Each number would get a coefficient of its own. If it is a measurement, "
        'use `pd.to_numeric(column, errors="coerce")`, which makes the labels missing; if the '
        "numbers are groups, give them names."
    )
    if too_many:
        raise ValueError(message)
    warn(message)


def _warn_if_dash(levels: pd.Index, name: str) -> None:
    """A dash is a level beside "+", as for a receptor's status, and else a spreadsheet's gap."""
    texts = folded(levels)
    dashes = [level for level, text in zip(levels, texts, strict=True) if _DASHES.fullmatch(text)]
    if dashes and not any(text.startswith(("+", "pos")) for text in texts):
        warn(
            f"{name} has the level {examples(dashes)}, which often stands for a missing value but "
            "is fitted as a group. If it is missing, make it NaN, as with `na_values` when "
            'reading the file; if it is a group, give it a name such as "none".'
        )


def _numbers_or_flags(column: pd.Series, name: str) -> Floats:
    """Numbers; also yes/no, since a model fitted on Booleans may meet them as text."""
    if column.dtype.kind != "O":
        return column_numbers(column, name)
    codes, values = distinct(column, name)
    flags = spelled_flags(values)
    return (parse_numbers(values, name) if flags is None else flags.astype(np.float64))[codes]
