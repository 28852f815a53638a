"""Matched sets that came without a cohort or follow-up."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sknccs._numerics.indexing import mask_of
from sknccs._typing import Floats, Ints
from sknccs.design._studies.draws import CaseSelection, Draws
from sknccs.design._studies.study import SetMembers, StudyWithoutPools, UnsupportedError
from sknccs.outcome._api import FollowUp

NO_WEIGHTS = (
    "This design has only matched sets, so it has no weights: the cohort, or the number at risk "
    "for each set, and the subjects' follow-up are missing. `LangholzBorgan` can give hazard "
    "ratios; for weights and absolute risks use `NCCDesign.from_sets`."
)


@dataclass(frozen=True, eq=False)
class SetsOnlyStudy(StudyWithoutPools):
    """Matched sets of `n_people` people whose times are unknown, so that there are no weights.

    `case_offset` and `control_offset` are those of `SetMembers`, if the sets were counter-matched.
    """

    n_people: int
    case: Ints
    case_set: Ints
    control: Ints
    control_set: Ints
    set_labels: pd.Index
    case_offset: Floats | None = None
    control_offset: Floats | None = None

    has_weights = False
    knows_cases_as_controls = True
    cohort_size = None

    @cached_property
    def follow_up(self) -> FollowUp:
        n = self.n_people
        return FollowUp(np.full(n, -np.inf), np.full(n, np.nan), mask_of(self.case, n) * 1)

    @property
    def stratum(self) -> Ints:
        return np.zeros(self.n_people, dtype=np.intp)

    @property
    def levels(self) -> pd.DataFrame:
        return pd.DataFrame(index=pd.RangeIndex(1))

    @cached_property
    def selection(self) -> CaseSelection:
        return CaseSelection.of_every_event(self.case, self.n_people)

    def control_probability(self, controls_only: bool) -> Floats:
        raise ValueError(NO_WEIGHTS)

    def control_draws(self, people: Ints, controls_only: bool) -> Draws:
        raise ValueError(NO_WEIGHTS)

    def sampling_strata(self) -> tuple[Ints, pd.DataFrame]:
        raise ValueError(NO_WEIGHTS)

    def set_members(self) -> SetMembers:
        return SetMembers(
            self.case_set,
            self.control_set,
            self.set_labels,
            None,
            {},
            case_offset=self.case_offset,
            control_offset=self.control_offset,
        )

    def subcohort_frame_sizes(self) -> Ints:
        raise UnsupportedError(
            "a nested case-control design, which has no subcohort", "Use `LangholzBorgan`."
        )

    def counts(self) -> dict[str, int]:
        n_sets = len(self.set_labels)
        return {"sets": n_sets, "empty_sets": n_sets - len(np.unique(self.control_set))}

    def describe(self) -> str:
        kind = "sets" if self.case_offset is None else "counter-matched sets"
        return f"{len(self.case):,} cases in {len(self.set_labels):,} {kind}, without follow-up"
