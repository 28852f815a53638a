"""The check that a table's rows belong to the people whom they are paired with.

`compare_columns` searches the table for anything that is known of those people. The readers of `y`
and of designs say what is known, and compare the labels, if there are any.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from sknccs._tables._messages import show
from sknccs._tables._times import in_days
from sknccs._typing import Array, Bools, Floats, Ints

# Fewer rows than this can hold the same values in another order by chance.
FEWEST_ROWS = 20
# Only the first columns are searched, since a panel of thousands of markers usually comes last.
_MOST_COLUMNS = 200

# Agreement of a column with a matching variable, from 0 to 1. Below this they are unrelated: a
# recoded, grouped or corrected copy agrees far better.
_UNRELATED = 0.3
# Below this, a column with the same count at each level is taken for a reordered copy.
_REORDERED = 0.8
_MATCHING_PROBES = 200

# The factors that convert between hours, days, weeks, months and years.
_RATIOS = np.array([1, 7, 12, 24, 30, 30.4375, 365, 365.24, 365.2425, 365.25, 365.25 / 7])
_SCALES = np.r_[_RATIOS, 1 / _RATIOS[1:]]
_TOLERANCE = 1e-6  # allows for float32
_TIME_PROBES = 32
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_MOST_STATUSES = 10
_EVENT_NAMES = ("event", "status", "is_case")
# Differences are tried between this many columns of one kind.
_MOST_PAIRED = 30

_Columns = dict[Any, Array | pd.Series]


class Evidence(NamedTuple):
    """Whether a column confirms the pairing; or else a clause that says how one contradicts it."""

    confirms: bool = False
    contradiction: str | None = None

    def __bool__(self) -> bool:
        return self.confirms or self.contradiction is not None


NO_EVIDENCE = Evidence()
CONFIRMED = Evidence(confirms=True)


class KnownFollowUp(Protocol):
    """The follow-up that each row of a table should have."""

    @property
    def entry(self) -> Floats: ...
    @property
    def time(self) -> Floats: ...
    @property
    def event(self) -> Bools: ...


def compare_columns(
    frame: pd.DataFrame,
    *,
    matching: tuple[Ints, Callable[[slice], Iterable[MatchingColumn]]] | None = None,
    earlier: Callable[[pd.DataFrame], Evidence] | None = None,
    follow_up: KnownFollowUp | None = None,
    event_name: Any = None,
) -> Evidence:
    """Whether the columns of `frame` confirm or contradict what is known of its rows.

    Parameters
    ----------
    matching : tuple, optional
        Some rows of `frame`, and a function that gives the matching variables of a slice of them.
    earlier : callable, optional
        Compares `frame` with an earlier table of the same rows.
    follow_up : optional
    event_name : optional
        The column that the events of `follow_up` were read from.
    """
    matched = NO_EVIDENCE if matching is None else _compare_matching(frame, *matching)
    if matched.contradiction:
        return matched
    # A matching variable stays the same when rows move within its levels, so it confirms last.
    found = NO_EVIDENCE if earlier is None else earlier(frame)
    if not found and follow_up is not None:
        found = _compare_follow_up(frame, follow_up, [event_name] if event_name else _EVENT_NAMES)
    return found or matched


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


class MatchingColumn(NamedTuple):
    """A matching variable: each row's level as a code, and its value if that is a number."""

    name: Any
    codes: Ints | None
    numbers: Floats | None

    def take(self, rows: Array | slice) -> MatchingColumn:
        codes = None if self.codes is None else self.codes[rows]
        return MatchingColumn(
            self.name, codes, None if self.numbers is None else self.numbers[rows]
        )


def _compare_matching(
    frame: pd.DataFrame, rows: Ints, known: Callable[[slice], Iterable[MatchingColumn]]
) -> Evidence:
    """Whether the columns named as matching variables agree with them, however they are coded.

    `known` gives the variables for a slice of `rows`. A few rows are tried first, which is enough
    to show agreement.
    """
    step = len(rows) // _MATCHING_PROBES
    for part in [slice(None, None, step)] * (step > 1) + [slice(None)]:
        found = [
            _compare_variable(frame[variable.name], rows[part], variable)
            for variable in known(part)
            if isinstance(variable.name, str) and variable.name in frame.columns
        ]
        if all(evidence.confirms for evidence in found):
            break
    return max(found, key=lambda e: (bool(e.contradiction), e.confirms), default=NO_EVIDENCE)


def _compare_variable(whole: pd.Series, rows: Ints, known: MatchingColumn) -> Evidence:
    values = values_of(whole)
    column = values[rows] if isinstance(values, np.ndarray) else whole.take(rows)
    numbers = in_days(column).astype(float) if column.dtype.kind in "biufM" else None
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


def _compare_follow_up(
    frame: pd.DataFrame, rows: KnownFollowUp, event_names: Collection[Any]
) -> Evidence:
    """Whether `frame` holds these exits, entries or events row for row, or only in another order.

    The times may be one column of any name, or the difference between two, in any unit. Many
    unrelated columns have as many ones as there are events, so that column must be in
    `event_names`.
    """
    if len(frame) < FEWEST_ROWS:
        return NO_EVIDENCE
    evidence, entry, time, event = NO_EVIDENCE, rows.entry, rows.time, rows.event
    if np.isfinite(time[0]):
        columns = dict(_time_columns(frame))
        # Text is slow to read as dates, so a few rows are first tried for a confirmation.
        if any(column.dtype.kind == "O" for column in columns.values()):
            # Everyone without an event may have the same time, so half of these rows are events.
            probes = np.r_[_spread(np.flatnonzero(event)), _spread(np.arange(len(time)))]
            few = _TimeColumns({name: column.take(probes) for name, column in columns.items()})
            if few.compare(time[probes], "follow-up times").confirms:
                return CONFIRMED
        times = _TimeColumns(columns)
        evidence = times.compare(time, "follow-up times")
        if not evidence and np.isfinite(entry[0]) and -np.inf < entry.min() < entry.max():
            evidence = times.compare(entry, "entry times")
    return evidence or _compare_events(frame, event, event_names)


def _spread(rows: Ints) -> Ints:
    return rows[:: max(len(rows) // _TIME_PROBES, 1)]


def _time_columns(frame: pd.DataFrame) -> Iterator[tuple[Any, Array | pd.Series]]:
    """The columns of numbers, durations, dates, or text whose first cell is an ISO date."""
    for name, column in leading_columns(frame):
        kind = column.dtype.kind
        if kind in "iufmM" or (kind == "O" and _ISO_DATE.match(str(*column.take([0])))):
            yield name, column


class _TimeColumns:
    """A table's numbers and dates, with their totals, which do not depend on the order of rows."""

    @np.errstate(all="ignore")
    def __init__(self, columns: _Columns) -> None:
        self.numbers: dict[Any, Array] = {}
        self.dates: dict[Any, Array] = {}
        for name, column in columns.items():
            (self.dates if column.dtype.kind in "MO" else self.numbers)[name] = in_days(column)
        self.totals = {
            name: float(values.sum(dtype=float if values.dtype.kind == "f" else None))
            for name, values in (self.numbers | self.dates).items()
        }

    @np.errstate(all="ignore")
    def compare(self, time: Floats, what: str) -> Evidence:
        evidence = NO_EVIDENCE
        for subject, values, scale in self._candidates(time):
            if scale == 1 and np.array_equal(values, time):
                return CONFIRMED
            values, slack = values / scale, _TOLERANCE * np.abs(time).max()
            if np.abs(values - time).max() <= slack:
                return CONFIRMED
            if not evidence and _is_reordering(values, time, slack):
                evidence = Evidence(
                    contradiction=f"{subject} has the {what} of the outcome, but in other rows"
                )
        return evidence

    def _candidates(self, time: Floats) -> Iterator[tuple[str, Array, float]]:
        """Columns, and differences of two, whose total is that of `time` times a change of unit."""
        for group in (self.numbers, self.dates):
            names = list(group)
            ratios = np.array([self.totals[name] for name in names]) / time.sum()
            for (j,), scale in _changes_of_unit(ratios) if group is self.numbers else ():
                yield f"column {show(names[j])}", group[names[j]], scale
            paired = ratios[:_MOST_PAIRED]
            for (j, k), scale in _changes_of_unit(paired[:, None] - paired):
                difference = np.subtract(group[names[j]], group[names[k]], dtype=float)
                yield f"column {show(names[j])} less {show(names[k])}", difference, scale
        for name, values in self.dates.items():
            # Everyone's time may count from one date.
            for _, scale in _changes_of_unit(np.array([np.ptp(values) / np.ptp(time)])):
                yield f"column {show(name)}", values - values.min() + scale * time.min(), scale


def _changes_of_unit(ratios: Floats) -> Iterator[tuple[list[int], float]]:
    """The position of each ratio that converts one unit of time to another, and that factor."""
    for *position, k in np.argwhere(np.abs(ratios[..., None] / _SCALES - 1) < _TOLERANCE).tolist():
        yield position, float(_SCALES[k])


def _is_reordering(values: Floats, time: Floats, slack: float) -> bool:
    ordered = np.sort(time)
    if not np.abs(np.sort(values) - ordered).max() <= slack:
        return False
    # Ranks and balanced codes have the same values as one another, whatever they measure.
    levels, counts = np.unique(ordered, return_counts=True)
    return len(counts) >= 5 and bool(np.ptp(counts) > 0 or np.ptp(np.diff(levels)) > slack)


def _compare_events(frame: pd.DataFrame, event: Bools, names: Collection[Any]) -> Evidence:
    n_events = np.count_nonzero(event)
    for name in names:
        if name not in frame.columns:
            continue
        same_count = [flags for flags in _readings(frame[name]) if flags.sum() == n_events]
        n_moved = min((np.count_nonzero(flags & ~event) for flags in same_count), default=0)
        if n_moved >= max(3, n_events / 5):
            return Evidence(
                contradiction=f"column {show(name)} has the {n_events:,} events of the outcome, "
                "but in other rows"
            )
    return NO_EVIDENCE


def _readings(column: pd.Series) -> Iterator[Bools]:
    """The rows that a column of statuses may mean as events: those at a level, or all others."""
    try:
        codes, levels = pd.factorize(column)
    except TypeError:  # cells that hold lists
        return
    for level in range(len(levels)) if len(levels) <= _MOST_STATUSES else ():
        yield codes == level
        yield codes != level
