"""Reading a cohort's table, its outcome and the arguments that give the matching rule."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import (
    SourceTable,
    as_column,
    as_frame,
    check_labels,
    column_positions,
    examples,
    is_dated,
    is_reordered,
    read_measure,
    read_strata,
    warn_if_column_has_codes,
)
from sknccs._typing import Floats, Ints
from sknccs.design._studies.counter_matched import LevelDraws
from sknccs.design._studies.matching import CasePools, Matching, Roster
from sknccs.design._studies.recipe import Recipe, Records, StudyInDesign
from sknccs.design._studies.study import Study
from sknccs.outcome._api import FollowUp, Units, check_aligned, read_outcome

_MOST_LEVELS = 100


@dataclass(frozen=True, eq=False)
class CohortTable:
    """A cohort's table and its follow-up, row for row.

    Attributes
    ----------
    frame : DataFrame
        Each row is labelled by its person.
    rows : FollowUp
    labels : Index
        The people, in order of their first row in the table.
    person : array of shape (n_rows,) or None
        Each row's position in `labels`; None if everyone has one row.
    """

    frame: pd.DataFrame
    rows: FollowUp
    labels: pd.Index
    person: Ints | None = None

    @classmethod
    def read(cls, X: Any, y: Any, subject: Any = None) -> CohortTable:
        """`subject` is a column of `X`, which then becomes the index, or a label for each row."""
        has_subjects = isinstance(y, np.ndarray) and "subject" in (y.dtype.names or ())
        if subject is None and has_subjects:
            outcome = read_outcome(y)
            if outcome.person is not None and not outcome.is_sample:
                subject = _subjects_of_outcome(as_frame(X), y)
        if subject is None:
            _refuse_unnamed_subjects(X, y)
            frame, rows = read_people(X, y)
            return cls(frame, rows, frame.index)
        frame, rows = read_people(X, y, several_rows=True)
        frame = _labelled(frame, subject)
        if frame.index.names == [None]:
            # Unnamed whole numbers would later be taken for row numbers of the table.
            frame = frame.rename_axis("subject")
        person = pd.factorize(frame.index, use_na_sentinel=False)[0]
        labels = frame.index[np.unique(person, return_index=True)[1]]
        check_labels(labels, "`subject`")
        if len(labels) == len(frame):
            return cls(frame, rows, labels)
        cohort = cls(frame, rows, labels, person)
        cohort._check_consecutive()
        return cohort

    @cached_property
    def _unmatched(self) -> Roster:
        return Roster.unmatched(self.rows, self.person)

    def _check_consecutive(self) -> None:
        roster = self._unmatched
        followed, _ = roster.neighbours

        def refuse(rows: Ints, fault: str) -> None:
            if len(people := np.unique(roster.owner(rows))):
                raise ValueError(
                    f"{len(people):,} people ({examples(self.labels[people])}) have {fault}"
                )

        refuse(
            roster.overlapping(),
            "rows that overlap in time, where each must begin at or after the end of the one "
            "before. Give `make_outcome` each row's `entry`. For paired organs, sample from one "
            "row per person, and add the organs with `design.with_outcome(y, subject=...)`.",
        )
        refuse(
            followed[self.rows.event[followed]],
            "rows after an event. Mark the event on a person's last row only, and end their "
            "follow-up at their first event; `design.with_outcome` can add later ones afterwards.",
        )

    @property
    def follow_up(self) -> FollowUp:
        """Each person's follow-up, from their first entry to their last exit."""
        return self.rows if self.person is None else self._unmatched.by_person.follow_up

    @property
    def at_entry(self) -> pd.DataFrame:
        """Each person's first row."""
        if self.person is None:
            return self.frame
        everyone = np.arange(len(self.labels))
        return self.frame.take(self._unmatched.row_at(everyone, self.follow_up.start))

    @property
    def at_exit(self) -> pd.DataFrame:
        """Each person's last row."""
        if self.person is None:
            return self.frame
        return self.frame.take(self._unmatched.last_row(np.arange(len(self.labels))))

    def rows_of(self, people: Ints) -> Ints:
        """The rows of these people, who are in ascending order, as ``design.y`` lists them."""
        return Records(self.rows, self.person).rows_of(people)[0]

    def matching(
        self,
        match: Any,
        caliper: Any,
        tied_cases: str,
        entry_ties: str,
        later_cases: str,
        reuse_controls: bool,
    ) -> tuple[Matching, Roster]:
        """The rule that these arguments give, and the rows under it."""
        if entry_ties not in ("exclude", "include"):
            raise ValueError(f"`entry_ties` must be 'exclude' or 'include', not {entry_ties!r}.")
        if later_cases not in ("eligible", "exclude"):
            raise ValueError(f"`later_cases` must be 'eligible' or 'exclude', not {later_cases!r}.")
        if not isinstance(reuse_controls, bool | np.bool_):
            raise TypeError(f"`reuse_controls` must be True or False, not {reuse_controls!r}.")
        matching, roster = read_matching(self.frame, self.rows, match, caliper, tied_cases)
        matching = replace(
            matching,
            entry_ties=entry_ties,
            later_cases=later_cases,
            reuse_controls=bool(reuse_controls),
        )
        roster = replace(roster, person=self.person)
        if self.person is not None:
            vars(roster)["order"] = self._unmatched.order  # the same rows, sorted when read
        return matching, roster

    def level_draws(self, sets: CasePools, counter_match: Any) -> LevelDraws:
        """The sets split by the levels of the columns that `counter_match` names."""
        positions = column_positions(self.frame.columns, counter_match, "counter_match")
        level, levels = read_strata(self.frame, positions, "counter_match")
        if not 2 <= len(levels) <= _MOST_LEVELS:
            raise ValueError(
                f"`counter_match` needs a column with a few levels, but it has {len(levels):,}. "
                "Cut a continuous variable into groups first, as with `pd.qcut`."
            )
        stratum = sets.roster.stratum
        a_level = np.empty(stratum.max() + 1, dtype=np.intp)
        a_level[stratum] = level
        if (a_level[stratum] == level).all():
            raise ValueError(
                f"`counter_match` names {examples(levels.columns)}, which `match` holds fixed "
                "within each set. A set cannot both share a value and hold every value: leave it "
                "out of one of the two."
            )
        return LevelDraws(sets, level, levels)

    def recipe(self, study: Study, *, is_cohort: bool = True) -> Recipe:
        """The recipe of a study of these people, who are the cohort or only its sample."""
        census = None
        if is_cohort and self.person is None:
            census = Records(self.rows)
        elif is_cohort:
            units = Units.join(self.rows, self.person)
            census = Records(units.follow_up, self._unmatched.owner(units.first))
        records = Records(self.rows, self.person)
        return Recipe(self.labels.copy(), is_cohort, (StudyInDesign(study),), records, census)


def _refuse_unnamed_subjects(X: Any, y: Any) -> None:
    """Point to `subject` when the rows that share a label follow one another in time."""
    if not isinstance(X, pd.DataFrame) or X.index.is_unique:
        return
    rows, person = read_outcome(y).follow_up, pd.factorize(X.index, use_na_sentinel=False)[0]
    if len(rows) == len(X) and not len(Roster.unmatched(rows, person).overlapping()):
        raise ValueError(
            f"`X` has repeated labels ({examples(X.index[X.index.duplicated()].unique())}), "
            "whose rows follow one another in time. If they are periods of one person's follow-up, "
            "pass `subject=X.index`, or give `y` as `full_cohort(y, subject=X.index)`. "
            "Otherwise give each person a label of their own."
        )


def _subjects_of_outcome(frame: pd.DataFrame, y: Any) -> pd.Index:
    """The labels for a `y` from ``full_cohort(y, subject=...)``, which only numbers its people."""
    codes = (pd.factorize(labels)[0] for labels in (frame.index, y["subject"]))
    if len(frame) == len(y) and not np.array_equal(*codes):
        raise ValueError(
            "`y` has several rows for some people, but the index of `X` does not say whose each "
            "row is. Label the rows by person, as with `X.set_index('id')`, or pass `subject=` to "
            "the sampler or to `from_sets`."
        )
    return frame.index


def _labelled(frame: pd.DataFrame, subject: Any) -> pd.DataFrame:
    """The table with each row's subject as its index."""
    if pd.api.types.is_list_like(subject) and len(subject) == len(frame):
        if (
            isinstance(subject, pd.Series)
            and subject.index.is_unique
            and is_reordered(subject.index, frame.index)
        ):
            subject = subject.loc[frame.index]
        if not isinstance(subject, pd.Index):
            column = as_column(subject, "`subject`")[0]
            subject = pd.Index(column, name=getattr(subject, "name", None))
        return frame.set_axis(subject)
    if pd.api.types.is_list_like(subject) and not isinstance(subject, list | tuple):
        raise ValueError(f"`subject` has {len(subject):,} labels but `X` has {len(frame):,} rows.")
    if isinstance(subject, str) and subject in frame.index.names and subject not in frame.columns:
        return frame.set_axis(frame.index.get_level_values(subject))
    return frame.set_index(list(frame.columns[column_positions(frame.columns, subject, "subject")]))


def read_people(
    X: Any, y: Any, name: str = "X", *, several_rows: bool = False
) -> tuple[pd.DataFrame, FollowUp]:
    """A table with one labelled row for each person, or with `several_rows`, and its follow-up."""
    frame = as_frame(X, name)
    outcome = read_outcome(y)
    if outcome.is_sample:
        raise ValueError(
            f"The outcome of `{name}` is already a sample, or carries weights, where a cohort is "
            "needed. Pass the cohort's own outcome; to analyse a study that is drawn already, "
            "leave the sampler out and use `design.align(X)`."
        )
    if outcome.person is not None and not several_rows:
        raise ValueError(
            f"The outcome of `{name}` has several rows for some people. Say whose each row is with "
            "`subject=`, in a sampler or `from_sets`; or describe the study on one row per person, "
            "and add the others with `design.with_outcome(y, subject=...)`."
        )
    if len(frame) != len(outcome):
        raise ValueError(
            f"`{name}` has {len(frame):,} rows but its outcome has {len(outcome):,}: inconsistent "
            "numbers of samples. Take both from one table."
        )
    check_aligned(frame, y, outcome, name, is_cohort=True)
    if several_rows:
        return frame, outcome.follow_up
    check_labels(frame.index, f"`{name}`", frame)
    return frame, replace(outcome.follow_up, source=SourceTable.of_cohort(frame))


def read_matching(
    frame: pd.DataFrame, follow_up: FollowUp, match: Any, caliper: Any, tied_cases: str
) -> tuple[Matching, Roster]:
    """The rule that these arguments give, and the people of `frame` under it."""
    if tied_cases not in ("eligible", "exclude"):
        raise ValueError(f"`tied_cases` must be 'eligible' or 'exclude', not {tied_cases!r}.")
    stratum, levels = read_strata(frame, column_positions(frame.columns, match, "match"), "match")
    names, widths, measures = read_calipers(frame, caliper)
    return Matching(levels, names, widths, tied_cases), Roster(follow_up, stratum, measures)


def read_calipers(frame: pd.DataFrame, caliper: Any) -> tuple[tuple[Any, ...], Floats, Floats]:
    """The names, widths and values of the caliper variables."""
    caliper = {} if caliper is None else caliper
    if not isinstance(caliper, Mapping):
        raise TypeError(
            f"`caliper` must be a dict from column to width, such as {{'age': 2}}, not {caliper!r}."
        )
    positions = column_positions(frame.columns, list(caliper), "caliper")
    names = tuple(frame.columns[positions]) if positions else ()
    widths, measures = np.empty(len(names)), np.empty((len(frame), len(names)), order="F")
    for j, (position, width) in enumerate(zip(positions, caliper.values(), strict=True)):
        column, name = frame.iloc[:, position], f"`caliper` column {examples([names[j]])}"
        measures[:, j] = read_measure(column, name)
        if column.dtype.kind in "iuf":
            warn_if_column_has_codes(measures[:, j], name)
        widths[j] = _read_width(width, column, name)
    return names, widths, measures


def _read_width(width: Any, column: pd.Series, name: str) -> float:
    timed = column.dtype.kind == "m" or (column.dtype.kind not in "biuf" and is_dated(column))
    if timed != (isinstance(width, np.timedelta64) or hasattr(width, "total_seconds")):
        wanted = "a duration, such as `pd.Timedelta(days=30)`" if timed else "a number"
        raise TypeError(f"The width for {name} must be {wanted}, not {width!r}.")
    if timed:
        width = pd.Timedelta(width) / pd.Timedelta(days=1)
    if isinstance(width, bool) or not isinstance(width, Real) or not 0 <= float(width) < np.inf:
        raise ValueError(f"The width for {name} must be finite and at least 0, not {width!r}.")
    return float(str(width)) if isinstance(width, np.float32) else float(width)
