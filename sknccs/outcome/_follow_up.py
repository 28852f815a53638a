"""Follow-up as plain arrays: its checks, and the joining of a person's consecutive rows."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sknccs._frozen import Frozen
from sknccs._numerics.kaplan_meier import KaplanMeier
from sknccs._numerics.ties import snap_ties
from sknccs._tables import SourceTable, examples
from sknccs._typing import Array, Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class FollowUp(Frozen):
    """Rows at risk over ``(entry, time]``; `entry` is -inf for "from the start".

    `cause` is 0 for a censored row. `unit` ("years", "days", ... or None if unknown) and `is_age`
    (whether time counts from birth) only word reports, so a design's equality ignores them. It also
    ignores `source`, which describes the table that these very rows came with, and which a
    selection of rows does not keep.
    """

    entry: Floats
    time: Floats
    cause: Ints
    unit: str | None = field(default=None, compare=False)
    is_age: bool = field(default=False, compare=False)
    source: SourceTable | None = field(default=None, compare=False)

    @classmethod
    def checked(
        cls,
        entry: Floats | None,
        time: Floats,
        cause: Ints | Bools,
        unit: str | None = None,
        is_age: bool = False,
    ) -> FollowUp:
        """A copy in which times equal but for rounding are equal; refuses impossible rows."""
        if entry is None or not np.isfinite(entry).any():
            entry, time = np.full(len(time), -np.inf), snap_ties(np.array(time, dtype=float))
        else:
            entry, time = np.split(snap_ties(np.concatenate([entry, time])), 2)
            _refuse(time < entry, "exit before entry", "Correct `time` or `entry` there.")
            _refuse(
                (time == entry) & (cause > 0),
                "an event with exit equal to entry, so never at risk",
                "Leave them out if they were ill at entry; else move the exit later by a small "
                "amount, such as half a day.",
            )
        _refuse(
            (time < 0) & np.isinf(entry),
            "a negative `time`, an exit before entry",
            "Correct them, or give `entry` if the time scale starts below 0.",
        )
        return cls(entry, time, np.array(cause, dtype=np.intp), unit, is_age)

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Array) -> FollowUp:
        return self.with_rows(self.entry[rows], self.time[rows], self.cause[rows])

    def with_rows(self, entry: Floats, time: Floats, cause: Ints) -> FollowUp:
        """Other rows on the same time scale."""
        return FollowUp(entry, time, cause, self.unit, self.is_age)

    @cached_property
    def event(self) -> Bools:
        return self.cause > 0

    @property
    def start(self) -> Floats:
        """Where a horizon counts from: the entry, or 0."""
        return np.where(np.isinf(self.entry), 0.0, self.entry)

    @property
    def duration(self) -> Floats:
        """The time from entry to exit."""
        if np.isinf(self.entry).all():
            return self.time
        start = self.start
        return snap_ties(self.time - start) if start.any() else self.time

    @classmethod
    def concatenate(cls, first: FollowUp, second: FollowUp) -> FollowUp:
        """The rows of both, with times that are equal but for rounding made equal."""
        if first.unit and second.unit and first.unit != second.unit:
            raise ValueError(
                f"One outcome counts time in {first.unit} and the other in {second.unit}. Give "
                "`make_outcome` the same `unit` for both."
            )
        return cls.checked(
            np.r_[first.entry, second.entry],
            np.r_[first.time, second.time],
            np.r_[first.cause, second.cause],
            first.unit or second.unit,
            first.is_age or second.is_age,
        )

    def censoring(self, since_entry: bool) -> KaplanMeier:
        """The table for G, on a clock that starts at each row's entry or on the time scale."""
        return self._censoring_since_entry if since_entry else self._censoring_on_time_scale

    @cached_property
    def _censoring_since_entry(self) -> KaplanMeier:
        return KaplanMeier.of_censoring(self.duration, self.event)

    @cached_property
    def _censoring_on_time_scale(self) -> KaplanMeier:
        return KaplanMeier.of_censoring(self.time, self.event, self.entry)

    def agrees_with(self, other: FollowUp) -> Bools:
        """Row by row, whether the two are the same but for rounding."""
        scale = 1e-9 * np.abs(self.time).max(initial=0)
        same_times = np.maximum(abs(self.time - other.time), abs(self.start - other.start)) <= scale
        return same_times & (self.cause == other.cause)


@dataclass(frozen=True, eq=False)
class Units:
    """Runs of consecutive rows, each joined into one stretch of follow-up.

    A person with time-varying covariates is one unit; a pair of organs is two.

    Attributes
    ----------
    first : array of shape (n_units,)
        The first row of each unit.
    of_row : array of shape (n_rows,)
        The unit of each row.
    follow_up : FollowUp
        From the first row's entry to the last row's exit.
    """

    first: Ints
    of_row: Ints
    follow_up: FollowUp

    @classmethod
    def join(cls, rows: FollowUp, person: Ints | None) -> Units:
        """Join each row to the row of the same person that ends, censored, where it begins."""
        n = len(rows)
        if person is None or not (lasting := rows.entry < rows.time).any():
            return cls(np.arange(n), np.arange(n), rows)
        # Sorted by person and time, with exits before entries, the i-th censored exit at a
        # moment is continued by the i-th entry at it. So two organs split at once stay two.
        ends, begins = np.flatnonzero(lasting & ~rows.event), np.flatnonzero(lasting)
        row = np.r_[ends, begins]
        moment = np.r_[rows.time[ends], rows.entry[begins]]
        order = np.lexsort((moment, person[row]))
        row, moment, is_end = row[order], moment[order], order < len(ends)
        meeting = np.cumsum(np.r_[0, (np.diff(person[row]) != 0) | (moment[1:] != moment[:-1])])
        partner = np.arange(len(row)) - np.bincount(meeting, is_end).astype(np.intp)[meeting]
        linked = ~is_end & is_end[partner] & (meeting[partner] == meeting) & (partner >= 0)
        head, continued = np.arange(n), np.zeros(n, dtype=bool)
        head[row[linked]] = row[partner[linked]]
        continued[row[partner[linked]]] = True
        while not np.array_equal(head[head], head):
            head = head[head]
        first, of_row = np.unique(head, return_inverse=True)
        last = np.empty(len(first), dtype=np.intp)
        last[of_row[~continued]] = np.flatnonzero(~continued)
        joined = rows.with_rows(rows.entry[first], rows.time[last], rows.cause[last])
        return cls(first, of_row, joined)


def _refuse(bad: Bools, fault: str, way_out: str) -> None:
    if bad.any():
        rows = np.flatnonzero(bad)
        raise ValueError(
            f"{len(rows):,} of the rows have {fault} (at positions {examples(rows)}). {way_out}"
        )
