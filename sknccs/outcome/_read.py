"""Reading a `y`, with or without a design."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._numerics.censoring import CensoringCurve
from sknccs._numerics.indexing import group_sum, place_in_run
from sknccs._tables import read_flags, read_numbers, read_times
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs.outcome._follow_up import FollowUp, Units

DESIGN_FIELDS = ("event", "time", "entry", "cause", "weight", "row", "subject", "design")


class DesignLike(Protocol):
    """What models and metrics may ask of the design in a `y`."""

    @property
    def _row_person(self) -> Ints:
        """For each row of ``design.y``, the position of its person in ``design.subjects``."""

    @property
    def _labels(self) -> pd.Index | None:
        """The subjects' labels, if the design knows them."""

    @property
    def _row_follow_up(self) -> FollowUp:
        """The follow-up of each row of ``design.y``."""

    @property
    def _is_everyone(self) -> bool:
        """Whether the rows are a whole cohort, unweighted."""

    def _require_weights(self) -> None:
        """Raise an error that says what is missing, if the design has no weights."""

    def _covariance(self, contributions: Floats) -> Floats:
        """The covariance of estimates, from weight times influence for each of `subjects`."""

    def _censoring_curve(self, since_entry: bool) -> CensoringCurve | None:
        """The cohort's curve of censoring, if the design has the cohort's follow-up."""

    def _replicate(self, rng: np.random.Generator) -> "DesignLike":
        """One perturbed copy."""

    @property
    def _row_weights(self) -> Floats:
        """The weight of each row of ``design.y``."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """A checked `y`.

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
    design: DesignLike | None
    row: Ints

    def __len__(self) -> int:
        return len(self.weight)

    def take(self, rows: Array) -> "Outcome":
        return Outcome(self.follow_up.take(rows), self.weight[rows], self.design, self.row[rows])

    @cached_property
    def has_repeats(self) -> bool:
        """Whether a row is there twice, as in a bootstrap."""
        return bool(np.bincount(self.row).max(initial=0) > 1)

    @cached_property
    def person(self) -> Ints | None:
        """A number for each row's person; None when every row is a person of its own."""
        if self.design is None:
            return None
        person = self.design._row_person[self.row]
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

    def censoring_curve(self, *, since_entry: bool = True) -> CensoringCurve:
        """G: from the cohort when the design has it, else from the weighted rows.

        Its clock starts at each unit's entry; with ``since_entry=False`` it is the time scale.
        """
        if self.design is not None and self.is_as_designed:
            curve = self.design._censoring_curve(since_entry)
            if curve is not None:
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


def carries_design(y: Any) -> bool:
    """Whether `y` has the fields that a design gives it."""
    return getattr(getattr(y, "dtype", None), "names", None) == DESIGN_FIELDS


def read_outcome(
    y: Any, sample_weight: ArrayLike | None = None, *, need_weights: bool = True
) -> Outcome:
    """Check `y` and return its columns, which callers must not write to."""
    if getattr(getattr(y, "dtype", None), "names", None) is None or len(y.dtype) < 2 or y.ndim != 1:
        found = "None" if y is None else f"a {type(y).__name__} without the fields of an outcome"
        raise ValueError(
            f"This requires y to be passed, but the target y is {found}. It must be a structured "
            "array of event and time: use `design.y`, or `make_outcome(event, time)`."
        )
    if not len(y):
        raise ValueError("`y` has no rows. Check the selection that made it.")
    if carries_design(y):
        outcome = _read_with_design(y, need_weights)
    else:
        outcome = Outcome(_read_plain(y), np.ones(len(y)), None, np.arange(len(y)))
    if sample_weight is None:
        return outcome
    extra = read_weights(sample_weight, len(y), "`sample_weight`")
    return replace(outcome, weight=outcome.weight * extra)


def read_weights(weights: ArrayLike, n: int, name: str) -> Floats:
    """Check weights that a user gives."""
    values = read_numbers(weights, name)
    if len(values) != n:
        raise ValueError(f"{name} has {len(values):,} values but `y` has {n:,} rows.")
    if values.min() < 0:
        raise ValueError(f"{name} has {(values < 0).sum():,} negative values. Correct them.")
    if not values.any():
        raise ValueError(f"Every weight in {name} is zero. At least one must be positive.")
    return values


def rewrite(y: Array, **fields: Any) -> Array:
    """A copy of `y` with these fields replaced."""
    # Field by field, since NumPy copies records that hold objects one at a time.
    copy = np.zeros(y.shape, y.dtype)
    for name, values in ({name: y[name] for name in y.dtype.names or ()} | fields).items():
        copy[name] = values
    return copy


def _read_with_design(y: Array, need_weights: bool) -> Outcome:
    designs = y["design"].tolist()
    design = designs[0]
    if designs.count(design) < len(designs):
        raise ValueError(
            "`y` holds rows from different designs, whose weights do not add up to one cohort. "
            "Join the designs with `combine_designs`, and use its `y`."
        )
    if need_weights:
        design._require_weights()
    entry, time, cause, weight, row = (
        np.ascontiguousarray(y[name]) for name in ("entry", "time", "cause", "weight", "row")
    )
    # `event` decides, so that setting it to False censors a row whatever its cause.
    cause = np.where(y["event"], np.maximum(cause, 1), 0)
    return Outcome(FollowUp(entry, time, cause), weight, design, row)


def _read_plain(y: Array) -> FollowUp:
    assert y.dtype.names is not None
    event_field, time_field, *others = y.dtype.names
    if set(others) - {"entry", "cause"}:
        raise ValueError(
            f"`y` has the fields {list(y.dtype.names)}, and some would be ignored. Build it with "
            "`make_outcome`, and attach any weights with `with_weights`."
        )
    event = read_flags(y[event_field], f"the first field of `y`, {event_field!r},")
    time = read_times(y[time_field], f"the second field of `y`, {time_field!r},")
    entry = None
    if "entry" in others:
        entry = read_times(y["entry"], "the field 'entry' of `y`", allow_minus_inf=True)
    cause = np.where(event, np.maximum(y["cause"], 1), 0) if "cause" in others else event
    return FollowUp.checked(entry, time, cause)
