"""What is remembered of a table, so that its rows can be recognised in a later one.

Checksums are moments of the standardised columns, so they hold nobody's value and survive a change
of name, container or scale.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sknccs._tables._labels import is_numbered
from sknccs._tables._messages import show
from sknccs._tables._pairing import (
    CONFIRMED,
    FEWEST_ROWS,
    NO_EVIDENCE,
    Evidence,
    leading_columns,
    rank_correlation,
    values_of,
)
from sknccs._tables._text import spelled_numbers
from sknccs._tables._times import in_days, time_kind
from sknccs._typing import Array, Floats, Ints

_TOLERANCE = 1e-9
# As many columns are summed as this many cells allow, within these limits.
_CELLS, _FEWEST_COLUMNS, _MOST_COLUMNS = 300_000, 3, 10
# A wider table is summed at once, so that a panel of markers is not kept in memory.
_MOST_COLUMNS_HELD = 100

# Values that are read to tell whether a column may identify people.
_KEY_PROBES = 1000


class ColumnSums(NamedTuple):
    """Of one column: two moments that ignore the order of the rows, and one that does not."""

    skewness: float
    kurtosis: float
    trend: float

    def same_values(self, other: ColumnSums) -> bool:
        gap = abs(self.skewness - other.skewness) + abs(self.kurtosis - other.kurtosis)
        return gap < _TOLERANCE * self.kurtosis

    @property
    def is_distinctive(self) -> bool:
        """False for Booleans and ranks, whose moments many unrelated columns share."""
        two_valued = self.kurtosis - self.skewness**2 - 1 < _TOLERANCE * self.kurtosis
        return not two_valued and abs(self.skewness) > 1e3 * _TOLERANCE


class Checksums:
    """The size and column names of a table, and the sums of some of its columns.

    Most tables come back unchanged, and a direct comparison shows that. So a view of the table is
    held, and its sums are computed only when they are needed. A pickle has the sums alone.
    """

    def __init__(
        self,
        n_rows: int,
        names: Collection[Any],
        sums: dict[Any, ColumnSums] | None,
        held: pd.DataFrame | None = None,
    ) -> None:
        self.n_rows, self.names, self._sums, self.held = n_rows, names, sums, held

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Checksums:
        if frame.shape[1] > _MOST_COLUMNS_HELD:
            return cls(len(frame), frame.columns, _sum_columns(frame))
        return cls(len(frame), frame.columns, None, frame.copy(deep=False))

    @property
    def sums(self) -> dict[Any, ColumnSums]:
        if self._sums is None:
            self._sums = _sum_columns(self.held)
        return self._sums

    def __reduce__(self) -> tuple[Any, ...]:
        return Checksums, (self.n_rows, list(self.names), self.sums)

    def is_unlike(self, other: Checksums) -> bool:
        """Whether the tables have columns of the same names, and none of those is the same."""
        pairs = [(sums, other.sums[name]) for name, sums in self.sums.items() if name in other.sums]
        return bool(pairs) and not any(
            a.same_values(b) and abs(a.trend - b.trend) < _TOLERANCE * self.n_rows**0.5
            for a, b in pairs
        )

    def compare(self, frame: pd.DataFrame, when: str) -> Evidence:
        """Whether `frame` has one of these columns in the same order, or only in another.

        `when` ends the contradiction: "... than when the design was made".
        """
        if len(frame) != self.n_rows or self.n_rows < FEWEST_ROWS:
            return NO_EVIDENCE
        evidence = NO_EVIDENCE
        for name, values, held in self._paired_columns(frame):
            if np.array_equal(values, held):
                if _shows_order(values[:1000]):
                    return CONFIRMED
            elif not evidence and isinstance(name, str) and _are_same_values(values, held):
                evidence = _reordered(name, when)
        sums, moments = self.sums, ColumnMoments(self.n_rows)
        for name, column in leading_columns(frame) if sums else ():
            if column.dtype.kind == "O" and name not in sums:
                continue
            values = _numbers(column)
            if (found := moments(values)) is None:
                continue
            for known_name, known in sums.items():
                if not known.same_values(found):
                    continue
                if abs(known.trend - found.trend) < _TOLERANCE * self.n_rows**0.5:
                    if _shows_order(values):
                        return CONFIRMED
                elif not evidence and (name == known_name or known.is_distinctive):
                    evidence = _reordered(name, when)
        return evidence

    def compare_rows(self, frame: pd.DataFrame, rows: Ints, when: str) -> Evidence:
        """Whether `frame` holds these rows of the table, as a fold should, or other rows of it."""
        evidence = NO_EVIDENCE
        for name, values, known in self._paired_columns(frame) if len(rows) >= FEWEST_ROWS else ():
            expected = known[rows]
            if np.array_equal(values, expected):
                if _shows_order(values[:1000]):
                    return CONFIRMED
            elif not evidence and _are_other_rows(values, expected, known, isinstance(name, str)):
                evidence = _reordered(name, when)
        return evidence

    def _paired_columns(self, frame: pd.DataFrame) -> Iterator[tuple[Any, Array, Array]]:
        """The first numeric columns of `frame`, each with the held one of its name or position."""
        if (held := self.held) is None:
            return
        for j, (name, column) in enumerate(islice(frame.items(), _MOST_COLUMNS)):
            if name in held.columns or (j < held.shape[1] and not isinstance(name, str)):
                values = values_of(column)
                known = values_of(held[name if name in held.columns else held.columns[j]])
                if isinstance(values, np.ndarray) and isinstance(known, np.ndarray):
                    yield name, values, known


def _reordered(name: Any, when: str) -> Evidence:
    return Evidence(
        contradiction=f"column {show(name)} has its values in another order than {when}"
    )


def _are_same_values(a: Array, b: Array) -> bool:
    return bool(a.max() == b.max() and np.array_equal(np.sort(a), np.sort(b)))


def _are_other_rows(values: Array, expected: Array, known: Array, same_name: bool) -> bool:
    """Whether `values` all come from the column `known`, and yet are unrelated to `expected`."""
    if not np.isin(values[:5], known).all():
        return False
    # Different columns of whole numbers can share all their values.
    distinct = np.unique(values)
    if len(distinct) < 5 or not (same_name or (distinct % 1).any()):
        return False
    return bool(np.isin(distinct, known).all() and abs(rank_correlation(values, expected)) < 0.5)


def _sum_columns(frame: pd.DataFrame) -> dict[Any, ColumnSums]:
    n = len(frame)
    wanted = 0 if n < FEWEST_ROWS else min(max(_CELLS // n, _FEWEST_COLUMNS), _MOST_COLUMNS)
    moments = ColumnMoments(n)
    # Text is slow to number, so in a long table it is left out.
    usable = (
        (name, sums)
        for name, column in leading_columns(frame)
        if (column.dtype.kind != "O" or n * _MOST_COLUMNS <= _CELLS)
        and (sums := moments(_numbers(column)))
    )
    return dict(islice(usable, wanted))


def _shows_order(values: Array) -> bool:
    """False for a sorted column with ties, which stays the same when rows move within the ties."""
    rises = np.count_nonzero(values[1:] > values[:-1])
    falls = np.count_nonzero(values[1:] < values[:-1])
    return bool(min(rises, falls) >= FEWEST_ROWS // 4 or rises + falls == len(values) - 1)


def _numbers(column: Array | pd.Series) -> Floats:
    """A number for each cell that depends on its value alone; NaN for a gap."""
    if isinstance(column, np.ndarray):
        return column.astype(float, copy=False)
    if column.dtype.kind in "mM":
        return (days := in_days(column)) - np.fmin.reduce(days)
    try:
        codes, values = pd.factorize(column)
        hashes = pd.util.hash_array(np.asarray(values, dtype=object), categorize=False)
    except (TypeError, ValueError, NotImplementedError):  # cells that hold lists, for example
        return np.zeros(len(column))
    return np.append(hashes / 2.0**64, np.nan)[codes]


class ColumnMoments:
    """Computes the `ColumnSums` of columns of one length, in buffers that it reuses."""

    def __init__(self, n: int) -> None:
        self.n, self.position = n, np.arange(n, dtype=float)
        self.centred, self.squares = np.empty((2, n))

    @np.errstate(all="ignore")
    def __call__(self, values: Floats) -> ColumnSums | None:
        """None for a column that is constant, empty or too large to square."""
        n, mean = self.n, values.sum() / self.n
        if not math.isfinite(mean):
            known = np.isfinite(values)
            mean = values[known].sum() / known.sum()
            values = np.where(known, values, mean)
        centred = np.subtract(values, mean, out=self.centred)
        variance = centred @ centred / n
        if not (1e-12 * mean) ** 2 < variance < 1e100:
            return None
        squares = np.square(centred, out=self.squares)
        return ColumnSums(
            float(squares @ centred / (n * variance**1.5)),
            float(squares @ squares / (n * variance**2)),
            float(centred @ self.position / (n**1.5 * variance**0.5)),
        )


@dataclass(frozen=True, eq=False)
class SourceTable:
    """Evidence for pairing later tables with a design whose people have only row numbers.

    Attributes
    ----------
    checksums : Checksums
    identifiers : dict
        The columns that may identify people, by their values: see `may_identify`.
    person : Series or None
        For a file of matched sets, with a row for each member of each set: the position of each
        row's person, under the file's own index.
    """

    checksums: Checksums
    identifiers: dict[Any, pd.Index]
    person: pd.Series | None = None

    @classmethod
    def of_cohort(cls, frame: pd.DataFrame) -> SourceTable | None:
        """None for a table whose index holds labels, which pair its rows without help."""
        if not is_numbered(frame.index):
            return None
        identifiers = {
            name: pd.Index(frame[name], copy=True)
            for name, values in leading_columns(frame)
            if may_identify(values)
        }
        return cls(Checksums.of(frame), identifiers)

    @classmethod
    def of_matched_file(cls, frame: pd.DataFrame, person: Any) -> SourceTable:
        return cls(Checksums.of(frame), {}, pd.Series(person, index=frame.index.copy()))


def may_identify(values: Array | pd.Series | pd.Index) -> bool:
    """Whether the first values are all different, and are whole numbers or text other than dates.

    The column's name plays no part. A measurement has fractions or, in all but a few rows, repeats.
    """
    if values.dtype.kind in "iuf":
        head = np.asarray(values[:_KEY_PROBES], dtype=float)
        # Floats round longer numbers, and NaN is not equal to itself.
        is_exact = values.dtype.kind != "f" or np.abs(head).max(initial=0) < 2**53
        return bool(is_exact and (head == np.rint(head)).all()) and len(np.unique(head)) == len(
            head
        )
    if values.dtype.kind != "O":
        return False
    text = pd.Series(values.take(np.arange(min(len(values), _KEY_PROBES))))
    try:
        if not text.is_unique or text.hasnans or time_kind(text):
            return False
    except TypeError:  # cells that hold lists
        return False
    return not (spelled_numbers(pd.Index(text.iloc[:FEWEST_ROWS], dtype=object)) % 1 > 0).any()
