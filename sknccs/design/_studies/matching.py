"""The rule that says who can be a control, and the pools that it gives for the cases' sets."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sknccs._frozen import Frozen
from sknccs._numerics.drawing import draw_from_groups, draw_from_pools, draw_without_reuse
from sknccs._numerics.indexing import (
    expand_ranges,
    group_sum,
    mask_of,
    order_by,
    positions_in,
    run_starts,
)
from sknccs._numerics.pools import Caliper, Pools
from sknccs._numerics.risk_sets import RiskSets, SetTimes
from sknccs._typing import Array, Bools, Floats, Ints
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

    `known_until` is for a study that was extended from newer registers. It has a column for each
    earlier register, with the time up to which that one had followed the row's person. A set's pool
    holds only people whose being at risk at its time was first shown by the same register as its
    case's. The earlier sets could not have been drawn from anyone else.
    """

    follow_up: FollowUp
    stratum: Ints
    measures: Floats
    person: Ints | None = None
    known_until: Floats | None = field(default=None, metadata={"optional": True})

    @classmethod
    def unmatched(cls, rows: FollowUp, person: Ints | None) -> Roster:
        """These rows in one stratum, with no calipers."""
        return cls(rows, np.zeros(len(rows), dtype=np.intp), np.empty((len(rows), 0)), person)

    def __len__(self) -> int:
        return len(self.stratum)

    def take(self, rows: Array, person: Ints | None = None) -> Roster:
        known = None if self.known_until is None else self.known_until[rows]
        follow_up = self.follow_up.take(rows)
        return Roster(follow_up, self.stratum[rows], self.measures[rows], person, known)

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
        return replace(rows, follow_up=cut), position[begun]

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
        cases = self.roster.take(self.first_case)
        known = () if cases.known_until is None else (cases.known_until,)
        return Eligibility(
            self.matching,
            self.roster,
            self.times,
            np.hstack([cases.measures, *known]),
            np.unique(self.roster.follow_up.cause[self.case]),
            self.case,
            self.case_set,
        )

    @property
    def pools(self) -> Pools:
        """The pools among the rows of `roster`, before any control is drawn."""
        return self.eligibility.of_rows


@dataclass(frozen=True)
class PoolsOfPeople:
    """Pools of rows as pools of the rows' owners, each of whom has at most one row in a pool."""

    rows: Pools
    person: Ints
    n_people: int

    def sum(self, values: Array | None = None) -> Floats:
        return self.rows.sum(None if values is None else values.take(self.person, axis=0))

    def accumulate(self, values: Array) -> Floats:
        return group_sum(self.person, self.rows.accumulate(values), self.n_people)


@dataclass(frozen=True, eq=False)
class Eligibility:
    """A matching rule applied to a roster: which rows are in the pool of which draw.

    A matched set is one draw; a counter-matched set is one draw for each level.

    Attributes
    ----------
    matching : Matching
    roster : Roster
    times : SetTimes
        The stratum and time of each draw. Draws with the same time are made in this order.
    centre : array of shape (n_draws, n_calipers + n_earlier_registers)
        The values on which each draw's calipers are centred, and then its case's `known_until`.
    causes : array of int
        The causes of the cases' events.
    case, case_draw : arrays of int
        The cases' rows, each of which is left out of that draw.
    unavailable : array of bool or None
        The people who are in no pool, whatever the rule says.
    """

    matching: Matching
    roster: Roster
    times: SetTimes
    centre: Floats
    causes: Ints
    case: Ints
    case_draw: Ints
    unavailable: Bools | None = None

    @cached_property
    def is_barred(self) -> Bools:
        """For each person, whether `later_cases` keeps them out of every pool."""
        cause = self.roster.by_person.follow_up.cause
        if self.matching.later_cases == "exclude":
            return np.isin(cause, self.causes)
        return np.zeros(len(cause), dtype=bool)

    @cached_property
    def _at_risk(self) -> RiskSets:
        roster, matching = self.roster, self.matching
        rows, entry, leaves_early = roster.follow_up, roster.follow_up.entry, None
        if matching.tied_cases == "exclude":
            leaves_early = np.isin(rows.cause, self.causes)
        if matching.entry_ties == "include":
            entry = np.where(roster.continues, entry, np.nextafter(entry, -np.inf))
        at_risk = self.times.risk_sets(roster.stratum, entry, rows.time, leaves_early)
        if matching.later_cases == "eligible" and self.unavailable is None:
            return at_risk
        barred = self.is_barred if self.unavailable is None else self.is_barred | self.unavailable
        barred = barred[roster.owner(np.arange(len(roster)))]
        return RiskSets(at_risk.first, at_risk.stop * ~barred, at_risk.n_sets)

    @cached_property
    def _calipers(self) -> list[Caliper]:
        roster, n = self.roster, len(self.matching.widths)
        calipers = [
            Caliper.around(self.centre[:, j], width, roster.measures[:, j])
            for j, width in enumerate(self.matching.widths)
        ]
        for j, known in enumerate(() if roster.known_until is None else roster.known_until.T):
            calipers.append(Caliper.on_same_side(self.times.time, self.centre[:, n + j], known))
        return calipers

    def _pools(self, at_risk: RiskSets) -> Pools:
        return Pools(at_risk, self.times.stratum, self._calipers, self.case, self.case_draw)

    @cached_property
    def of_rows(self) -> Pools:
        """The pools among the roster's rows, before any control is drawn."""
        return self._pools(self._at_risk)

    @property
    def of_people(self) -> Pools | PoolsOfPeople:
        """The same pools among the roster's people."""
        if self.roster.person is None:
            return self.of_rows
        return PoolsOfPeople(self.of_rows, self.roster.person, len(self.roster.by_person))

    def among(self, people: Ints) -> Eligibility:
        """The same draws among some of the roster's people, who are numbered in this order."""
        roster, rows, person = self.roster, people, None
        if roster.person is not None:
            number = positions_in(people, len(roster.by_person))[roster.person]
            rows = np.flatnonzero(number >= 0)
            person = number[rows].astype(np.intp)
        case = positions_in(rows, len(roster))[self.case].astype(np.intp)
        among = replace(
            self,
            roster=roster.take(rows, person),
            case=case[case >= 0],
            case_draw=self.case_draw[case >= 0],
        )
        if (known := vars(self).get("_at_risk")) is not None:  # saves searching the times again
            vars(among)["_at_risk"] = RiskSets(known.first[rows], known.stop[rows], known.n_sets)
        return among

    def in_register(self, register: Roster) -> Eligibility:
        """The same draws in an unlinked register, where the cases cannot be told from others."""
        return replace(self, roster=register, case=self.case[:0], case_draw=self.case_draw[:0])

    @cached_property
    def n_in_pool(self) -> Ints:
        """The size of each pool before any control is drawn."""
        return np.rint(self.of_rows.sum()).astype(np.intp)

    def n_eligible(self, control_row: Ints, control_draw: Ints) -> Ints:
        """The size of each pool when its turn came, given the controls and their draws."""
        if self.matching.reuse_controls:
            return self.n_in_pool
        roster, at_risk = self.roster, self._at_risk
        stop = at_risk.stop.copy()
        if roster.person is not None:
            drawn_until = np.full(len(roster.by_person), np.inf)
            drawn_until[roster.person[control_row]] = roster.follow_up.time[control_row]
            stop[roster.follow_up.time > drawn_until[roster.person]] = 0
        stop[control_row] = np.minimum(stop[control_row], control_draw + 1)
        remaining = self._pools(RiskSets(at_risk.first, stop, at_risk.n_sets))
        return np.rint(remaining.sum()).astype(np.intp)

    def draw(self, wanted: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """The rows of the controls and their draws, in order of draw. A small pool gives all."""
        if self.matching.reuse_controls:
            n_drawn = np.minimum(wanted, self.n_in_pool)
            return draw_from_pools(self.of_rows, self.n_in_pool, n_drawn, rng)
        own_row = np.full(len(self.times), -1)
        own_row[self.case_draw] = self.case
        person = self.roster.owner(np.arange(len(self.roster)))
        return draw_without_reuse(
            self._at_risk, self.times, self._calipers, person, own_row, wanted, rng
        )

    def top_up(
        self,
        wanted: Ints,
        kept_row: Ints,
        kept_draw: Ints,
        unavailable: Bools,
        rng: np.random.Generator,
    ) -> tuple[Ints, Ints]:
        """As `draw`, when some controls are there already and some people cannot be drawn."""
        n_kept = np.bincount(kept_draw, minlength=len(wanted))
        needed = np.maximum(wanted - n_kept, 0)
        if self.matching.reuse_controls:
            # The kept controls may come up again, so as many spare ones are drawn.
            spare = n_kept * (needed > 0)
        else:
            spare = np.zeros_like(needed)
            unavailable = unavailable | mask_of(self.roster.owner(kept_row), len(unavailable))
        row, draw = replace(self, unavailable=unavailable).draw(needed + spare, rng)
        n = len(self.roster)
        fresh = np.flatnonzero(~np.isin(draw * n + row, kept_draw * n + kept_row))
        fresh = fresh[draw_from_groups(draw[fresh], needed, rng)]
        row, draw = np.r_[kept_row, row[fresh]], np.r_[kept_draw, draw[fresh]]
        order = order_by(draw, len(wanted))
        return row[order], draw[order]


@dataclass(frozen=True, eq=False)
class KeptControls:
    """What a draw must respect: controls who stay in their sets, and people who cannot be drawn.

    `row` holds the kept controls' rows of the roster, `control_set` their sets, `unavailable` a
    flag for each person, and `set_labels` a label for every set, old or new.
    """

    row: Ints
    control_set: Ints
    unavailable: Bools
    set_labels: pd.Index
