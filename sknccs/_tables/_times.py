"""Put numbers, dates and durations on one numeric time scale."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables._containers import as_column, is_numeric, value_dtype
from sknccs._tables._dates import (
    DAY_NUMBER_HINT,
    Dates,
    read_dates,
    read_durations,
    refuse_packed_dates,
    time_kind,
)
from sknccs._tables._messages import count, examples, show
from sknccs._tables._numbers import read_decimals, read_numbers
from sknccs._typing import Array, Floats

HOURS_IN = {"years": 365.25 * 24, "months": 365.25 * 2, "weeks": 168.0, "days": 24.0, "hours": 1.0}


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
        start = _read_scale(*_origin(origin, values, column, name))
        if unit is not None:
            raise ValueError(
                f"{name} and `origin` hold numbers, which cannot be converted to {unit}. If they "
                f"are in {unit} already, leave `unit` out. {DAY_NUMBER_HINT}"
            )
        return numbers - start
    if kind == "durations":
        span = read_durations(column, name)
        if origin is not None:
            span = span - read_durations(*_origin(origin, values, column, name))
    else:
        dates = read_dates(column, name)
        if origin is None:
            raise ValueError(
                f"{name} holds dates. Give the `origin` that time counts from (one date, or each "
                'row\'s date of enrolment or birth) and a `unit` such as "years".'
            )
        span = _between(read_dates(*_origin(origin, values, column, name)), dates, name, unit)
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


def _read_scale(values: Any, name: str, allow_minus_inf: bool = False) -> Floats:
    numbers = read_decimals(values, name, allow_minus_inf=allow_minus_inf)
    refuse_packed_dates(numbers, name)
    return numbers


def _in_units(span: Array, unit: str) -> Floats:
    return span / np.timedelta64(round(HOURS_IN[unit] * 3600), "s")


def _column_or_scalar(values: Any, name: str) -> tuple[pd.Series, str]:
    return as_column(pd.Series([values]) if pd.api.types.is_scalar(values) else values, name)


def _origin(origin: Any, values: Any, times: pd.Series, name: str) -> tuple[pd.Series, str]:
    """The origin as a column of one value or one per row, of the same kind as the times."""
    column, origin_name = _column_or_scalar(origin, "`origin`")
    if not pd.api.types.is_scalar(origin) and len(column) != len(times):
        raise ValueError(
            f"{origin_name} has {count(len(column), 'value')} but {name} has {len(times):,}. "
            "Give one origin, or one per row."
        )
    labelled = isinstance(origin, pd.Series) and isinstance(values, pd.Series)
    if labelled and not origin.index.equals(values.index) and origin.index.isin(values.index).all():
        raise ValueError(
            f"{origin_name} has the labels of {name} in another order. Take both from one "
            "table, or use `reindex`."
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
