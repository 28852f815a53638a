"""Put numbers, dates and durations on one numeric time scale.

The order of day and month in a date is never guessed.
"""

from __future__ import annotations

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sknccs._tables._containers import as_column, is_numeric, value_dtype
from sknccs._tables._messages import count, examples, refuse_missing, show
from sknccs._tables._numbers import read_decimals, read_numbers
from sknccs._tables._text import as_text, distinct
from sknccs._typing import Array, Floats
from sknccs._warnings import warn

HOURS_IN = {"years": 365.25 * 24, "months": 365.25 * 2, "weeks": 168.0, "days": 24.0, "hours": 1.0}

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


def is_dated(values: Any) -> bool:
    """Whether a column, or one value, holds dates, as opposed to numbers or durations."""
    if values is None or is_numeric(getattr(values, "dtype", None)):
        return False
    return time_kind(_column_or_scalar(values, "`values`")[0]) == "dates"


def read_times(
    values: Any,
    name: str,
    *,
    origin: Any = None,
    unit: str | None = None,
    allow_minus_inf: bool = False,
) -> Floats:
    """Times since `origin`. Dates and durations are counted in `unit`; numbers keep their own."""
    if unit is not None and not (isinstance(unit, str) and unit in HOURS_IN):
        raise ValueError(f"`unit` must be one of {examples(HOURS_IN)}, not {show(unit)}.")
    plain = type(values) is np.ndarray and is_numeric(values.dtype) and values.dtype != bool
    if plain and origin is None:
        return _read_scale(values, name, allow_minus_inf)
    column, name = as_column(values, name)
    if value_dtype(column).kind == "b":
        raise ValueError(f"{name} holds True and False, not times. Are the arguments in order?")
    kind = time_kind(column)
    if kind is None:
        numbers = _read_scale(column, name, allow_minus_inf)
        if origin is None:
            return numbers
        start = _read_scale(*_origin(origin, column, name))
        if unit is not None:
            raise ValueError(
                f"{name} and `origin` hold numbers, which cannot be converted to {unit}. If they "
                f"are in {unit} already, leave `unit` out. {DAY_NUMBER_HINT}"
            )
        return numbers - start
    if kind == "durations":
        span = read_durations(column, name)
        if origin is not None:
            span = span - read_durations(*_origin(origin, column, name))
    else:
        dates = read_dates(column, name)
        if origin is None:
            raise ValueError(
                f"{name} holds dates. Give the `origin` that time counts from (one date, or each "
                'row\'s date of enrolment or birth) and a `unit` such as "years".'
            )
        span = _between(read_dates(*_origin(origin, column, name)), dates, name, unit)
    if unit is None:
        raise ValueError(f"{name} holds {kind}. Give a `unit`: one of {examples(HOURS_IN)}.")
    return _in_units(span, unit)


def read_measure(values: Any, name: str) -> Floats:
    """A variable on which distances are taken: numbers, or dates and durations in days."""
    column, name = as_column(values, name)
    kind = time_kind(column)
    if kind is None:
        return _read_scale(column, name)
    if kind == "durations":
        return _in_units(read_durations(column, name), "days")
    dates = read_dates(column, name)
    stamps = dates.local if dates.utc is None or _whole_days(dates) else dates.utc
    return _in_units(stamps - np.datetime64("1970-01-01"), "days")


def in_days(column: Array | pd.Series) -> Array:
    """An array as it is; dates, also as ISO text, and durations in days. The rest becomes NaN.

    Unlike `read_measure` this refuses nothing, so it suits columns that the user did not name.
    """
    if isinstance(column, np.ndarray):
        return column
    values = as_column(column, "a column")[0]
    if values.dtype.kind == "m":
        return values.to_numpy() / np.timedelta64(1, "D")
    if not (values.dtype.kind == "M" and isinstance(values.dtype, np.dtype)):
        dates = pd.to_datetime(values, format="ISO8601", errors="coerce", utc=True)
        values = dates.dt.tz_localize(None)
    return (values.to_numpy() - np.datetime64(0, "D")) / np.timedelta64(1, "D")


def _read_scale(values: Any, name: str, allow_minus_inf: bool = False) -> Floats:
    numbers = read_decimals(values, name, allow_minus_inf=allow_minus_inf)
    refuse_packed_dates(numbers, name)
    return numbers


def _in_units(span: Array, unit: str) -> Floats:
    return span / np.timedelta64(round(HOURS_IN[unit] * 3600), "s")


def _column_or_scalar(values: Any, name: str) -> tuple[pd.Series, str]:
    return as_column(pd.Series([values]) if pd.api.types.is_scalar(values) else values, name)


def _origin(origin: Any, times: pd.Series, name: str) -> tuple[pd.Series, str]:
    """The origin as a column of one value or one per row, of the same kind as the times."""
    column, origin_name = _column_or_scalar(origin, "`origin`")
    if not pd.api.types.is_scalar(origin) and len(column) != len(times):
        raise ValueError(
            f"{origin_name} has {count(len(column), 'value')} but {name} has {len(times):,}. "
            "Give one origin, or one per row."
        )
    kind, origin_kind = time_kind(times), time_kind(column)
    if origin_kind is None:
        # A gap or a stray word is a likelier fault than the wrong kind, and has its own message.
        read_numbers(column, origin_name)
    if kind != origin_kind:
        raise ValueError(
            f"{name} holds {kind or 'numbers'} but {origin_name} holds {origin_kind or 'numbers'}. "
            "Make them the same kind, or leave `origin` out if the times already count from it."
            + (f" {DAY_NUMBER_HINT}" if {kind, origin_kind} == {"dates", None} else "")
        )
    return column, origin_name


def _whole_days(dates: Dates) -> bool:
    return bool((dates.local == dates.local.astype("datetime64[D]")).all())


def _between(start: Dates, stop: Dates, name: str, unit: str | None) -> Array:
    if start.utc is not None and stop.utc is not None:
        # Midnights stand for calendar dates, whose ties summer time would break by an hour.
        if unit == "hours" or not (_whole_days(start) and _whole_days(stop)):
            return stop.utc - start.utc
    elif start.utc is not None or stop.utc is not None:
        # A plain date can be read in the other column's zone; a time of day cannot be placed.
        without_zone = start if start.utc is None else stop
        if unit == "hours" or not _whole_days(without_zone):
            raise ValueError(
                f"Only one of {name} and `origin` has a time zone. Give the other its zone with "
                "`tz_localize`."
            )
    return stop.local - start.local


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
                "but it is used as it stands. If it is a placeholder, put the real date there.",
                key=("placeholder", name, extreme == first),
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
