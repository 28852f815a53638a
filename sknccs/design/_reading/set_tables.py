"""Tables of matched sets, in and out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import count, islice
from typing import Any

import numpy as np
import pandas as pd

from sknccs._numerics.indexing import mask_of, order_by
from sknccs._numerics.ties import just_after
from sknccs._tables import (
    as_column,
    as_frame,
    column_positions,
    examples,
    locate,
    read_flags,
    read_numbers,
    read_strata,
)
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs._warnings import warn
from sknccs.design._checks.balance import first_columns, values_at
from sknccs.design._reading.cohort_table import CohortTable
from sknccs.design._reading.labelled_rows import labels_for_sets
from sknccs.design._studies.study import Study, UnsupportedError
from sknccs.exceptions import DesignWarning

OFFSET_COLUMN = "counter_offset"
# The log of more people than any cohort has.
_LARGEST_OFFSET = np.log(1e10)
# In fewer sets with several cases, a covariate could divide each into pairs by chance.
_FEWEST_SHARED = 10
ROW_NUMBER_HINT = (
    " If `sets` holds row numbers that start at 1, as `Epi::ccwc` writes them, pass "
    "`first_row_number=1`."
)


@dataclass(frozen=True)
class UserSetTable:
    """A user's table of sets: one row for each member of each set."""

    frame: pd.DataFrame
    member_set: Ints
    set_labels: pd.Index
    is_case: Bools

    @classmethod
    def read(cls, sets: Any, set_column: Any, case_column: Any) -> UserSetTable:
        frame = as_frame(sets, "sets")
        if not len(frame):
            raise ValueError("`sets` has no rows.")
        position = column_positions(frame.columns, set_column, "set_column")
        member_set, levels = read_strata(frame, position, "`sets`")
        set_labels = (
            pd.MultiIndex.from_frame(levels) if len(position) > 1 else pd.Index(levels.iloc[:, 0])
        )
        is_case = read_flags(_column(frame, case_column, "case_column"), "`sets`")
        if len(caseless := np.flatnonzero(np.bincount(member_set, is_case) == 0)):
            raise ValueError(
                f"{len(caseless):,} of the sets have no case: {examples(set_labels[caseless])}. "
                "Keep every sampled person in `sets`, and use `drop_unmeasured` for failed assays."
            )
        return cls(
            frame,
            member_set,
            set_labels.rename([None] * len(position) if len(position) > 1 else None),
            is_case,
        )

    def subjects(self, subject_column: Any) -> Any:
        positions = column_positions(self.frame.columns, subject_column, "subject_column")
        return self.frame.iloc[:, positions if len(positions) > 1 else positions[0]]

    def people(
        self, cohort: CohortTable, subject_column: Any, first_row_number: int | None
    ) -> Ints:
        """The position in ``cohort.labels`` of each member."""
        labels, within, hint = cohort.labels, "`X`", ROW_NUMBER_HINT
        subjects = self.subjects(subject_column)
        if first_row_number is not None:
            labels = pd.RangeIndex(first_row_number, first_row_number + len(cohort.frame))
            within, hint = "the row numbers of `X`", ""
        elif cohort.person is None:
            labels = labels_for_sets(cohort.frame, subjects, self.is_case, cohort.rows.event)
        person = locate(subjects, labels, name="`sets`", within=within, further_hint=hint)
        if first_row_number is not None and cohort.person is not None:
            person, labels = cohort.person[person], cohort.labels
        self.refuse_repeats(person, labels)
        return person

    def refuse_repeats(self, person: Ints, labels: pd.Index) -> None:
        twice = pd.Index(self.member_set * len(labels) + person).duplicated()
        if twice.any():
            raise ValueError(
                f"`sets` lists {examples(labels[person[twice]])} twice in one set "
                f"({examples(self.set_labels[self.member_set[twice]])}). If the rows are exact "
                "copies, keep one; if they differ, correct the table."
            )
        cases = person[self.is_case]
        if (twice := pd.Index(cases).duplicated()).any():
            raise ValueError(
                f"`sets` has {examples(labels[cases[twice]])} as the case of more than one set. "
                "Keep each person's first event; sets for different outcomes go into designs of "
                "their own, joined by `combine_designs`."
            )

    def warn_if_numbers_are_shared(self) -> None:
        """Warn if the sets with several cases look like separate sets under one number.

        Without times, nothing else tells them from the sets of tied cases.
        """
        n_cases = np.bincount(self.member_set, self.is_case)
        rows = np.flatnonzero(n_cases[self.member_set] > 1)
        n_shared = np.count_nonzero(n_cases > 1)
        if n_shared < _FEWEST_SHARED:
            return
        way_out = "add a column that tells them apart, and pass both as `set_column`"
        for name, column in first_columns(self.frame):
            if self._splits(rows, values_at(column, rows)):
                sign = (
                    f"column {name!r} divides each into sets with cases and controls of their own"
                )
                way_out = f"pass both the column of sets and {name!r} as `set_column`"
                break
        else:
            run = np.cumsum(np.diff(self.member_set, prepend=-1) != 0)
            if self._splits(rows, run[rows]):
                sign = "each stands in several places in the table, with cases and controls in each"
            elif n_shared >= 2 * _FEWEST_SHARED and (np.diff(n_cases) <= 0).all():
                sign = (
                    "they are the lowest numbers, as when files that each count from 1 are joined"
                )
            else:
                return
        warn(
            f"{n_shared:,} of the {len(n_cases):,} sets have several cases, and {sign}. They are "
            "analysed as one set each, which undoes the matching if they are not. If each centre "
            f"or study numbered its own sets, {way_out}.",
            DesignWarning,
            key="shared set numbers",
        )

    def _splits(self, rows: Ints, values: Array) -> bool:
        """Whether these rows' values divide most of their sets, leaving a case in every part."""
        code = pd.factorize(values)[0] + 1
        part = pd.factorize(self.member_set[rows] * (code.max() + 1) + code)[0]
        n_cases, size = np.bincount(part, self.is_case[rows]), np.bincount(part)
        n_sets = len(np.unique(self.member_set[rows]))
        return bool(n_cases.all() and np.count_nonzero(size > n_cases) >= 1.5 * n_sets)

    def n_at_risk(self, column: Any) -> Floats | None:
        """The number at risk for each set, if the table has it."""
        if column is None or (column == "n_at_risk" and column not in self.frame.columns):
            return None
        values = as_column(_column(self.frame, column, "n_at_risk_column"), "`sets`")[0]
        # It may stand on the case's row alone.
        stated = self.is_case | values.notna().to_numpy()
        numbers, owner = read_numbers(values[stated], "`sets`"), self.member_set[stated]
        n_at_risk = np.empty(len(self.set_labels))
        n_at_risk[owner] = numbers
        bad = (numbers != n_at_risk[owner]) | (numbers != np.rint(numbers))
        if bad.any():
            raise ValueError(
                f"Column {column!r} of `sets` must hold one whole number for each set, but does "
                f"not for {examples(self.set_labels[np.unique(owner[bad])])}."
            )
        return n_at_risk

    def offsets(self, column: Any) -> Floats | None:
        """Each member's counter-matching offset, if the table has them."""
        if column is None or (column == OFFSET_COLUMN and column not in self.frame.columns):
            return None
        name = f"column {column!r} of `sets`"
        offsets = read_numbers(_column(self.frame, column, "offset_column"), name)
        if offsets.min() < -1e-9 or offsets.max() > _LARGEST_OFFSET:
            raise ValueError(
                f"The offsets in {name} run from {offsets.min():.3g} to {offsets.max():.3g}, but "
                "each must be log(n / m), where m of the n at risk in the member's level are in "
                "the set. If they are the weights n / m, take their logs; if they are log(m / n), "
                "change their sign."
            )
        return offsets

    def member_rows(self, person: Ints, number: Ints, cases: bool) -> Ints:
        """The rows of the cases, or of the controls, in order of ``number[set]`` and of person."""
        rows = np.flatnonzero(self.is_case == cases)
        return rows[np.argsort(number[self.member_set[rows]] * (person.max() + 1) + person[rows])]

    def with_lone_cases(self, n: int) -> UserSetTable:
        """These sets and `n` more, of one case each. `frame` does not get their rows."""
        return replace(
            self,
            member_set=np.r_[self.member_set, len(self.set_labels) + np.arange(n)],
            set_labels=with_more_labels(self.set_labels, n, "unmatched"),
            is_case=np.r_[self.is_case, np.ones(n, dtype=bool)],
        )


def with_more_labels(labels: pd.Index, n: int, word: str) -> pd.Index:
    """These labels of sets and `n` new ones: the next numbers or, beside text, `word` and one."""
    if labels.dtype.kind in "iuf":
        return labels.append(pd.Index(int(labels.max()) + 1 + np.arange(n)))
    labels = labels.to_flat_index().map(str).astype(object) if n else labels
    unused = (label for k in count(1) if (label := f"{word} {k}") not in labels)
    return labels.append(pd.Index(list(islice(unused, n)), dtype=object)) if n else labels


def _column(frame: pd.DataFrame, name: Any, argument: str) -> pd.Series:
    positions = column_positions(frame.columns, name, argument)
    if len(positions) != 1:
        raise ValueError(f"`{argument}` must name one column of `sets`, not {name!r}.")
    return frame.iloc[:, positions[0]]


def write_sets(study: Study, labels: pd.Index, lag: float | None) -> pd.DataFrame:
    """The study's sets in order of label, with their cases first, less members within the `lag`."""
    try:
        sets = study.set_members()
    except UnsupportedError:
        raise AttributeError(
            "This design knows who was sampled, but not the matched sets. Build it with "
            "`NCCDesign.from_sets` to have them."
        ) from None
    person, member_set = np.r_[study.case, study.control], np.r_[sets.case_set, sets.control_set]
    rank = np.argsort(sets.labels.argsort())
    order = order_by(rank[member_set], len(rank))
    if lag is not None:
        stays = sets.columns["time"][member_set] > just_after(study.follow_up.start[person] + lag)
        stays &= mask_of(sets.case_set[stays[: len(sets.case_set)]], len(rank))[member_set]
        order = order[stays[order]]
    person, member_set = person[order], member_set[order]
    columns = {
        "set": sets.labels[member_set].to_flat_index(),
        "subject": labels[person].to_flat_index(),
        "is_case": order < len(sets.case_set),
    }
    columns |= {name: of_set[member_set] for name, of_set in sets.columns.items()}
    if sets.case_offset is not None:
        columns[OFFSET_COLUMN] = np.r_[sets.case_offset, sets.control_offset][order]
    return pd.DataFrame(columns)
