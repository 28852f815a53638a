"""Risk-set sampling: cases, each with controls drawn from those at risk."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sknccs._frozen import Frozen
from sknccs._numerics.risk_sets import SetTimes
from sknccs._typing import Array, Floats, Ints
from sknccs.design._studies.case_selection import CaseSelection
from sknccs.design._studies.draws import Draws
from sknccs.design._studies.matching import CasePools, Roster
from sknccs.design._studies.study import SetMembers, UnsupportedError
from sknccs.outcome._api import FollowUp


@dataclass(frozen=True, eq=False)
class NestedStudy(Frozen):
    """A nested case-control sample.

    Attributes
    ----------
    sets : CasePools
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

    sets: CasePools
    n_eligible: Ints
    n_drawn: Ints
    n_short: int
    selection: CaseSelection
    control: Ints
    control_set: Ints | None
    set_labels: pd.Index | None
    knows_cases_as_controls: bool = True
    register: Roster | None = None

    has_weights = True
    has_event_weight_choice = True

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

    @property
    def measures(self) -> Floats:
        return self.sets.roster.measures

    @property
    def cohort_size(self) -> int | None:
        return None if self.register is None else len(self.register)

    @cached_property
    def _control_probability(self) -> Floats:
        return Draws(self.sets.pools, self.n_eligible, self.n_drawn).probability()

    def control_probability(self, controls_only: bool) -> Floats:
        return self._control_probability

    def control_draws(self, people: Ints, controls_only: bool) -> Draws:
        return Draws(self.sets.pools_among(people), self.n_eligible, self.n_drawn)

    def register_probability(self) -> Floats:
        assert self.register is not None
        nobody = np.empty(0, dtype=np.intp)
        pools = self.sets.pools_in(self.register, nobody, nobody)
        return Draws(pools, self.n_eligible, self.n_drawn).probability()

    def draw_exponents(
        self, controls_only: bool, multiplier: Floats, rng: np.random.Generator
    ) -> Floats | None:
        """The mean multiplier of each set's controls (Zhou et al. 2022).

        A person drawn once contributes their own multiplier. A person drawn several times, as a
        case or as a control, contributes a fresh one to each set.
        """
        if self.control_set is None:
            return None
        drawn = self.control if controls_only else np.r_[self.case, self.control]
        times_drawn = np.bincount(drawn)[self.control]
        in_set = multiplier[self.control]
        in_set[times_drawn > 1] = rng.standard_exponential(np.count_nonzero(times_drawn > 1))
        return np.bincount(self.control_set, in_set, len(self.sets)) / np.maximum(self.n_drawn, 1)

    def set_members(self) -> SetMembers:
        if self.control_set is None or self.set_labels is None:
            raise UnsupportedError(
                "a design from `from_indicator` or `from_unlinked`, which knows only who was "
                "sampled",
                "Build it with `NCCDesign.from_sets`, or use `IPWCoxRegressor`.",
            )
        sets = self.sets
        columns: dict[str, Array] = {
            "time": sets.times.time,
            "n_at_risk": self.n_eligible + sets.n_cases,
        }
        return SetMembers(sets.case_set, self.control_set, self.set_labels, sets.matching, columns)

    def stratum_at_risk(self, pooled: bool, has_cohort: bool) -> Floats | None:
        sets, rows, pooled = self.sets, self.follow_up, pooled and len(self.levels) > 1
        pool_is_stratum = not pooled and not sets.matching.calipers
        if pool_is_stratum and sets.matching.tied_cases == "eligible":
            return (self.n_eligible + sets.n_cases).astype(float)
        steps, step = SetTimes.of_events(sets.times.stratum * (not pooled), sets.times.time)
        if has_cohort:
            return steps.risk_sets(self.stratum * (not pooled), rows.entry, rows.time).sum()[step]
        if not pool_is_stratum:
            return None
        tied = np.bincount(step[sets.case_set], 1 / self.selection.probability(sets.case))
        return (self.n_eligible + tied[step]).astype(float)

    def subcohort_frame_sizes(self) -> Ints:
        raise UnsupportedError(
            "a nested case-control design, which has no subcohort",
            "Use `IPWCoxRegressor` or `LangholzBorgan`.",
        )

    def counts(self) -> dict[str, int]:
        empty = int(np.count_nonzero(self.n_drawn == 0))
        return {"sets": len(self.n_drawn), "short_sets": self.n_short, "empty_sets": empty}

    def describe(self) -> str:
        low, high = int(self.n_drawn.min()), int(self.n_drawn.max())
        controls = f"{high}" if low == high else f"{low} to {high}"
        return (
            f"{len(self.case):,} cases with {controls} control{'s' * (high != 1)} in a set, "
            + self.sets.matching.describe()
        )
