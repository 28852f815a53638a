"""Case-cohort sampling: every case, and a random subcohort."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sknccs._frozen import Frozen
from sknccs._typing import Floats, Ints
from sknccs.design._studies.case_selection import CaseSelection
from sknccs.design._studies.draws import Draws
from sknccs.design._studies.study import SetMembers, UnsupportedError
from sknccs.outcome._api import FollowUp


@dataclass(frozen=True, eq=False)
class SubcohortStudy(Frozen):
    """A case-cohort sample: `control` is the subcohort, cases in it included.

    `stratum_size` is counted in the cohort; the other arrays are over the cohort or the sample.
    `knows_cases_as_controls` is False if the user's flag did not tell which cases are members.
    """

    follow_up: FollowUp
    stratum: Ints
    levels: pd.DataFrame
    stratum_size: Ints
    case: Ints
    control: Ints
    knows_cases_as_controls: bool = True

    has_weights = True
    has_event_weight_choice = False
    register = None

    @property
    def measures(self) -> Floats:
        return np.empty((len(self.stratum), 0))

    @property
    def cohort_size(self) -> int:
        return int(self.stratum_size.sum())

    @cached_property
    def selection(self) -> CaseSelection:
        return CaseSelection.of_every_event(self.case, len(self.stratum))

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

    def sampling_strata(self) -> tuple[Ints, pd.DataFrame]:
        return self.stratum, self.levels

    def register_probability(self) -> Floats:
        return np.empty(0)

    def draw_exponents(
        self, controls_only: bool, multiplier: Floats, rng: np.random.Generator
    ) -> None:
        return None

    def set_members(self) -> SetMembers:
        raise UnsupportedError("a case-cohort design", "Use `CaseCohortCox`.")

    def stratum_at_risk(self, pooled: bool, has_cohort: bool) -> None:
        return None

    def subcohort_frame_sizes(self) -> Ints:
        return self.stratum_size

    def counts(self) -> dict[str, int]:
        return {"subcohort": len(self.control)}

    def describe(self) -> str:
        strata = ", ".join(map(str, self.levels.columns))
        return f"{len(self.case):,} cases and a subcohort of {len(self.control):,}" + (
            f", stratified on {strata}" if strata else ""
        )
