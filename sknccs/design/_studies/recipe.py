"""The recipe: the immutable data from which a design's rows and weights are computed."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from sknccs._frozen import Frozen
from sknccs._numerics.indexing import mask_of, order_by, places
from sknccs._typing import Floats, Ints
from sknccs.design._studies.study import Study
from sknccs.outcome._api import FollowUp


def _nobody() -> Ints:
    return np.empty(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Records(Frozen):
    """Rows of follow-up, and whose they are. With no `person`, row i is person i's."""

    follow_up: FollowUp
    person: Ints | None = None

    @property
    def owner(self) -> Ints:
        return np.arange(len(self.follow_up)) if self.person is None else self.person

    def rows_of(self, people: Ints) -> tuple[Ints, Ints]:
        """The rows of these ascending people, person by person, and their owners' positions."""
        if self.person is None:
            return people, np.arange(len(people))
        owner = places(self.person, people)
        rows = np.flatnonzero(owner >= 0)
        rows = rows[order_by(owner[rows], len(people))]
        return rows, owner[rows]


@dataclass(frozen=True, eq=False)
class StudyInDesign(Frozen):
    """A study, and the positions of its people among the design's.

    `members` gives the design's position for each of the study's people; None if they are the
    design's first people, in order.
    """

    study: Study
    members: Ints | None = None
    controls_only: bool = False

    def to_design(self, people: Ints) -> Ints:
        return people if self.members is None else self.members[people]

    @property
    def sampled(self) -> Ints:
        study = self.study
        return self.to_design(
            study.control if self.controls_only else np.r_[study.case, study.control]
        )


@dataclass(frozen=True, eq=False)
class Recipe(Frozen):
    """The people, the samplings, the outcome and the choices that make up a design.

    Weights always follow from it in one order: the sampling, failed assays, raking.

    Attributes
    ----------
    labels : Index
        The people. Every other array of positions points into it.
    is_cohort : bool
        Whether they are the whole cohort, rather than only people who were measured.
    parts : tuple of StudyInDesign
    records : Records or None
        The outcome under analysis. None while combined studies have no common one.
    census : Records or None
        That outcome for the whole cohort, one row per stretch of follow-up. Unless `is_cohort`,
        its rows are a register's and are not linked to `labels`.
    reused : bool
        Whether the outcome is another than the one that the sample was drawn for.
    method, events : str
        As in `Design.reweight`.
    auxiliary : array of shape (n_people, n_columns) or None
        More predictors of being sampled, for estimated weights.
    certain : array of int
        People who were added, and so measured whatever the draw.
    replaced : array of int
        Sampled people who are among the added ones under another label, and so left out.
    unmeasured : array of int
        Sampled people whose assay failed.
    unmeasured_by_stratum : bool
    raking_variables : array of shape (n_people, n_columns) or None
        The variables whose cohort totals the weights reproduce.
    """

    labels: pd.Index
    is_cohort: bool
    parts: tuple[StudyInDesign, ...]
    records: Records | None
    census: Records | None
    reused: bool = False
    method: str = "km"
    events: str = "horvitz-thompson"
    auxiliary: Floats | None = None
    certain: Ints = field(default_factory=_nobody)
    replaced: Ints = field(default_factory=_nobody)
    unmeasured: Ints = field(default_factory=_nobody)
    unmeasured_by_stratum: bool = True
    raking_variables: Floats | None = None

    @classmethod
    def of_study(
        cls, labels: pd.Index, study: Study, follow_up: FollowUp, cohort: FollowUp | None
    ) -> Recipe:
        """A fresh study. The people are the cohort if `cohort` is `follow_up` itself."""
        census = None if cohort is None else Records(cohort)
        return cls(
            labels.copy(), cohort is follow_up, (StudyInDesign(study),), Records(follow_up), census
        )

    @property
    def study(self) -> Study:
        """The first study, which is the only one unless designs were combined."""
        return self.parts[0].study

    @property
    def has_weights(self) -> bool:
        return self.study.has_weights

    @property
    def cohort_size(self) -> int | None:
        """The number of people in the cohort, if that is known."""
        return len(self.labels) if self.is_cohort else self.study.cohort_size

    @cached_property
    def sampled(self) -> Ints:
        """Everyone sent for assay, in order."""
        people = np.concatenate([self.certain, *(part.sampled for part in self.parts)])
        mask = mask_of(people, len(self.labels))
        mask[self.replaced] = False
        return np.flatnonzero(mask)

    @cached_property
    def measured(self) -> Ints:
        """The positions in `sampled` of those whose assay did not fail: the subjects."""
        return np.flatnonzero(~np.isin(self.sampled, self.unmeasured))

    @cached_property
    def subjects(self) -> Ints:
        return self.sampled[self.measured]
