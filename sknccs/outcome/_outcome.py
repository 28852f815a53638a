"""The interface of a design, and the checked `y` through which models and metrics use it."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from sknccs._frozen import digest
from sknccs._numerics.indexing import by_row, group_sum, mask_of, place_in_run
from sknccs._numerics.kaplan_meier import SurvivalCurve
from sknccs._tables import MatchingColumn, SourceTable
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs._warnings import warn
from sknccs.outcome._follow_up import FollowUp, Units
from sknccs.outcome._make import pack

_COLUMNS_AT_ONCE = 16  # a covariance matrix costs the square of its size
_FEW_ROWS = 20  # fewer comparisons of a design with itself are not a pass over `y`
# The quantiles of the censoring times at which a part of a study is compared with the whole.
_CUTS = np.array([0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.98])
_LIMIT = 3.2  # the largest of the z-scores exceeds this in about 1% of random folds


class DesignBase(ABC):
    """Base class for designs stored in the `design` field of `y`: equality and hashing by content.

    The abstract members are all that a design must provide. Only `Outcome` calls them: models and
    metrics use its methods. A model that needs more than weights reads one of the views in
    `sknccs.design._views`. Equality is by content because pickling loses identity.
    """

    @property
    @abstractmethod
    def _row_weights(self) -> Floats:
        """The weight of each row of ``design.y``."""

    @abstractmethod
    def _covariance(self, contributions: Floats) -> Floats:
        """The covariance of estimates, from weight times influence for each subject."""

    @abstractmethod
    def _replicate(self, rng: np.random.Generator) -> DesignBase:
        """One perturbed copy."""

    @property
    @abstractmethod
    def _row_follow_up(self) -> FollowUp:
        """The follow-up of each row of ``design.y``."""

    @property
    @abstractmethod
    def _row_person(self) -> Ints:
        """For each row of ``design.y``, the position of its person among the subjects."""

    @property
    @abstractmethod
    def _labels(self) -> pd.Index | None:
        """The subjects' labels, if the design knows them."""

    @property
    @abstractmethod
    def _is_everyone(self) -> bool:
        """Whether the rows are a whole cohort, unweighted."""

    @abstractmethod
    def _require_weights(self) -> None:
        """Raise an error that says what is missing, if the design has no weights."""

    @abstractmethod
    def _fit_censoring_curve(self, since_entry: bool) -> SurvivalCurve | None:
        """The cohort's curve of censoring, if the design has the cohort's follow-up."""

    @abstractmethod
    def _content(self) -> tuple[Any, ...]:
        """The constructor's arguments, for equality, hashing and pickling."""

    @property
    def _is_replicate(self) -> bool:
        """Whether this design came from `_replicate`."""
        return False

    @property
    def _unperturbed_row_weights(self) -> Floats:
        """`_row_weights` without a replicate's random multipliers."""
        return self._row_weights

    @property
    def _cohort_size(self) -> int | None:
        """The number of people whom the rows of ``design.y`` stand for, if they were counted."""
        return None

    @property
    def _matching_columns(self) -> list[MatchingColumn]:
        """The matching variables for each row of ``design.y``, against which tables are checked."""
        return []

    @property
    def _source(self) -> SourceTable | None:
        """What the design remembers of the table that it was made from."""
        return None

    def _was_drawn_from(self, follow_up: FollowUp) -> bool:
        """Whether this is the follow-up of the cohort from which a sampler drew the design."""
        return False

    @cached_property
    def _censoring_curves(self) -> dict[bool, SurvivalCurve | None]:
        return {}

    def _censoring_curve(self, since_entry: bool) -> SurvivalCurve | None:
        if since_entry not in self._censoring_curves:
            self._censoring_curves[since_entry] = self._fit_censoring_curve(since_entry)
        return self._censoring_curves[since_entry]

    def _pack(self, subject: Array) -> Array:
        rows = self._row_follow_up
        design = np.empty(1, dtype=object)
        design[0] = self
        return pack(
            {
                "event": rows.event,
                "time": rows.time,
                "entry": rows.entry,
                "cause": rows.cause,
                "weight": self._row_weights,
                "row": np.arange(len(rows)),
                "subject": subject,
                "design": design,
            }
        )

    @cached_property
    def _digest(self) -> bytes:
        return digest(self._content())

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, DesignBase):
            return NotImplemented
        return self is other or self._digest == other._digest

    def __lt__(self, other: object) -> bool:
        # Sorting `y` may compare a row with itself, field by field.
        return False if self == other else NotImplemented

    def __ne__(self, other: object) -> bool:
        # `np.unique(y)` asks this of every row. It is the only sign that `y` is being taken for
        # class labels, as by scikit-learn's stratified splits and univariate selectors.
        if self is other and next(self._self_comparisons) == _FEW_ROWS:
            warn(
                "`y` is being read as class labels, but each of its rows is a class of its own. "
                "For folds use `DesignKFold`, not `StratifiedKFold`; for a split, "
                '`stratify=y["event"]`; and to choose markers, `scan_markers` or a lasso, not '
                "`SelectKBest`."
            )
        return not self == other

    @cached_property
    def _self_comparisons(self) -> Iterator[int]:
        """Counts the pairs of neighbouring rows, over and over, for one warning in each pass."""
        return itertools.cycle(range(max(len(self._row_person) - 1, 1)))

    def __hash__(self) -> int:
        return int.from_bytes(self._digest[:7], "little")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._content()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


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
    def cohort_size(self) -> int | None:
        """The number of people in the cohort, if it is known and these rows stand for them all."""
        design = self.design
        if design is None or self.has_repeats or len(self) != len(design._row_person):
            return None
        is_unweighted = np.array_equal(self.weight, design._row_weights[self.row])
        return design._cohort_size if is_unweighted else None

    @property
    def unperturbed_weight(self) -> Floats:
        """`weight` without a replicate's random multipliers."""
        if self.design is None or not self.is_replicate:
            return self.weight
        perturbed = self.design._row_weights[self.row]
        own = np.divide(self.weight, perturbed, out=np.ones(len(self)), where=perturbed != 0)
        return self.design._unperturbed_row_weights[self.row] * own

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

    @property
    def common_entry(self) -> float | None:
        """The time at which everyone's follow-up starts, as after a lag; None if they differ."""
        start = self.units.follow_up.start
        return float(start[0]) if np.ptp(start) == 0 else None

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
            totals = self._by_person(contributions)
            return totals.T @ totals
        totals = self._by_subject(contributions)
        covariance = self.design._covariance(totals)
        # In a tiny sample the estimate of what sampling adds can fall below 0, which it never is.
        floor = self._subject_inclusion @ np.square(totals)
        return covariance + np.diag(np.maximum(floor - np.diag(covariance), 0))

    def sandwiches(
        self, contributions: Floats, design_covariance: Callable[[Floats], Floats] | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """The design covariance with no floor, the robust one, and the whole cohort's.

        `contributions` has shape (n, n_estimates), or (n, n_fits, n_estimates) for a batch of
        fits. `design_covariance` replaces the design's own rule, and takes the rows' contributions.
        """
        shape, flat = contributions.shape[1:], contributions.reshape(len(self), -1)
        if self.design is None or self.has_repeats:
            totals = np.moveaxis(self._by_person(flat).reshape(-1, *shape), 0, -1)
            robust = totals @ totals.swapaxes(-1, -2)
            return robust, robust, np.zeros_like(robust)
        by_subject = self._by_subject(flat)
        if design_covariance is None:
            design_covariance, flat = self.design._covariance, by_subject
        totals = by_subject.reshape(-1, *shape)
        in_cohort = by_row(self._subject_inclusion, by_subject).reshape(-1, *shape)
        robust, cohort = (
            np.moveaxis(v, 0, -1) @ np.moveaxis(totals, 0, -2) for v in (totals, in_cohort)
        )
        design = _diagonal_blocks(design_covariance, flat, shape[-1]).reshape(robust.shape)
        return design, robust, cohort

    def _by_person(self, values: Floats) -> Floats:
        person = self.person
        return values if person is None else group_sum(person, values, person.max() + 1)

    def _by_subject(self, values: Floats) -> Floats:
        """Sum the rows' values for each of the design's subjects, present in these rows or not."""
        return group_sum(self.subject, values, len(self._subject_inclusion))

    @cached_property
    def _subject_inclusion(self) -> Floats:
        """One over each of the design's subjects' weights, and at most 1."""
        assert self.design is not None
        person = self.design._row_person
        inclusion = np.ones(person.max() + 1)
        inclusion[person] = 1 / np.maximum(self.design._row_weights, 1)
        return inclusion

    @property
    def is_replicate(self) -> bool:
        """Whether the weights were perturbed by `replicate`."""
        return self.design is not None and self.design._is_replicate

    def replicate(self, rng: np.random.Generator) -> Outcome:
        """These rows under one perturbed copy of the design, with that copy's weights."""
        assert self.design is not None
        design = self.design._replicate(rng)
        return Outcome(self.follow_up, design._row_weights[self.row], design, self.row)

    def cohort_censoring_curve(self, *, since_entry: bool = True) -> SurvivalCurve | None:
        """G from the whole cohort, if the design has it and these rows are not a subgroup."""
        if self.design is None or not self.is_as_designed:
            return None
        curve = self.design._censoring_curve(since_entry)
        return curve if curve and _looks_random(self, since_entry) else None

    def censoring_curve(self, *, since_entry: bool = True) -> SurvivalCurve:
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


def _diagonal_blocks(covariance: Callable[[Floats], Floats], columns: Floats, size: int) -> Floats:
    """The covariance matrix of each run of `size` columns."""
    blocks, step = [], size * max(_COLUMNS_AT_ONCE // size, 1)
    for begin in range(0, columns.shape[1], step):
        joint = covariance(np.ascontiguousarray(columns[:, begin : begin + step]))
        blocks += [joint[j : j + size, j : j + size] for j in range(0, len(joint), size)]
    return np.array(blocks)


def _looks_random(outcome: Outcome, since_entry: bool) -> bool:
    """Whether the rows that have weight could be a simple random part of their design's rows.

    It compares their share of events, and of censoring times below several quantiles, with the
    hypergeometric distribution. The sizes of the weights are not used, so all perturbed replicates
    get the same answer. A false "no" costs only a little precision.
    """
    assert outcome.design is not None
    is_as_long = len(outcome) == len(outcome.design._row_weights)
    if is_as_long and outcome.weight.all() and not outcome.has_repeats:
        return True
    everyone = outcome.as_designed
    present = mask_of(outcome.row[outcome.weight > 0], len(everyone))
    counted = everyone.weight > 0
    if present[counted].all():
        return True
    first, follow_up = everyone.units.first, everyone.units.follow_up
    time = follow_up.duration if since_entry else follow_up.time
    kept = counted[first]
    present, event, time = present[first][kept], follow_up.event[kept], time[kept]
    if _is_uneven(event[:, None], present):
        return False
    time, present = time[~event], present[~event]
    if not len(time):
        return True
    cuts = np.sort(time)[(_CUTS * len(time)).astype(np.intp)]
    # With ties, as at the close of a study, "below" and "up to" a cut are different groups.
    return not _is_uneven(np.hstack([time[:, None] < cuts, time[:, None] <= cuts]), present)


def _is_uneven(flags: np.ndarray, present: np.ndarray) -> bool:
    """Whether the present rows hold too many or too few of those flagged in some column."""
    n, k = len(present), np.count_nonzero(present)
    share = flags.mean(axis=0)
    variance = share * (1 - share) * k * (n - k) / max(n - 1, 1)
    excess = np.abs(flags[present].sum(axis=0) - k * share) - 0.5
    return bool((excess > _LIMIT * np.sqrt(variance)).any())
