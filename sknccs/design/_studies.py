"""The record of one sampling: matched sets, a subcohort, or sets with nothing behind them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sknccs._frozen import Frozen
from sknccs._numerics.indexing import run_starts
from sknccs._numerics.pools import Caliper, Pools
from sknccs._numerics.risk_sets import SetTimes
from sknccs._typing import Bools, Floats, Ints
from sknccs.design._case_selection import CaseSelection
from sknccs.design._draws import Draws
from sknccs.design._matching import Matching, Roster
from sknccs.outcome._follow_up import FollowUp

EVERYONE = slice(None)


def mask_of(people: Ints, n: int) -> Bools:
    mask = np.zeros(n, dtype=bool)
    mask[people] = True
    return mask


@dataclass(frozen=True, eq=False)
class CaseSets(Frozen):
    """The sets that the cases open, numbered in order of stratum and time.

    `case` holds positions in `roster`, in order of `case_set`. Tied cases may share a set.
    """

    matching: Matching
    roster: Roster
    case: Ints
    case_set: Ints

    @classmethod
    def one_each(cls, matching: Matching, roster: Roster, case: Ints) -> "CaseSets":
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
        """The pools in any roster, in which the sets' own cases stand at these positions."""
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


@dataclass(frozen=True, eq=False)
class NestedStudy(Frozen):
    """A nested case-control sample.

    Attributes
    ----------
    sets : CaseSets
        Its roster is the cohort, or only the sampled people.
    n_eligible, n_drawn : arrays of shape (n_sets,)
        Counted in the cohort.
    n_short : int
        The number of sets that had fewer eligible controls than were wanted.
    selection : CaseSelection
    control : array of int
        Positions in the roster.
    control_set : array of int or None
        The set of each entry of `control`, if that is known.
    set_labels : Index or None
        None when `control_set` is.
    knows_cases_as_controls : bool
        Whether `control` also lists the cases who were drawn as controls.
    register : Roster or None
        The cohort, when the roster is a sample that cannot be linked to it.
    """

    sets: CaseSets
    n_eligible: Ints
    n_drawn: Ints
    n_short: int
    selection: CaseSelection
    control: Ints
    control_set: Ints | None
    set_labels: pd.Index | None
    knows_cases_as_controls: bool = True
    register: Roster | None = None

    @property
    def case(self) -> Ints:
        return self.sets.case

    @property
    def follow_up(self) -> FollowUp:
        return self.sets.roster.follow_up

    @property
    def stratum(self) -> Ints:
        return self.sets.roster.stratum

    @property
    def levels(self) -> pd.DataFrame:
        return self.sets.matching.levels

    @cached_property
    def _control_probability(self) -> Floats:
        return Draws(self.sets.pools, self.n_eligible, self.n_drawn).probability()

    def control_probability(self, controls_only: bool) -> Floats:
        """The chance that each person of the roster had of ever being a control."""
        return self._control_probability

    def control_draws(self, people: Ints, controls_only: bool) -> Draws:
        return Draws(self.sets.pools_among(people), self.n_eligible, self.n_drawn)

    def describe(self) -> str:
        low, high = int(self.n_drawn.min()), int(self.n_drawn.max())
        controls = f"{high}" if low == high else f"{low} to {high}"
        return (
            f"{len(self.case):,} cases with {controls} control{'s' * (high != 1)} in a set, "
            + self.sets.matching.describe()
        )


@dataclass(frozen=True, eq=False)
class SubcohortStudy(Frozen):
    """A case-cohort sample: `control` is the subcohort, cases in it included.

    `stratum_size` is counted in the cohort; the other arrays are over the cohort or the sample.
    """

    follow_up: FollowUp
    stratum: Ints
    levels: pd.DataFrame
    stratum_size: Ints
    case: Ints
    control: Ints

    knows_cases_as_controls = True

    @cached_property
    def selection(self) -> CaseSelection:
        n_cases = np.array([float(len(self.case))])
        return CaseSelection(mask_of(self.case, len(self.stratum)) - 1, n_cases, n_cases)

    def count(self, people: Ints) -> Ints:
        return np.bincount(self.stratum[people], minlength=len(self.stratum_size))

    def _sizes(self, controls_only: bool) -> tuple[Ints, Ints]:
        if controls_only:
            return self.stratum_size, self.count(self.control)
        # Cases are in whatever the draw, so the subcohort stands for the non-cases alone.
        non_cases = self.control[self.selection.group[self.control] < 0]
        return self.stratum_size - self.count(self.case), self.count(non_cases)

    def control_probability(self, controls_only: bool) -> Floats:
        """The sampling fraction of each person's stratum."""
        n_eligible, n_drawn = self._sizes(controls_only)
        return (n_drawn / np.maximum(n_eligible, 1))[self.stratum]

    def control_draws(self, people: Ints, controls_only: bool) -> Draws:
        return Draws.from_groups(self.stratum[people], *self._sizes(controls_only))

    def describe(self) -> str:
        strata = ", ".join(map(str, self.levels.columns))
        return f"{len(self.case):,} cases and a subcohort of {len(self.control):,}" + (
            f", stratified on {strata}" if strata else ""
        )


@dataclass(frozen=True, eq=False)
class BareSets(Frozen):
    """Matched sets with no cohort and no follow-up."""

    case: Ints
    case_set: Ints
    control: Ints
    control_set: Ints
    set_labels: pd.Index

    knows_cases_as_controls = True

    def describe(self) -> str:
        return f"{len(self.case):,} cases in {len(self.set_labels):,} sets, without follow-up"


Study = NestedStudy | SubcohortStudy | BareSets
