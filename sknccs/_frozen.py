"""Base class for frozen dataclasses of arrays, and a hash of their content."""

from __future__ import annotations

import dataclasses
import hashlib
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

_PORTABLE = {"b": "|b1", "i": "<i8", "u": "<u8", "f": "<f8"}


class Frozen:
    """Base class for frozen dataclasses: pickles hold the fields, and no cached property."""

    def __getstate__(self) -> dict[str, Any]:
        bundle: Any = self
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(bundle)}


def digest(value: Any) -> bytes:
    """A fingerprint of arrays, tables and scalars, nested in tuples and `Frozen` dataclasses.

    It depends only on the values, not on the platform, the version of pandas or the container.
    The number 7 and the text "7" differ. Fields declared with ``compare=False`` change no result,
    and are left out. So is a field with ``metadata={"optional": True}`` while it is None, so that
    adding one changes no stored digest.
    """
    state = hashlib.sha256()
    _feed(state, value)
    return state.digest()


def _feed(state: Any, value: Any) -> None:
    if isinstance(value, Frozen):
        bundle: Any = value
        fields = [(f, getattr(bundle, f.name)) for f in dataclasses.fields(bundle) if f.compare]
        content = [v for f, v in fields if v is not None or not f.metadata.get("optional")]
        _feed(state, (type(value).__name__, *content))
    elif isinstance(value, tuple):
        state.update(f"({len(value)}".encode())
        for item in value:
            _feed(state, item)
    elif isinstance(value, pd.DataFrame):
        _feed(state, tuple((name, column) for name, column in value.items()))
    elif isinstance(value, pd.MultiIndex):
        _feed(state, tuple(value.get_level_values(i) for i in range(value.nlevels)))
    elif isinstance(value, pd.Index | pd.Series):
        _feed(state, _canonical(value))
    elif isinstance(value, np.ndarray):
        dtype = _PORTABLE[value.dtype.kind]
        state.update(f"{dtype}{value.shape}".encode())
        state.update(np.ascontiguousarray(value, dtype=dtype).reshape(-1).view(np.uint8))
    else:
        text = _spelled(value).encode(errors="surrogatepass")
        state.update(b"%d:%b" % (len(text), text))


def _canonical(column: pd.Index | pd.Series) -> Any:
    """A column's values as NumPy numbers or as text, whichever type held them."""
    values = column.rename(None)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.dtype.categories.dtype)
    if not isinstance(values.dtype, np.dtype | pd.DatetimeTZDtype):
        numeric = values.dtype.kind in "biuf" and hasattr(values.dtype, "numpy_dtype")
        values = values.to_numpy(dtype=values.dtype.numpy_dtype if numeric else object)
    index = pd.Index(values, dtype=values.dtype, tupleize_cols=False)
    is_text = index.inferred_type == "string" and not index.hasnans
    index = index if is_text else index.infer_objects()
    if index.dtype.kind in "mM":
        per_second = np.timedelta64(1, "s") // np.timedelta64(1, index.unit)
        seconds, rest = np.divmod(index.asi8, per_second)
        zoned = getattr(index, "tz", None) is not None
        return index.dtype.kind, zoned, seconds, rest * (10**9 // per_second)
    if index.dtype.kind in "biuf":
        numbers = index.to_numpy()
        fits = numbers.dtype.kind == "u" and numbers.max(initial=0) < 2**63
        return numbers.astype(np.int64) if fits else numbers
    texts = index.tolist() if is_text else [_spelled(item) for item in index.tolist()]
    return is_text, np.fromiter(map(len, texts), np.int64, len(texts)), "".join(texts)


def _spelled(value: Any) -> str:
    """A scalar or a tuple as text that names its kind, so that 7 and "7" differ."""
    if isinstance(value, tuple):
        return repr([_spelled(item) for item in value])
    if isinstance(value, str):
        return "text " + value
    if isinstance(value, bool | np.bool_):
        return f"flag {value}"
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Index([value])[0]
    if isinstance(value, Integral):
        return f"integer {int(value)}"
    if isinstance(value, float | np.floating):
        return f"float {float(value).hex()}"
    return f"{type(value).__name__} {value}"
