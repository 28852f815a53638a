"""The checked form of a `y`, as models and metrics use it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sknccs._numerics.censoring import CensoringCurve
from sknccs._numerics.indexing import group_sum, place_in_run
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs.outcome._censoring.subgroup import looks_random
from sknccs.outcome._design_base import DesignBase
from sknccs.outcome._follow_up import FollowUp, Units


@dataclass(frozen=True, eq=False)
class Outcome:
    """A checked `y`, and the interface through which models and metrics use its design.

    A design answers three questions: `weight`, `covariance` and `replicate`.

    Attributes
    ----------
    follow_up : FollowUp
    weight : array of shape (n,)
        The design's weights times any `sample_weight`. Some may be 0.
    design : design or None
        None for a plain `y`.
    row : array of shape (n,)
        Each row's position in ``design.y``.
    """

    follow_up: FollowUp
    weight: Floats
    design: DesignBase | None
    row: Ints

    def __len__(self) -> int:
        return len(self.weight)

    def take(self, rows: Array) -> Outcome:
        return Outcome(self.follow_up.take(rows), self.weight[rows], self.design, self.row[rows])

    @cached_property
    def has_repeats(self) -> bool:
        """Whether a row is there twice, as in a bootstrap."""
        return bool(np.bincount(self.row).max(initial=0) > 1)

    @property
    def subject(self) -> Ints:
        """The position of each row's person among the design's subjects."""
        return self.row if self.design is None else self.design._row_person[self.row]

    @property
    def is_sample(self) -> bool:
        """Whether a design says that the rows are a sample, rather than a whole cohort."""
        return self.design is not None and not self.design._is_everyone

    @property
    def as_designed(self) -> Outcome:
        """Every row of ``design.y``, unedited, even if this outcome is a fold or a subgroup."""
        if self.design is None:
            return self
        weight = self.design._row_weights
        return Outcome(self.design._row_follow_up, weight, self.design, np.arange(len(weight)))

    @cached_property
    def person(self) -> Ints | None:
        """A number for each row's person; None when every row is a person of its own."""
        if self.design is None:
            return None
        person = self.subject
        if self.has_repeats:
            order = np.argsort(self.row, kind="stable")
            person[order] += place_in_run(self.row[order]) * (person.max() + 1)
            person = np.unique(person, return_inverse=True)[1]
        return person if np.bincount(person).max(initial=0) > 1 else None

    @cached_property
    def units(self) -> Units:
        """The rows, with each person's consecutive ones joined."""
        return Units.join(self.follow_up, self.person)

    @property
    def has_delayed_entry(self) -> bool:
        return bool(self.follow_up.start.any() and self.units.follow_up.start.any())

    def causes(self) -> Ints:
        """The causes that occur."""
        return np.flatnonzero(np.bincount(self.follow_up.cause)[1:]) + 1

    def single_event(self, owner: str, way_out: str) -> Bools:
        """The event indicator, for a user of one cause only."""
        causes = self.causes()
        if len(causes) > 1:
            raise ValueError(
                f"`y` has the causes {causes.tolist()}, and {owner} handles one. {way_out}"
            )
        if not (self.weight[self.follow_up.event] != 0).any():
            raise ValueError(
                f"`y` has no events in its {len(self):,} rows, and {owner} needs some. Check how "
                "the event is coded; in cross-validation use fewer folds, or `DesignKFold`."
            )
        return self.follow_up.event

    def covariance(self, contributions: Floats, *, robust: bool = False) -> Floats:
        """The covariance of estimates, from weight times influence for each row.

        A bootstrap's rows are no longer the design's draw, so they get the robust variance.
        """
        if self.design is None or robust or self.has_repeats:
            if self.person is not None:
                contributions = group_sum(self.person, contributions, self.person.max() + 1)
            return contributions.T @ contributions
        person = self.design._row_person
        return self.design._covariance(group_sum(person[self.row], contributions, person.max() + 1))

    def replicate(self, rng: np.random.Generator) -> Outcome:
        """These rows under one perturbed copy of the design, with that copy's weights."""
        assert self.design is not None
        design = self.design._replicate(rng)
        return Outcome(self.follow_up, design._row_weights[self.row], design, self.row)

    def cohort_censoring_curve(self, *, since_entry: bool = True) -> CensoringCurve | None:
        """G from the whole cohort, if the design has it and these rows are not a subgroup."""
        if self.design is None or not self.is_as_designed:
            return None
        curve = self.design._censoring_curve(since_entry)
        return curve if curve and looks_random(self, since_entry) else None

    def censoring_curve(self, *, since_entry: bool = True) -> CensoringCurve:
        """G: the cohort's if it applies to these rows, else from the weighted rows.

        Its clock starts at each unit's entry; with ``since_entry=False`` it is the time scale.
        """
        if curve := self.cohort_censoring_curve(since_entry=since_entry):
            return curve
        return self.units.follow_up.censoring(since_entry).curve(self.weight[self.units.first])

    @cached_property
    def is_as_designed(self) -> bool:
        """Whether the follow-up is the design's own, rather than edited in `y` since."""
        if self.design is None:
            return False
        mine, designed = self.follow_up, self.design._row_follow_up
        return (
            np.array_equal(mine.time, designed.time[self.row])
            and np.array_equal(mine.event, designed.event[self.row])
            and np.array_equal(mine.entry, designed.entry[self.row])
        )
