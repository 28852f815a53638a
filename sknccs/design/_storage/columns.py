"""Labels, names and tables of levels, with their pandas types, as JSON and arrays of numbers."""

from __future__ import annotations

import datetime as dt
import decimal
import json
import uuid
from collections.abc import Callable
from importlib.util import find_spec
from itertools import pairwise
from numbers import Integral
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from sknccs._typing import Array
from sknccs.design._storage.archive import ArchiveReader, ArchiveWriter, Damaged

Entry = dict[str, Any]

_SECOND = dt.timedelta(seconds=1)


def write_table(out: ArchiveWriter, table: pd.DataFrame) -> Entry:
    columns = [pd.Index(c.array, dtype=c.dtype, tupleize_cols=False) for _, c in table.items()]
    return {
        "n_rows": len(table),
        "names": write_column(out, table.columns),
        "columns": [write_column(out, column) for column in columns],
    }


def read_table(source: ArchiveReader, entry: Entry) -> pd.DataFrame:
    rows = _range(source, 0, entry["n_rows"], 1)
    columns = [read_column(source, column) for column in entry["columns"]]
    series = {j: pd.Series(c.array, rows, dtype=c.dtype) for j, c in enumerate(columns)}
    return pd.DataFrame(series, rows).set_axis(read_column(source, entry["names"]), axis=1)


def write_column(out: ArchiveWriter, index: pd.Index) -> Entry:
    if isinstance(index, pd.MultiIndex):
        return {
            "type": "multi",
            "levels": [write_column(out, level) for level in index.levels],
            "codes": [out.add(np.asarray(codes)) for codes in index.codes],
        }
    return _write_values(out, index) | {"name": write_scalar(index.name)}


def read_column(source: ArchiveReader, entry: Entry) -> pd.Index:
    if entry["type"] == "multi":
        levels = [read_column(source, level) for level in entry["levels"]]
        codes = [_vector(source, name, "i") for name in entry["codes"]]
        return pd.MultiIndex(levels, codes, names=[level.name for level in levels])
    return _read_values(source, entry).rename(read_scalar(entry["name"]))


def _write_values(out: ArchiveWriter, index: pd.Index) -> Entry:
    dtype = index.dtype
    if isinstance(index, pd.RangeIndex):
        return {"type": "range", "start": index.start, "stop": index.stop, "step": index.step}
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "type": "categorical",
            "categories": write_column(out, dtype.categories),
            "codes": out.add(index.codes),
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = index.tz_convert(None).to_numpy()
        return {"type": "zoned", "values": out.add(utc), "zone": write_zone(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return {"type": "period", "values": out.add(index.asi8), "frequency": index.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        left, right = write_column(out, index.left), write_column(out, index.right)
        return {"type": "interval", "left": left, "right": right, "closed": dtype.closed}
    if isinstance(dtype, pd.ArrowDtype):
        return _write_arrow(out, index)
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        return {"type": "array", "values": out.add(index.to_numpy())}
    if hasattr(dtype, "numpy_dtype") and dtype.kind in "biuf":
        return {"type": "nullable", "values": out.add(index.to_numpy(dtype=dtype.numpy_dtype))}
    if index.inferred_type == "string" and not index.hasnans:
        holder = "object"
        if isinstance(dtype, pd.StringDtype):
            holder = f"string[{dtype.storage}]" if dtype.na_value is pd.NA else "str"
        return {"type": "text", "holder": holder} | _write_texts(out, index.tolist())
    texts = [json.dumps(write_scalar(value)) for value in index.tolist()]
    return {"type": "mixed"} | _write_texts(out, texts)


def _read_values(source: ArchiveReader, entry: Entry) -> pd.Index:
    match entry["type"]:
        case "range":
            return _range(source, entry["start"], entry["stop"], entry["step"])
        case "categorical":
            dtype = pd.CategoricalDtype(read_column(source, entry["categories"]), entry["ordered"])
            codes = _vector(source, entry["codes"], "i")
            return pd.Index(pd.Categorical.from_codes(codes, dtype=dtype))
        case "zoned":
            utc = pd.DatetimeIndex(_vector(source, entry["values"], "M")).tz_localize("UTC")
            return utc.tz_convert(read_zone(entry["zone"]))
        case "period":
            ordinals = _vector(source, entry["values"], "i")
            return pd.PeriodIndex.from_ordinals(ordinals, freq=entry["frequency"])
        case "interval":
            left, right = (read_column(source, entry[side]) for side in ("left", "right"))
            return pd.IntervalIndex.from_arrays(left, right, entry["closed"])
        case "arrow":
            return _read_arrow(source, entry)
        case "array":
            return pd.Index(_vector(source, entry["values"], "biufmM"))
        case "nullable":
            return pd.Index(pd.array(_vector(source, entry["values"], "biuf")))
        case "text":
            return pd.Index(_read_texts(source, entry), dtype=_text_dtype(entry["holder"]))
        case "mixed":
            values = [read_scalar(json.loads(text)) for text in _read_texts(source, entry)]
            return pd.Index(np.fromiter(values, object), dtype=object, tupleize_cols=False)
    raise Damaged(f"it has labels of the unknown type {entry['type']!r}")


def _range(source: ArchiveReader, start: int, stop: int, step: int) -> pd.RangeIndex:
    # A few digits in the manifest can stand for any number of labels.
    source.spend(8 * max(-((start - stop) // step), 0))
    return pd.RangeIndex.from_range(range(start, stop, step))


def _vector(source: ArchiveReader, name: str, kinds: str) -> Array:
    values = source.array(name)
    if values.ndim != 1 or values.dtype.kind not in kinds:
        raise Damaged(f"the labels in {name!r} have the wrong type or shape")
    # Each column is a copy of its arrays, however many share them.
    source.spend(values.nbytes)
    return values


def _write_texts(out: ArchiveWriter, texts: list[str]) -> Entry:
    joined = "".join(texts).encode(errors="surrogatepass")
    return {
        "utf8": out.add(np.frombuffer(joined, np.uint8)),
        "lengths": out.add(np.fromiter(map(len, texts), np.int64, len(texts))),
    }


def _read_texts(source: ArchiveReader, entry: Entry) -> list[str]:
    joined = _vector(source, entry["utf8"], "u").tobytes().decode(errors="surrogatepass")
    lengths = _vector(source, entry["lengths"], "i")
    if lengths.min(initial=0) < 0 or lengths.sum() != len(joined):
        raise Damaged("the lengths of its labels do not add up to their text")
    return [joined[a:b] for a, b in pairwise([0, *np.cumsum(lengths).tolist()])]


def _text_dtype(holder: str) -> Any:
    """The type that held some text, or the nearest that this installation has."""
    if holder in ("string[python]", "string[pyarrow]"):
        return holder if find_spec("pyarrow") else "string[python]"
    return pd.Index([""]).dtype if holder == "str" else object


def _write_arrow(out: ArchiveWriter, index: pd.Index) -> Entry:
    import pyarrow as pa

    def describe(kind: Any) -> Any:
        if pa.types.is_dictionary(kind):
            return ["dictionary", str(kind.index_type), describe(kind.value_type), kind.ordered]
        if pa.types.is_timestamp(kind):
            return ["timestamp", kind.unit, kind.tz]
        if pa.types.is_decimal128(kind):
            return ["decimal128", kind.precision, kind.scale]
        return str(kind)

    plain = index.array.__arrow_array__().to_pandas()
    return {
        "type": "arrow",
        "arrow_type": describe(index.dtype.pyarrow_dtype),
        "values": write_column(out, pd.Index(plain.array, dtype=plain.dtype)),
    }


def _read_arrow(source: ArchiveReader, entry: Entry) -> pd.Index:
    plain = read_column(source, entry["values"])
    if not find_spec("pyarrow"):
        return plain
    import pyarrow as pa

    def build(kind: Any) -> Any:
        if isinstance(kind, str):
            return pa.type_for_alias(kind)
        if kind[0] == "dictionary":
            return pa.dictionary(build(kind[1]), build(kind[2]), kind[3])
        return {"timestamp": pa.timestamp, "decimal128": pa.decimal128}[kind[0]](*kind[1:])

    return pd.Index(pd.arrays.ArrowExtensionArray(pa.array(plain).cast(build(entry["arrow_type"]))))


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
