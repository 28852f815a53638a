"""What a plain `y` remembers of the columns that it was made from.

It is kept in the metadata of the array's dtype, which NumPy preserves through indexing, copying
and pickling, and leaves out of comparisons. So `y` stays an ordinary scikit-survival outcome.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sknccs._typing import Array, Bools, Floats

_KEY = "sknccs"
_PROBES = 16


class Provenance(NamedTuple):
    """The rows of a `y` as `make_outcome` returned them, before any slicing or editing.

    Attributes
    ----------
    time, event : array of shape (n,)
    labels : Index or None
        The index of the columns, if they were pandas Series.
    event_name : str or None
        The name of the column of events.
    unit : str or None
    is_age : bool
    """

    time: Floats
    event: Bools
    labels: pd.Index | None
    event_name: str | None
    unit: str | None
    is_age: bool

    @classmethod
    def of(cls, y: Array) -> Provenance | None:
        notes = read_note(y, "made_from")
        return None if notes is None else cls(*notes)

    def attach(self, y: Array) -> Array:
        # A plain tuple, so that a pickled `y` opens where this package is not installed.
        return with_note(y, "made_from", tuple(self))

    def is_in_order(self, event_times: Floats) -> bool:
        """Whether these times of events are a selection of the original ones, in their order."""
        original = iter(self.time[self.event].tolist())
        probes = event_times[: _PROBES * 10].tolist()
        # Each `in` consumes the iterator up to its match. With few distinct times, any order fits.
        return len(set(probes)) >= _PROBES and all(time in original for time in probes)

    def has_scale_of(self, time: Floats, event: Bools) -> bool:
        """Whether these times are still on the original scale, and not divided or shifted since."""
        if np.array_equal(time, self.time):
            return True
        probes = time[event] if event.any() else time
        probes = probes[:: -(-len(probes) // _PROBES)]
        return 2 * sum(bool((self.time == probe).any()) for probe in probes) > len(probes)


def with_provenance_of(original: Array, y: Array) -> Array:
    """A fresh `y` for the same rows as `original`, remembering what that does."""
    made = Provenance.of(original)
    return y if made is None else made.attach(y)


def with_note(y: Array, name: str, value: Any) -> Array:
    """`y`, which the caller must own, with a value stored in the metadata of its dtype."""
    fields = [(field, y.dtype[field]) for field in y.dtype.names or ()]
    return y.view(np.dtype(fields, metadata={_KEY: {name: value}}))


def read_note(y: Array, name: str) -> Any:
    """The value that `with_note` stored under this name, or None."""
    metadata = y.dtype.metadata
    return metadata[_KEY].get(name) if metadata and _KEY in metadata else None
