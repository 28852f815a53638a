"""Finding the columns of a table that repeat an outcome's follow-up, in its order or another."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables._messages import show
from sknccs._tables._pairing.evidence import (
    CONFIRMED,
    FEWEST_ROWS,
    NO_EVIDENCE,
    Evidence,
    leading_columns,
)
from sknccs._typing import Array, Bools, Floats, Ints

# Days, weeks, months and years in one another.
_RATIOS = np.array([1, 7, 12, 24, 30, 30.4375, 365, 365.24, 365.2425, 365.25, 365.25 / 7])
_SCALES = np.r_[_RATIOS, 1 / _RATIOS[1:]]
_TOLERANCE = 1e-6  # allows for float32
_PROBES = 32
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_MOST_STATUSES = 10
# Differences are tried between this many columns of one kind.
_MOST_PAIRED = 30

_Columns = dict[Any, Array | pd.Series]


def compare_follow_up(
    frame: pd.DataFrame, entry: Floats, time: Floats, event: Bools, event_names: Collection[Any]
) -> Evidence:
    """Whether `frame` holds these exits, entries or events row for row, or only in another order.

    The times may be one column of any name, or the difference between two, in any unit. Many
    unrelated columns have as many ones as there are events, so that column must be in
    `event_names`.
    """
    if len(frame) < FEWEST_ROWS:
        return NO_EVIDENCE
    evidence = NO_EVIDENCE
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
    return rows[:: max(len(rows) // _PROBES, 1)]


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
            (self.dates if column.dtype.kind in "MO" else self.numbers)[name] = _in_days(column)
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


def _in_days(column: Array | pd.Series) -> Array:
    """Numbers as they are, and dates and durations in days. What cannot be read is NaN."""
    if isinstance(column, np.ndarray):
        return column
    if column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan) / 86_400
    if not (column.dtype.kind == "M" and isinstance(column.dtype, np.dtype)):
        dates = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True)
        column = dates.dt.tz_localize(None)
    return (column.to_numpy() - np.datetime64(0, "D")) / np.timedelta64(1, "D")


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
