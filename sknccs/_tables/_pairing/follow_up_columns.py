"""Finding the columns of a table that repeat an outcome's follow-up, in its order or another."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables._dates import time_kind
from sknccs._tables._messages import show
from sknccs._tables._pairing.evidence import (
    CONFIRMED,
    FEWEST_ROWS,
    NO_EVIDENCE,
    Evidence,
    leading_columns,
)
from sknccs._typing import Bools, Floats

# Days, weeks, months and years in one another.
_RATIOS = np.array([1, 7, 12, 24, 30, 30.4375, 365, 365.24, 365.2425, 365.25, 365.25 / 7])
_SCALES = np.r_[_RATIOS, 1 / _RATIOS[1:]]
_TOLERANCE = 1e-6  # allows for float32
_PROBES = 64
# Differences are tried between this many columns of one kind.
_MOST_PAIRED = 30

_Columns = dict[Any, Floats | pd.Series]


def compare_follow_up(
    frame: pd.DataFrame, time: Floats, event: Bools, event_names: Collection[Any]
) -> Evidence:
    """Whether `frame` holds these exit times or events row for row, or only in another order.

    The times may be one column of any name, or the difference between two, in any unit. Many
    unrelated columns have as many ones as there are events, so that column must be in
    `event_names`.
    """
    if len(frame) < FEWEST_ROWS:
        return NO_EVIDENCE
    evidence = NO_EVIDENCE
    if np.isfinite(time[0]):
        columns = dict(_time_columns(frame))
        probes = slice(None, None, max(len(frame) // _PROBES, 1))
        # Text is slow to read as dates, so a few rows are first tried for a confirmation.
        if any(column.dtype.kind == "O" for column in columns.values()):
            few = {name: column[probes] for name, column in columns.items()}
            if _compare_times(few, time[probes]).confirms:
                return CONFIRMED
        evidence = _compare_times(columns, time)
    return evidence or _compare_events(frame, event, event_names)


def _time_columns(frame: pd.DataFrame) -> Iterator[tuple[Any, Floats | pd.Series]]:
    for name, column in leading_columns(frame):
        if column.dtype.kind in "fmM" or time_kind(pd.Series(column[:3])) == "dates":
            yield name, column


@np.errstate(all="ignore")
def _compare_times(columns: _Columns, time: Floats) -> Evidence:
    evidence = NO_EVIDENCE
    for subject, values in _candidates(columns, time):
        slack = _TOLERANCE * np.abs(time).max()
        if np.abs(values - time).max() <= slack:
            return CONFIRMED
        if not evidence and _is_reordering(values, time, slack):
            evidence = Evidence(
                contradiction=f"{subject} has the follow-up times of the outcome, but in other rows"
            )
    return evidence


def _candidates(columns: _Columns, time: Floats) -> Iterator[tuple[str, Floats]]:
    """Columns, and differences of two, with the total of `time`; each put on its scale."""
    total = time.sum()
    numbers: dict[Any, Floats] = {}
    dates: dict[Any, Floats] = {}
    for name, column in columns.items():
        (dates if column.dtype.kind in "MO" else numbers)[name] = _in_days(column)
    sums = {name: values.sum() for name, values in (numbers | dates).items()}
    for name, scale in zip(numbers, _scales([sums[name] / total for name in numbers]), strict=True):
        if scale:
            yield f"column {show(name)}", numbers[name] / scale
    for group in (dates, numbers):
        pairs = list(permutations(list(group)[:_MOST_PAIRED], 2))
        scales = _scales([(sums[stop] - sums[start]) / total for stop, start in pairs])
        for k in np.flatnonzero(scales):
            stop, start = pairs[k]
            difference = (group[stop] - group[start]) / scales[k]
            yield f"column {show(stop)} less {show(start)}", difference
    for name, values in dates.items():
        # Everyone's time may count from one date.
        if scale := _scales([np.ptp(values) / np.ptp(time)])[0]:
            yield f"column {show(name)}", (values - values.min()) / scale + time.min()


def _in_days(column: Floats | pd.Series) -> Floats:
    """Numbers as they are, and dates and durations in days. What cannot be read is NaN."""
    if isinstance(column, np.ndarray):
        return column
    if column.dtype.kind in "MO":
        dates = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True)
        column = dates - pd.Timestamp(0, tz="UTC").as_unit("s")
    return column.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan) / 86_400


def _scales(ratios: list[float]) -> Floats:
    """The change of unit that each ratio is, or 0."""
    return (np.abs(np.array(ratios)[:, None] / _SCALES - 1) < _TOLERANCE) @ _SCALES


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
        if name not in frame.columns or frame[name].dtype.kind not in "biuf":
            continue
        flags = frame[name].to_numpy(dtype=float, na_value=np.nan) > 0
        n_moved = np.count_nonzero(flags & ~event)
        # With as many events as others, a column may just be coded the other way round.
        if (
            np.count_nonzero(flags) == n_events
            and n_moved >= max(3, n_events / 5)
            and (flags == event).any()
        ):
            return Evidence(
                contradiction=f"column {show(name)} has the {n_events:,} events of the outcome, "
                "but in other rows"
            )
    return NO_EVIDENCE
