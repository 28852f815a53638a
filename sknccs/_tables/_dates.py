"""Recognise and read dates and durations, without ever guessing between day and month."""

from __future__ import annotations

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sknccs._tables._messages import count, refuse_missing, show
from sknccs._tables._text import as_text, distinct
from sknccs._typing import Array, Floats
from sknccs._warnings import warn

DAY_NUMBER_HINT = (
    'Day numbers become dates with `pd.to_datetime(column, unit="D", origin="1960-01-01")` if '
    'they are from Stata or SAS, and with `origin="1899-12-30"` if they are from Excel.'
)
_ISO = re.compile(
    r"(\d{4})[-/](\d\d)[-/](\d\d)"
    r"(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[+-]\d\d(?::?\d\d)?)?)?"
)
_ANY_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){1,2}"
    r"|\d\d?[- ]?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- ]?(\d\d){1,2})"
    r"([T :]\d.*)?",
    re.IGNORECASE,
)


class Dates(NamedTuple):
    """What the local clock showed and, where the time zone is known, the time in UTC."""

    local: Array
    utc: Array | None


def time_kind(column: pd.Series) -> str | None:
    """Whether a column holds "dates" or "durations", by its type or else its first values."""
    if column.dtype.kind in "biufmM":
        return {"M": "dates", "m": "durations"}.get(column.dtype.kind)
    head = column.iloc[:20].dropna()
    for value in head if len(head) else column.dropna().iloc[:20]:
        if isinstance(value, datetime.timedelta | np.timedelta64):
            return "durations"
        if _is_date(value):
            return "dates"
    return None


def read_dates(column: pd.Series, name: str) -> Dates:
    """Read a column whose `time_kind` is "dates"."""
    dates = _read_dates(column, name)
    if (placeholder := dates.local >= np.datetime64("2900-01-01")).any():
        raise ValueError(
            f"{name} has {count(np.count_nonzero(placeholder), 'date')} such as "
            f"{show(dates.local[placeholder.argmax()])}, which registers write for 'not yet' or "
            "'unknown'. Put the real date there, such as the end of follow-up."
        )
    if len(dates.local):
        _check_extremes(dates.local, name)
    return dates


def _check_extremes(dates: Array, name: str) -> None:
    """Refuse day numbers that were read as nanoseconds, and warn of dates such as 1900-01-01."""
    first, last = dates.min(), dates.max()
    epoch, second = np.datetime64("1970-01-01"), np.timedelta64(1, "s")
    if first != last and epoch - second < first and last < epoch + second:
        raise ValueError(
            f"Every date in {name} is within a second of 1970-01-01, as when `pd.to_datetime` is "
            f"given day numbers and reads them as nanoseconds. {DAY_NUMBER_HINT}"
        )
    for extreme in (first, last) if len(dates) >= 20 and first != last else ():
        if str(extreme)[5:10] not in ("01-01", "12-30", "12-31"):
            continue
        others = dates[dates != extreme]
        if np.abs(others - extreme).min() > max(np.timedelta64(20 * 365, "D"), np.ptp(others) / 4):
            warn(
                f"{name} has {show(extreme)} in {count(len(dates) - len(others), 'row')}, decades "
                "from every other date. Registers write such dates for 'unknown' or 'not yet', "
                "but it is used as it stands. If it is a placeholder, put the real date there."
            )


def refuse_packed_dates(numbers: Floats, name: str) -> None:
    """Refuse dates written as numbers such as 20200131, whose differences are not times."""
    if not len(numbers) or not 1800_01_01 <= numbers[0] <= 2199_12_31:
        return
    # Registers write 00 for an unknown month or day, and 99999999 for a whole date.
    dates = numbers[numbers < 9999_00_00]
    valid = (dates >= 1800_00_00) & (dates <= 2199_12_31) & (dates == np.rint(dates))
    if valid.all() and ((dates % 100_00 <= 12_31) & (dates % 100 <= 31)).all():
        raise ValueError(
            f"{name} has numbers such as {numbers[0]:.0f}, which look like dates written as "
            'YYYYMMDD. Convert them with `pd.to_datetime(column, format="%Y%m%d")`.'
        )


def _read_dates(column: pd.Series, name: str) -> Dates:
    if column.dtype.kind == "M":
        refuse_missing(column.isna().to_numpy(), name)
        if column.dt.tz is None:
            return Dates(_microseconds(column), None)
        return Dates(
            _microseconds(column.dt.tz_localize(None)), _microseconds(column.dt.tz_convert(None))
        )
    codes, values = distinct(column, name)
    stamps, offsets = zip(*(_parse(value, name) for value in values), strict=True)
    local = np.array(stamps, dtype="datetime64[us]")
    if all(offset is None for offset in offsets):
        return Dates(local[codes], None)
    if None in offsets:
        raise ValueError(
            f"{name} gives a time zone for some values and not for others, such as "
            f"{show(values[offsets.index(None)])}. Give one for all or for none."
        )
    return Dates(local[codes], (local - np.array(offsets, dtype="timedelta64[m]"))[codes])


def read_durations(column: pd.Series, name: str) -> Array:
    """Read a column whose `time_kind` is "durations"."""
    if column.dtype.kind == "m":
        refuse_missing(column.isna().to_numpy(), name)
        return column.to_numpy(dtype="timedelta64[us]")
    codes, values = distinct(column, name)
    if values.dtype.kind != "m":
        raise ValueError(f"{name} mixes durations with other values. Use `pd.to_timedelta`.")
    return values.to_numpy(dtype="timedelta64[us]")[codes]


def _microseconds(column: pd.Series) -> Array:
    # Nanoseconds overflow on spans of 292 years, and registers write 9999-12-31 for "not yet".
    return column.to_numpy().astype("datetime64[us]", copy=False)


def _is_date(value: Any) -> bool:
    if isinstance(value, str | bytes):
        return _ANY_DATE.fullmatch(as_text(value)) is not None
    return isinstance(value, datetime.date | np.datetime64)


def _parse(value: Any, name: str) -> tuple[np.datetime64, int | None]:
    """The local time, and the minutes by which it is ahead of UTC."""
    match = _ISO.fullmatch(as_text(value))
    if match is None:
        raise ValueError(
            f"{name} has {show(value)}, which is not a date written as YYYY-MM-DD, and the order "
            "of day and month is never guessed. Convert the column with its own format, as in "
            '`pd.to_datetime(column, format="%d/%m/%Y")`.'
        )
    year, month, day, clock, zone = match.groups()
    try:
        stamp = np.datetime64(f"{year}-{month}-{day}T{clock or '00:00'}", "us")
    except ValueError as error:
        raise ValueError(f"{name} has {show(value)}, which is not in the calendar.") from error
    if zone is None:
        return stamp, None
    digits = zone[1:].replace(":", "").ljust(4, "0")
    return stamp, (-1 if zone[0] == "-" else 1) * (60 * int(digits[:2]) + int(digits[2:]))
