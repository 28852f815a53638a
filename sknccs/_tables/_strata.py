"""Strata: the combinations of values in some columns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from sknccs._tables._containers import as_column
from sknccs._tables._levels import match_levels, read_levels
from sknccs._tables._messages import show
from sknccs._tables._names import quoted
from sknccs._tables._text import distinct
from sknccs._tables._whole import number_whole
from sknccs._typing import Ints


def read_strata(
    frame: pd.DataFrame, positions: Sequence[int], argument: str
) -> tuple[Ints, pd.DataFrame]:
    """Codes 0..k-1 for the combinations that occur, and their values in k sorted rows."""
    if not len(positions):
        return np.zeros(len(frame), dtype=np.intp), pd.DataFrame(index=pd.RangeIndex(1))
    read = [read_levels(column, name) for column, name in _columns(frame, positions, argument)]
    codes, values = read[0][0], [read[0][1]]
    for column_codes, levels in read[1:]:
        # Renumbering after each column keeps the product from overflowing.
        joint = codes * len(levels) + column_codes
        codes, occurring = number_whole(joint) or pd.factorize(joint, sort=True)
        earlier, last = np.divmod(occurring, len(levels))
        values = [*(column[earlier] for column in values), levels[last]]
    names = [frame.columns[position] for position in positions]
    return codes, pd.DataFrame(dict(zip(names, values, strict=True)))


def match_strata(
    frame: pd.DataFrame, positions: Sequence[int], levels: pd.DataFrame, argument: str
) -> Ints:
    """The row of `levels` for each row of `frame`, or -1. The columns pair up in order."""
    codes = np.zeros(len(frame), dtype=np.intp)
    level_codes = np.zeros(len(levels), dtype=np.intp)
    known_columns = _columns(levels, range(levels.shape[1]), argument)
    for given, known in zip(_columns(frame, positions, argument), known_columns, strict=True):
        known_codes, known_values = distinct(*known)
        given_codes, given_values = distinct(*given)
        found = match_levels(given_values, known_values)
        level_codes, seen = pd.factorize(level_codes * len(known_values) + known_codes)
        if codes.any():
            found = found[given_codes]
            joint = np.where((codes < 0) | (found < 0), -1, codes * len(known_values) + found)
            codes = pd.Index(seen).get_indexer(joint)
        else:
            # While all rows are in one stratum, only the distinct values need looking up.
            codes = pd.Index(seen).get_indexer(found)[given_codes]
    # The rows of `levels` are distinct, so numbering them by first appearance gave their positions.
    return codes


def _columns(
    frame: pd.DataFrame, positions: Sequence[int], argument: str
) -> Iterator[tuple[pd.Series, str]]:
    for position in positions:
        name = f"{quoted(argument)} column {show(frame.columns[position])}"
        yield as_column(frame.iloc[:, position], name)
