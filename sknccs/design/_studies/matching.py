"""The matching rule, and the pool of eligible controls that it gives each case."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sknccs._frozen import Frozen
from sknccs._numerics.indexing import run_starts
from sknccs._numerics.pools import Caliper, Pools
from sknccs._numerics.risk_sets import SetTimes
from sknccs._typing import Array, Floats, Ints
from sknccs.outcome._api import FollowUp


@dataclass(frozen=True, eq=False)
class Matching(Frozen):
    """How controls were matched to their case.

    Attributes
    ----------
    levels : DataFrame
        The exact-matching variables, with one row for each stratum.
    calipers : tuple
        The names of the caliper variables.
    widths : array of shape (n_calipers,)
    tied_cases : {"eligible", "exclude"}
    """

    levels: pd.DataFrame
    calipers: tuple[Any, ...]
    widths: Floats
    tied_cases: str

    def describe(self) -> str:
        """The rule in words."""
        terms = [str(name) for name in self.levels.columns]
        terms += [
            f"{name} ±{width:g}" for name, width in zip(self.calipers, self.widths, strict=True)
        ]
        return f"matched on {', '.join(terms)}" if terms else "matched on time alone"


@dataclass(frozen=True, eq=False)
class Roster(Frozen):
    """Each person's follow-up, matching stratum and values of the caliper variables."""

    follow_up: FollowUp
    stratum: Ints
    measures: Floats

    def __len__(self) -> int:
        return len(self.stratum)

    def take(self, people: Array) -> Roster:
        return Roster(self.follow_up.take(people), self.stratum[people], self.measures[people])


@dataclass(frozen=True, eq=False)
class CasePools(Frozen):
    """The cases' sets, in order of stratum and time, and each set's pool of eligible controls.

    `case` holds positions in `roster`, in order of `case_set`. Tied cases may share a set.
    """

    matching: Matching
    roster: Roster
    case: Ints
    case_set: Ints

    @classmethod
    def one_each(cls, matching: Matching, roster: Roster, case: Ints) -> CasePools:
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
    def pools(self) -> Pools:
        """The pools among all of `roster`."""
        return self.pools_in(self.roster, self.case, self.case_set)

    def pools_among(self, people: Ints) -> Pools:
        """The pools among some of `roster`."""
        position = np.full(len(self.roster), -1, dtype=np.int32)
        position[people] = np.arange(len(people))
        place = position[self.case].astype(np.intp)
        listed = place >= 0
        return self.pools_in(self.roster.take(people), place[listed], self.case_set[listed])

    def pools_in(self, roster: Roster, case: Ints, case_set: Ints) -> Pools:
        """The pools among another roster, in which `case` gives the positions of the cases."""
        follow_up, leaves_early = roster.follow_up, None
        if self.matching.tied_cases == "exclude":
            leaves_early = np.isin(follow_up.cause, self.roster.follow_up.cause[self.case])
        at_risk = self.times.risk_sets(
            roster.stratum, follow_up.entry, follow_up.time, leaves_early
        )
        calipers = [
            Caliper.around(self.roster.measures[self.first_case, j], width, roster.measures[:, j])
            for j, width in enumerate(self.matching.widths)
        ]
        return Pools(at_risk, self.times.stratum, calipers, case, case_set)
