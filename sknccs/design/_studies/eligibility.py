"""The pool of each draw of controls: counting it, summing over it and drawing from it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sknccs._numerics.drawing import draw_from_pools
from sknccs._numerics.indexing import group_sum, positions_in
from sknccs._numerics.pools import Caliper, Pools
from sknccs._numerics.risk_sets import RiskSets, SetTimes
from sknccs._numerics.sequential_draws import draw_without_reuse
from sknccs._typing import Array, Bools, Floats, Ints

if TYPE_CHECKING:
    from sknccs.design._studies.matching import Matching, Roster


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
    centre : array of shape (n_draws, n_calipers)
        The values on which each draw's calipers are centred.
    causes : array of int
        The causes of the cases' events.
    case, case_draw : arrays of int
        The cases' rows, each of which is left out of that draw.
    """

    matching: Matching
    roster: Roster
    times: SetTimes
    centre: Floats
    causes: Ints
    case: Ints
    case_draw: Ints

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
        if matching.later_cases == "eligible":
            return at_risk
        barred = self.is_barred[roster.owner(np.arange(len(roster)))]
        return RiskSets(at_risk.first, at_risk.stop * ~barred, at_risk.n_sets)

    @cached_property
    def _calipers(self) -> list[Caliper]:
        return [
            Caliper.around(self.centre[:, j], width, self.roster.measures[:, j])
            for j, width in enumerate(self.matching.widths)
        ]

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
