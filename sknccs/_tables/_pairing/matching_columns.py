"""Comparing a table's columns with the matching variables that a design recorded."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sknccs._tables._messages import show
from sknccs._tables._pairing.evidence import (
    CONFIRMED,
    FEWEST_ROWS,
    NO_EVIDENCE,
    Evidence,
    rank_correlation,
    values_of,
)
from sknccs._typing import Array, Floats, Ints

# A recoded, grouped or corrected variable agrees with the original far better than this.
_UNRELATED = 0.3
# With the very same number of rows at each level, less disagreement is already suspect.
_REORDERED = 0.8
_PROBES = 200


class MatchingColumn(NamedTuple):
    """A matching variable: each row's level as a code, and its value if that is a number."""

    name: Any
    codes: Ints | None
    numbers: Floats | None

    def take(self, rows: Array) -> MatchingColumn:
        codes = None if self.codes is None else self.codes[rows]
        return MatchingColumn(
            self.name, codes, None if self.numbers is None else self.numbers[rows]
        )


def compare_matching(
    frame: pd.DataFrame, rows: Ints, known: Callable[[slice], Iterable[MatchingColumn]]
) -> Evidence:
    """Whether the columns named as matching variables agree with them, however they are coded.

    `known` gives the variables for a slice of `rows`. A few rows are tried first, which is enough
    to show agreement.
    """
    step = len(rows) // _PROBES
    for part in [slice(None, None, step)] * (step > 1) + [slice(None)]:
        found = [
            _compare(frame[variable.name], rows[part], variable)
            for variable in known(part)
            if isinstance(variable.name, str) and variable.name in frame.columns
        ]
        if all(evidence.confirms for evidence in found):
            break
    return max(found, key=lambda e: (bool(e.contradiction), e.confirms), default=NO_EVIDENCE)


def _compare(whole: pd.Series, rows: Ints, known: MatchingColumn) -> Evidence:
    values = values_of(whole)
    column = values[rows] if isinstance(values, np.ndarray) else whole.array.take(rows)
    numbers = _numbers(column)
    if numbers is not None and known.numbers is not None:
        if np.array_equal(numbers, known.numbers):
            # A few rows may all lack a rare level.
            return CONFIRMED if (numbers != numbers[0]).any() else NO_EVIDENCE
    elif known.codes is None:
        return NO_EVIDENCE
    codes = pd.factorize(column)[0]
    if known.codes is not None and np.array_equal(codes, pd.factorize(known.codes)[0]):
        return CONFIRMED if codes.any() else NO_EVIDENCE
    if not (present := codes >= 0).all():
        known, codes = known.take(present), codes[present]
        numbers = None if numbers is None else numbers[present]
    if len(codes) < FEWEST_ROWS:
        return NO_EVIDENCE

    agreement, same_counts, n_unlike = 0.0, False, len(codes)
    if known.codes is not None:
        counts = [np.sort(c[c > 0]) for c in map(np.bincount, (codes, known.codes))]
        if (n_unlike := len(codes) - max(c[-1] for c in counts)) == 0:
            return NO_EVIDENCE
        agreement, same_counts = (
            _agreement(codes, known.codes),
            np.array_equal(counts[0], counts[1]),
        )
    if numbers is not None and known.numbers is not None:
        if not (np.ptp(numbers) > 0 and np.ptp(known.numbers) > 0):
            return NO_EVIDENCE
        agreement = max(agreement, rank_correlation(numbers, known.numbers) ** 2)
        same_counts = same_counts or np.array_equal(np.sort(numbers), np.sort(known.numbers))
    if agreement >= _REORDERED:
        return CONFIRMED
    if not (same_counts or (agreement < _UNRELATED and n_unlike >= FEWEST_ROWS)):
        return NO_EVIDENCE
    return Evidence(
        contradiction=f"column {show(known.name)} disagrees with the values that the design "
        "matched or stratified on"
    )


def _numbers(column: Any) -> Floats | None:
    if column.dtype.kind == "M":
        dates = pd.Series(column)
        return (dates - dates.min()).dt.days.to_numpy(dtype=float, na_value=np.nan)
    return column.astype(float) if isinstance(column, np.ndarray) else None


def _agreement(a: Ints, b: Ints) -> float:
    """The larger adjusted Wallace coefficient: 1 if either grouping refines the other, 0 by chance.

    It is the share of pairs alike in one grouping that are alike in the other, beyond chance.
    """

    def alike(codes: Ints) -> float:
        counts = np.bincount(codes).astype(float)
        return float(counts @ (counts - 1)) / (len(codes) * (len(codes) - 1))

    fine, coarse = sorted((alike(a), alike(b)))
    if fine == 0:
        return 1.0
    both = alike(pd.factorize(a * (b.max() + 1) + b)[0])
    return (both / fine - coarse) / (1 - coarse)
