"""Draws within strata of the cohort: a subcohort, or fixed numbers of each stratum by event."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sknccs._typing import Floats, Ints
from sknccs.design._studies.draws import CaseSelection, Draws, event_groups
from sknccs.design._studies.study import SetMembers, StudyWithoutPools, UnsupportedError
from sknccs.outcome._api import FollowUp


@dataclass(frozen=True, eq=False)
class SubcohortStudy(StudyWithoutPools):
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

    def set_members(self) -> SetMembers:
        raise UnsupportedError("a case-cohort design", "Use `CaseCohortCox`.")

    def subcohort_frame_sizes(self) -> Ints:
        return self.stratum_size

    def counts(self) -> dict[str, int]:
        return {"subcohort": len(self.control)}

    def describe(self) -> str:
        strata = ", ".join(map(str, self.levels.columns))
        return f"{len(self.case):,} cases and a subcohort of {len(self.control):,}" + (
            f", stratified on {strata}" if strata else ""
        )


@dataclass(frozen=True, eq=False)
class TwoPhaseStudy(StudyWithoutPools):
    """A simple random sample from each cell of a cohort.

    Each stratum has one cell for the events of each of `causes`, whose measured members are
    `case`, and one for everybody else, whose measured members are `control`.
    """

    follow_up: FollowUp
    stratum: Ints
    levels: pd.DataFrame
    causes: Ints
    case: Ints
    control: Ints

    has_weights = True
    knows_cases_as_controls = False
    cohort_size = None

    @cached_property
    def selection(self) -> CaseSelection:
        cause, n_strata = self.follow_up.cause, len(self.levels)
        group = event_groups(cause * np.isin(cause, self.causes), self.stratum, n_strata)
        n_events = np.bincount(group[group >= 0]).astype(float)
        n_cases = np.bincount(group[self.case], minlength=len(n_events)).astype(float)
        return CaseSelection(group, n_events, n_cases)

    @cached_property
    def _control_cell(self) -> Ints:
        """Each person's stratum, or -1 for those who could be drawn only as a case."""
        return np.where(self.selection.group < 0, self.stratum, -1)

    @cached_property
    def _sizes(self) -> tuple[Ints, Ints]:
        """The number of people, and of controls, in each stratum's cell of non-cases."""
        cell, n = self._control_cell, len(self.levels)
        return np.bincount(cell + 1, minlength=n + 1)[1:], np.bincount(cell[self.control], None, n)

    def control_probability(self, controls_only: bool) -> Floats:
        n_eligible, n_drawn = self._sizes
        return np.append(n_drawn / np.maximum(n_eligible, 1), 0.0)[self._control_cell]

    def control_draws(self, people: Ints, controls_only: bool) -> Draws:
        return Draws.from_groups(self._control_cell[people], *self._sizes)

    def sampling_strata(self) -> tuple[Ints, pd.DataFrame]:
        return self._control_cell, self.levels

    def set_members(self) -> SetMembers:
        raise UnsupportedError(
            "a two-phase design, which has no matched sets", "Use `IPWCoxRegressor`."
        )

    def subcohort_frame_sizes(self) -> Ints:
        raise UnsupportedError(
            "a two-phase design, which has no subcohort",
            "Use `IPWCoxRegressor`, which is Borgan's second estimator for such a design.",
        )

    def counts(self) -> dict[str, int]:
        return {}

    def describe(self) -> str:
        n_events, cells = int(self.selection.n_events.sum()), [*map(str, self.levels), "event"]
        share = f" of {n_events:,}" if n_events > len(self.case) else ""
        return (
            f"{len(self.case):,}{share} cases and {len(self.control):,} others, drawn within "
            + " by ".join(cells)
        )
