"""The recipe: the immutable data from which a design's rows and weights are computed."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from sknccs._frozen import Frozen
from sknccs._numerics.indexing import mask_of, order_by, places
from sknccs._numerics.ties import just_after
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

    def after(self, lag: float | None) -> tuple[Ints, FollowUp]:
        """The rows that last beyond the first `lag` of their person's follow-up, and that part."""
        rows, owner = self.follow_up, self.owner
        if lag is None:
            return np.arange(len(rows)), rows
        begins = np.full(owner.max() + 1, np.inf)
        np.minimum.at(begins, owner, rows.start)
        entry = np.maximum(rows.entry, begins[owner] + lag)
        kept = np.flatnonzero(rows.time > just_after(begins[owner] + lag))
        return kept, FollowUp.checked(
            entry[kept], rows.time[kept], rows.cause[kept], rows.unit, rows.is_age
        )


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
    given_records : Records or None
        The outcome under analysis. None while combined studies have no common one.
    given_census : Records or None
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
    lag : float or None
        How much of the start of everyone's follow-up `records` and `census` leave out.
    subgroup : array of int or None
        People whose failed assays are made up for by the others among them, and by nobody else.
        Only `measured_rows` sets it, and it is never saved.
    """

    labels: pd.Index
    is_cohort: bool
    parts: tuple[StudyInDesign, ...]
    given_records: Records | None
    given_census: Records | None
    reused: bool = False
    method: str = "km"
    events: str = "horvitz-thompson"
    auxiliary: Floats | None = None
    certain: Ints = field(default_factory=_nobody)
    replaced: Ints = field(default_factory=_nobody)
    unmeasured: Ints = field(default_factory=_nobody)
    unmeasured_by_stratum: bool = True
    raking_variables: Floats | None = None
    lag: float | None = field(default=None, metadata={"optional": True})
    subgroup: Ints | None = field(default=None, metadata={"optional": True})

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

    @cached_property
    def records(self) -> Records | None:
        """`given_records` after the lag."""
        return self._after_lag(self.given_records, is_linked=True)

    @cached_property
    def census(self) -> Records | None:
        """`given_census` after the lag."""
        return self._after_lag(self.given_census, is_linked=self.is_cohort)

    def _after_lag(self, given: Records | None, *, is_linked: bool) -> Records | None:
        if given is None or self.lag is None:
            return given
        kept, follow_up = given.after(self.lag)
        return Records(follow_up, given.owner[kept] if is_linked else None)

    @property
    def cohort_size(self) -> int | None:
        """The number of people in the cohort who outlast any lag, if that is known."""
        if self.lag is not None:
            return None if self.census is None else len(np.unique(self.census.owner))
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
        """The positions in `sampled` of the subjects: those assayed, who outlast any lag."""
        is_subject = ~np.isin(self.sampled, self.unmeasured)
        if self.lag is not None and self.records is not None:
            is_subject &= mask_of(self.records.owner, len(self.labels))[self.sampled]
        return np.flatnonzero(is_subject)

    @cached_property
    def subjects(self) -> Ints:
        return self.sampled[self.measured]
