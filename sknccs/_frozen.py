"""Immutable bundles of arrays, and the digest of their content."""

import dataclasses
import hashlib
from typing import Any

import numpy as np
import pandas as pd


class Frozen:
    """A base for frozen dataclasses that pickles their fields and leaves their caches behind."""

    def __getstate__(self) -> dict[str, Any]:
        bundle: Any = self
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(bundle)}


def digest(value: Any) -> bytes:
    """A fingerprint of arrays, tables and scalars, nested in tuples and `Frozen` bundles."""
    state = hashlib.sha256()
    _feed(state, value)
    return state.digest()


def _feed(state: Any, value: Any) -> None:
    if isinstance(value, Frozen):
        _feed(state, (type(value).__name__, *value.__getstate__().values()))
    elif isinstance(value, tuple):
        state.update(f"({len(value)}".encode())
        for item in value:
            _feed(state, item)
    elif isinstance(value, pd.DataFrame):
        _feed(state, tuple((str(name), pd.Index(column)) for name, column in value.items()))
    elif isinstance(value, pd.Index):
        _feed(state, pd.util.hash_pandas_object(value, index=False).to_numpy())
    elif isinstance(value, np.ndarray):
        state.update(f"{value.dtype.str}{value.shape}".encode())
        state.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8))
    else:
        state.update(f"{value!s};".encode())
