"""What a plain `y` remembers of the columns that it was made from.

It is kept in the metadata of the array's dtype, which NumPy preserves through indexing and copying,
and leaves out of comparisons. So `y` stays an ordinary scikit-survival outcome. Every slice shares
that record, so a pickle of it leaves out the people's labels and times.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sknccs._typing import Array, Bools, Floats
from sknccs.outcome._follow_up import FollowUp

_KEY = "sknccs"
_PROBES = 16


class Provenance(NamedTuple):
    """The rows of a `y` as `make_outcome` returned them, before any slicing or editing.

    Attributes
    ----------
    time, event : array of shape (n,) or None
        None after pickling.
    labels : Index or None
        The index of the columns, if they were pandas Series. None after pickling.
    event_name : str or None
        The name of the column of events.
    unit : str or None
    is_age : bool
    fingerprint : tuple or None
        After pickling, `fingerprint_of` the labels and rows.
    time_limit : float
        After pickling, the power of 2 just above the times.
    """

    time: Floats | None
    event: Bools | None
    labels: pd.Index | None
    event_name: str | None
    unit: str | None
    is_age: bool
    fingerprint: tuple[int, ...] | None = None
    time_limit: float = np.inf

    @classmethod
    def of(cls, y: Array) -> Provenance | None:
        notes = read_note(y, "made_from")
        return None if notes is None else cls(*notes)

    def attach(self, y: Array) -> Array:
        return with_note(y, "made_from", self)

    def __reduce__(self) -> tuple[Any, ...]:
        kept = self._replace(time=None, event=None, labels=None)
        if self.time is not None and self.event is not None:
            kept = kept._replace(time_limit=2.0 ** math.frexp(self.time.max(initial=0))[1])
            if self.labels is not None:
                kept = kept._replace(fingerprint=fingerprint_of(self.labels, self.time, self.event))
        # A plain tuple, so that a pickled `y` opens where this package is not installed.
        return tuple, (list(kept),)

    @property
    def label_name(self) -> Any:
        return None if self.labels is None else self.labels.name

    def is_unchanged(self, rows: FollowUp) -> bool:
        """Whether these are known to be the original rows, in their order."""
        if self.time is None or self.event is None:
            return False
        return np.array_equal(rows.time, self.time) and np.array_equal(rows.event, self.event)

    def is_in_order(self, event_times: Floats) -> bool:
        """Whether these times of events are a selection of the original ones, in their order."""
        assert self.time is not None
        original = iter(self.time[self.event].tolist())
        probes = event_times[: _PROBES * 10].tolist()
        # Each `in` consumes the iterator up to its match. With few distinct times, any order fits.
        return len(set(probes)) >= _PROBES and all(time in original for time in probes)

    def has_scale_of(self, time: Floats, event: Bools) -> bool:
        """Whether these times are still on the original scale, and not divided or shifted since."""
        if self.time is None:
            # The closest units, days and weeks, differ by a factor of 7.
            return bool(self.time_limit / 7 < time.max() < self.time_limit)
        if np.array_equal(time, self.time):
            return True
        probes = time[event] if event.any() else time
        probes = probes[:: -(-len(probes) // _PROBES)]
        return 2 * sum(bool((self.time == probe).any()) for probe in probes) > len(probes)


def fingerprint_of(labels: pd.Index, time: Floats, event: Bools) -> tuple[int, ...]:
    """Four sums of hashes: of the labels, of the rows, of the rows' order, and of the pairs."""
    of_label = pd.util.hash_pandas_object(labels, categorize=False).to_numpy()
    of_row = pd.util.hash_array(time) + event
    order = np.arange(len(time), dtype=np.uint64)
    return tuple(int(h.sum()) for h in (of_label, of_row, of_row * order, of_row * of_label))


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
