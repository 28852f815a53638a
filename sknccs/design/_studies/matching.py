"""The rule that says who can be a control, the people it applies to, and the cases' sets."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sknccs._frozen import Frozen
from sknccs._numerics.indexing import expand_ranges, mask_of, run_starts
from sknccs._numerics.pools import Pools
from sknccs._numerics.risk_sets import SetTimes
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs.design._studies.eligibility import Eligibility
from sknccs.outcome._api import FollowUp


@dataclass(frozen=True, eq=False)
class Matching(Frozen):
    """Who is eligible as a control for a case.

    Attributes
    ----------
    levels : DataFrame
        The exact-matching variables, with one row for each stratum.
    calipers : tuple
        The names of the caliper variables.
    widths : array of shape (n_calipers,)
    tied_cases : {"eligible", "exclude"}
    entry_ties : {"exclude", "include"}
        Whether someone who enters at a case's very time is eligible.
    later_cases : {"eligible", "exclude"}
        With "exclude", nobody with an event of the cases' causes is eligible at any time.
    reuse_controls : bool
        Whether someone who was drawn as a control stays eligible for later sets.
    """

    levels: pd.DataFrame
    calipers: tuple[Any, ...]
    widths: Floats
    tied_cases: str
    entry_ties: str = "exclude"
    later_cases: str = "eligible"
    reuse_controls: bool = True

    @property
    def _departures(self) -> list[str]:
        notes = {
            "never reused": not self.reuse_controls,
            "never cases": self.later_cases == "exclude",
            "eligible on entry": self.entry_ties == "include",
        }
        return [note for note, holds in notes.items() if holds]

    @property
    def pool_is_risk_set(self) -> bool:
        """Whether, but for tied cases, a case's pool is everyone else at risk in its stratum."""
        return not self.calipers and not self._departures

    def describe(self) -> str:
        """The rule in words."""
        terms = [str(name) for name in self.levels.columns]
        terms += [
            f"{name} ±{width:g}" for name, width in zip(self.calipers, self.widths, strict=True)
        ]
        matched = f"matched on {', '.join(terms)}" if terms else "matched on time alone"
        return ", ".join([*self._departures, matched])


@dataclass(frozen=True, eq=False)
class Roster(Frozen):
    """Rows of follow-up, each with its matching stratum and values of the caliper variables.

    With no `person`, row i is person i's. Otherwise `person` numbers the rows' owners from 0. One
    person's rows do not overlap, and only the last can end in an event.
    """

    follow_up: FollowUp
    stratum: Ints
    measures: Floats
    person: Ints | None = None

    @classmethod
    def unmatched(cls, rows: FollowUp, person: Ints | None) -> Roster:
        """These rows in one stratum, with no calipers."""
        return cls(rows, np.zeros(len(rows), dtype=np.intp), np.empty((len(rows), 0)), person)

    def __len__(self) -> int:
        return len(self.stratum)

    def take(self, rows: Array, person: Ints | None = None) -> Roster:
        return Roster(self.follow_up.take(rows), self.stratum[rows], self.measures[rows], person)

    def owner(self, rows: Ints) -> Ints:
        """The person of each of these rows."""
        return rows if self.person is None else self.person[rows]

    @cached_property
    def order(self) -> Ints:
        """The rows in order of person and time."""
        assert self.person is not None
        return np.lexsort((self.follow_up.entry, self.follow_up.time, self.person))

    @cached_property
    def _last_place(self) -> Ints:
        """The position in `order` of each person's last row."""
        assert self.person is not None
        return np.cumsum(np.bincount(self.person)) - 1

    def last_row(self, people: Ints) -> Ints:
        return people if self.person is None else self.order[self._last_place[people]]

    def row_at(self, people: Ints, time: Floats) -> Ints:
        """Each person's first row that ends at or after `time`; their last, if there is none."""
        if self.person is None:
            return people
        exits = SetTimes(self.person[self.order], self.follow_up.time[self.order])
        place = exits.count_through(people, np.nextafter(time, -np.inf))
        return self.order[np.minimum(place, self._last_place[people])]

    def before(self, people: Ints, time: Floats) -> tuple[Roster, Ints]:
        """Each of these people's rows, censored just before their `time`.

        Also returns each row's position in `people`.
        """
        position, row = np.arange(len(people)), people
        if self.person is not None:
            ends = np.r_[0, self._last_place + 1]
            position, place = expand_ranges(ends[people], ends[people + 1])
            row = self.order[place]
        end = np.nextafter(time[position], -np.inf)
        begun = self.follow_up.entry[row] < end
        rows = self.take(row[begun])
        own = rows.follow_up
        cut = own.with_rows(own.entry, np.minimum(own.time, end[begun]), np.zeros_like(own.cause))
        return Roster(cut, rows.stratum, rows.measures), position[begun]

    @property
    def neighbours(self) -> tuple[Ints, Ints]:
        """Each row that is not its person's last, and the row that comes next."""
        if self.person is None:
            return np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp)
        before, after = self.order[:-1], self.order[1:]
        same = self.person[before] == self.person[after]
        return before[same], after[same]

    def overlapping(self) -> Ints:
        """The rows that begin before their person's previous row has ended."""
        before, after = self.neighbours
        return after[self.follow_up.entry[after] < self.follow_up.time[before]]

    @cached_property
    def continues(self) -> Bools:
        """Whether each row begins where an earlier row of its person ends."""
        (before, after), rows = self.neighbours, self.follow_up
        return mask_of(after[rows.time[before] == rows.entry[after]], len(self))

    @cached_property
    def by_person(self) -> Roster:
        """One row for each person: from first entry to last exit, with the last row's values."""
        if self.person is None:
            return self
        first = self.order[np.r_[0, self._last_place[:-1] + 1]]
        last, rows = self.order[self._last_place], self.follow_up
        whole = rows.with_rows(rows.entry[first], rows.time[last], rows.cause[last])
        return Roster(whole, self.stratum[last], self.measures[last])

    @property
    def varies(self) -> bool:
        """Whether anyone's values change from row to row, or their follow-up has a gap."""
        if self.person is None:
            return False
        people = self.by_person
        return bool(
            (people.stratum[self.person] != self.stratum).any()
            or (people.measures[self.person] != self.measures).any()
            or np.count_nonzero(~self.continues) > len(people)
        )


@dataclass(frozen=True, eq=False)
class CasePools(Frozen):
    """The cases' sets, in order of stratum and time, and each set's pool of eligible controls.

    `case` holds the cases' last rows in `roster`, in order of `case_set`. Tied cases may share a
    set.
    """

    matching: Matching
    roster: Roster
    case: Ints
    case_set: Ints

    @classmethod
    def one_each(cls, matching: Matching, roster: Roster, people: Ints) -> CasePools:
        """A set for each of these people."""
        case = roster.last_row(people)
        order = np.lexsort((roster.follow_up.time[case], roster.stratum[case]))
        return cls(matching, roster, case[order], np.arange(len(case)))

    def __len__(self) -> int:
        return int(self.case_set[-1]) + 1

    @cached_property
    def first_case(self) -> Ints:
        return self.case[run_starts(self.case_set)]

    @cached_property
    def n_cases(self) -> Ints:
        return np.bincount(self.case_set)

    @cached_property
    def times(self) -> SetTimes:
        first = self.first_case
        return SetTimes(self.roster.stratum[first], self.roster.follow_up.time[first])

    @cached_property
    def eligibility(self) -> Eligibility:
        """The pools when each set is one draw."""
        return Eligibility(
            self.matching,
            self.roster,
            self.times,
            self.roster.measures[self.first_case],
            np.unique(self.roster.follow_up.cause[self.case]),
            self.case,
            self.case_set,
        )

    @property
    def pools(self) -> Pools:
        """The pools among the rows of `roster`, before any control is drawn."""
        return self.eligibility.of_rows
