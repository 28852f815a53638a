"""Two-phase sampling: fixed numbers drawn from cells of stratum by event."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sknccs._frozen import Frozen
from sknccs._typing import Floats, Ints
from sknccs.design._studies.case_selection import CaseSelection, event_groups
from sknccs.design._studies.draws import Draws
from sknccs.design._studies.study import SetMembers, UnsupportedError
from sknccs.outcome._api import FollowUp


@dataclass(frozen=True, eq=False)
class TwoPhaseStudy(Frozen):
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
    has_event_weight_choice = False
    knows_cases_as_controls = False
    register = None
    cohort_size = None

    @property
    def measures(self) -> Floats:
        return np.empty((len(self.stratum), 0))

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

    def register_probability(self) -> Floats:
        return np.empty(0)

    def draw_exponents(
        self, controls_only: bool, multiplier: Floats, rng: np.random.Generator
    ) -> None:
        return None

    def set_members(self) -> SetMembers:
        raise UnsupportedError(
            "a two-phase design, which has no matched sets", "Use `IPWCoxRegressor`."
        )

    def stratum_at_risk(self, pooled: bool, has_cohort: bool) -> None:
        return None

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
