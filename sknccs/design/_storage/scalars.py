"""Single labels and names, of any usual type, as JSON."""

from __future__ import annotations

import datetime as dt
import decimal
import uuid
from collections.abc import Callable
from numbers import Integral
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

_SECOND = dt.timedelta(seconds=1)


def write_scalar(value: Any) -> Any:
    """None, a flag, an integer or text as itself; anything else as ``[type, *arguments]``."""
    if value is None:
        return None
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Index([value])[0]
    if isinstance(value, Integral):
        return int(value)
    for name, (kind, write, _) in _TYPES.items():
        if isinstance(value, kind):
            return [name, *write(value)]
    raise TypeError(
        f"The label, level or name {value!r} is a {type(value).__name__}, which a design file "
        "cannot hold. Convert such values to text or numbers, and build the design again."
    )


def read_scalar(stored: Any) -> Any:
    if stored is None or isinstance(stored, str | int):
        return stored
    name, *arguments = stored
    return _TYPES[name][2](*arguments)


def write_zone(zone: dt.tzinfo | None) -> str | int | None:
    """A zone's IANA name, or a fixed offset in seconds."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo, pytz
    if name is None and (offset := zone.utcoffset(None)) is not None:
        return offset // _SECOND
    name = name or getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]  # dateutil
    if not name or name.startswith("/"):
        raise TypeError(f"The time zone {zone!r} has no name. Use one like 'Europe/Oslo', or UTC.")
    return name


def read_zone(stored: str | int) -> dt.tzinfo:
    if not isinstance(stored, str):
        return dt.timezone(stored * _SECOND)
    # ZoneInfo takes nothing but an IANA name; pandas then picks its own kind of zone for it.
    return pd.DatetimeTZDtype(tz=ZoneInfo(stored).key).tz


def _write_timestamp(value: pd.Timestamp) -> list[Any]:
    return [int(value.asm8.view(np.int64)), value.unit, write_zone(value.tzinfo)]


def _read_timestamp(ticks: int, unit: Any, zone: str | int | None) -> pd.Timestamp:
    moment = pd.Timestamp(np.datetime64(ticks, unit))
    return moment if zone is None else moment.tz_localize("UTC").tz_convert(read_zone(zone))


# A subclass comes before its base.
_TYPES: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "float": (float | np.floating, lambda v: [repr(float(v))], float),
    "bytes": (bytes, lambda v: [v.hex()], bytes.fromhex),
    "tuple": (tuple, lambda v: [*map(write_scalar, v)], lambda *v: tuple(map(read_scalar, v))),
    "decimal": (decimal.Decimal, lambda v: [str(v)], decimal.Decimal),
    "uuid": (uuid.UUID, lambda v: [str(v)], uuid.UUID),
    "timestamp": (pd.Timestamp, _write_timestamp, _read_timestamp),
    "datetime": (
        dt.datetime,
        lambda v: _write_timestamp(pd.Timestamp(v).as_unit("us")),
        lambda *v: _read_timestamp(*v).to_pydatetime(),
    ),
    "date": (dt.date, lambda v: [v.isoformat()], dt.date.fromisoformat),
    "time": (dt.time, lambda v: [v.isoformat()], dt.time.fromisoformat),
    "duration": (
        pd.Timedelta,
        lambda v: [int(v.asm8.view(np.int64)), v.unit],
        lambda ticks, unit: pd.Timedelta(np.timedelta64(ticks, unit)),
    ),
    "timedelta": (dt.timedelta, lambda v: [v.days, v.seconds, v.microseconds], dt.timedelta),
    "period": (
        pd.Period,
        lambda v: [v.ordinal, v.freqstr],
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "interval": (
        pd.Interval,
        lambda v: [write_scalar(v.left), write_scalar(v.right), v.closed],
        lambda left, right, closed: pd.Interval(read_scalar(left), read_scalar(right), closed),
    ),
}
