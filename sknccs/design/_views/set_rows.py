"""Finding the members of a study's matched sets among rows of follow-up, or at index dates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from sknccs._numerics.indexing import expand_ranges, mask_of, order_by, positions_in
from sknccs._tables import as_frame, column_positions, examples, find_labels, has_row_numbers
from sknccs._typing import Ints
from sknccs.design._studies.recipe import Recipe
from sknccs.design._studies.study import SetMembers, Study, UnsupportedError
from sknccs.design._weights.chain import WeightChain
from sknccs.outcome._api import FollowUp

USE_WEIGHTS = "Use `IPWCoxRegressor`."

SPLIT_FOLLOW_UP = (
    "give each person a row for each stretch of follow-up, with `design.with_outcome(y, "
    "subject=...)`"
)
NO_WEIGHTS_AT_INDEX_DATES = (
    "`y` is from `align(..., set_column=...)`, so `X` has values at the sets' index dates only, "
    "which `LangholzBorgan` uses. Weighted models and metrics need each person's values "
    f"throughout follow-up. For those, split follow-up: {SPLIT_FOLLOW_UP}."
)
_OWNER = "`align` with `set_column`"


def sets_needed(owner: str, found: str, way_out: str = USE_WEIGHTS) -> ValueError:
    """The error for a design whose matched sets `owner` cannot use."""
    return ValueError(f"{owner} needs the matched sets of one study, but {found}. {way_out}")


def read_sets(recipe: Recipe, owner: str) -> SetMembers:
    """The matched sets of a design, which must still be one study with its cases."""
    if len(recipe.parts) > 1:
        raise sets_needed(owner, "the design is from `combine_designs`")
    try:
        members = recipe.study.set_members()
    except UnsupportedError as error:
        raise sets_needed(owner, f"this is {error.found}", error.way_out) from None
    if recipe.parts[0].controls_only:
        raise sets_needed(owner, "`controls_only` has taken the cases out of them")
    if len(recipe.labels) > len(recipe.study.follow_up):
        raise sets_needed(owner, "`add_cases` has brought in people who were not in the study")
    return members


def refuse_another_outcome(study: Study, person: Ints, rows: FollowUp, owner: str) -> None:
    """Refuse rows from `with_outcome` that have follow-up or events that the study did not have.

    Recoding the causes, censoring some of them, and cutting follow-up short all pass.
    """
    drawn, tolerance = study.follow_up.take(person), 1e-9 * np.abs(rows.time).max()
    added = (rows.time > drawn.time + tolerance) | (rows.start < drawn.start - tolerance)
    added |= rows.event & (~drawn.event | (rows.time < drawn.time - tolerance))
    # An event with no sets may be a competing cause, but may not share a code with the cases.
    has_sets = np.isin(drawn.cause, study.follow_up.cause[study.case])
    codes = rows.cause[rows.event & has_sets]
    added |= ~has_sets & np.isin(rows.cause, codes)
    order = np.lexsort((rows.time, rows.entry, person))
    overlaps = (np.diff(person[order]) == 0) & (rows.entry[order][1:] < rows.time[order][:-1])
    if added.any() or overlaps.any() or not len(codes):
        raise sets_needed(
            owner, "the sample is reused for another outcome than the one they were drawn for"
        )


@dataclass(frozen=True, eq=False)
class SetRows:
    """The row of each member of each set whose case has the event in the rows.

    Attributes
    ----------
    case, control : arrays of int
        Positions in ``study.case`` and ``study.control``, in ascending order.
    case_row, control_row : arrays of int
        The row that each has at risk at the set's time.
    """

    case: Ints
    case_row: Ints
    control: Ints
    control_row: Ints

    @classmethod
    def find(cls, recipe: Recipe, members: SetMembers, subject: Ints, rows: FollowUp) -> SetRows:
        """Search the rows of each member; `subject` is each row's position among the subjects."""
        people = np.concatenate([recipe.study.case, recipe.study.control])
        # Everyone who is not a subject shares the position -1, which has no rows.
        position = positions_in(recipe.subjects, len(recipe.labels))
        member, row = rows_of(position[people], subject, len(recipe.subjects))
        return cls.among(members, member, row, rows)

    @classmethod
    def among(cls, members: SetMembers, member: Ints, row: Ints, rows: FollowUp) -> SetRows:
        """Of these pairs of member and row, keep the cases' events and the controls then at risk.

        `member` is ascending, and numbers the study's cases and then its controls.
        """
        n_cases, n_sets = len(members.case_set), len(members.labels)
        is_case = (member < n_cases) & rows.event[row]
        case, case_row = member[is_case], row[is_case]
        first_control = np.searchsorted(member, n_cases)
        control, control_row = member[first_control:] - n_cases, row[first_control:]
        case_set, control_set = members.case_set[case], members.control_set[control]
        if members.matching is None:
            kept = mask_of(case_set, n_sets)[control_set]
        else:
            time = np.full(n_sets, np.nan)
            time[case_set] = rows.time[case_row]
            time = time[control_set]
            kept = (rows.entry[control_row] < time) & (time <= rows.time[control_row])
            if members.matching.entry_ties == "include":
                has_row = mask_of(control[kept], len(members.control_set))[control]
                kept |= ~has_row & (rows.entry[control_row] == time)
        return cls(case, case_row, control[kept], control_row[kept])


def rows_of(wanted: Ints, owner: Ints, n_owners: int) -> tuple[Ints, Ints]:
    """Every row whose `owner` is in `wanted`: the position in `wanted`, and the row.

    An entry of -1 in `wanted` has no rows.
    """
    n_rows = np.bincount(owner, minlength=n_owners + 1)
    if n_rows.max() <= 1:
        row = np.full(n_owners + 1, -1)
        row[owner] = np.arange(len(owner))
        row = row[wanted]
        position = np.flatnonzero(row >= 0)
        return position, row[position]
    stop = np.cumsum(n_rows)
    position, place = expand_ranges((stop - n_rows)[wanted], stop[wanted])
    return position, order_by(owner, n_owners)[place]


@dataclass(frozen=True, eq=False)
class IndexDateRows:
    """The measured members of the sets that have a case, in the order of `NCCDesign.sets`.

    Attributes
    ----------
    member : array of int
        Each row's position among the study's cases followed by its controls.
    member_set : array of int
        Its position in `set_labels`.
    source : array of int
        The row of the design's ordinary `y` that is at risk at the set's time.
    subject : array of int
        The position of the row's person among the subjects.
    follow_up : FollowUp
        From entry to the set's time, with an event for the set's cases.
    set_labels : Index
    """

    member: Ints
    member_set: Ints
    source: Ints
    subject: Ints
    follow_up: FollowUp
    set_labels: pd.Index

    @classmethod
    def of(cls, chain: WeightChain) -> IndexDateRows:
        recipe = chain.recipe
        members, (rows, subject) = read_sets(recipe, _OWNER), chain.rows
        if recipe.reused:
            refuse_another_outcome(recipe.study, recipe.subjects[subject], rows, _OWNER)
        found = SetRows.find(recipe, members, subject, rows)
        member = np.r_[found.case, len(members.case_set) + found.control]
        member_set = np.r_[members.case_set, members.control_set][member]
        time = np.empty(len(members.labels))
        time[members.case_set[found.case]] = rows.time[found.case_row]
        order = order_by(np.argsort(members.labels.argsort())[member_set], len(time))
        source, member_set = np.r_[found.case_row, found.control_row][order], member_set[order]
        own = rows.take(source)
        follow_up = replace(own, time=time[member_set], cause=own.cause * (order < len(found.case)))
        return cls(member[order], member_set, source, subject[source], follow_up, members.labels)

    def align(self, table: Any, recipe: Recipe, subject: Any, set_column: Any) -> Any:
        """The table's row for each member of each set, without the columns that label it."""
        frame = as_frame(table, "table")
        if subject is None and has_row_numbers(frame.index) and not _is_own_file(frame, recipe):
            raise ValueError(
                "`table` has only row numbers for an index. Name the column that holds the "
                "subjects' labels as `subject=`."
            )
        owners, subject_columns = _labels(frame, subject, "subject")
        sets, set_columns = _labels(frame, set_column, "set_column")
        if subject is None and not set_columns and owners.nlevels > 1:
            owners = owners.droplevel(set_column)
        person = find_labels(owners, recipe.labels, name="`table`", within="the design")
        number = find_labels(sets, self.set_labels, name="`set_column`", within="the design")
        n, people = len(recipe.labels), recipe.subjects[self.subject]
        wanted = pd.Index(self.member_set * n + people)
        place = wanted.get_indexer(np.where((person < 0) | (number < 0), -1, number * n + person))
        used = np.flatnonzero(place >= 0)
        count = np.bincount(place[used], minlength=len(wanted))

        def pairs(bad: Ints) -> str:
            labels = self.set_labels[self.member_set[bad]], recipe.labels[people[bad]]
            return examples(list(zip(*labels, strict=True)))

        if len(absent := np.flatnonzero(count == 0)):
            raise ValueError(
                f"`table` has no row for {len(absent):,} of the {len(count):,} members of the "
                f"sets; missing are the pairs of set and subject {pairs(absent)}. Label sets and "
                "subjects as `design.sets` does. People with no records need rows too: join the "
                'records to `design.sets` with `how="left"`. For failed assays use '
                "`design.drop_unmeasured`."
            )
        if len(repeated := np.flatnonzero(count > 1)):
            raise ValueError(
                f"`table` has several rows for {len(repeated):,} pairs of set and subject: "
                f"{pairs(repeated)}. Reduce each pair's records to one row of values as of the "
                "index date, for instance with `groupby`."
            )
        rows = np.empty(len(wanted), dtype=np.intp)
        rows[place[used]] = used
        columns = np.setdiff1d(np.arange(frame.shape[1]), [*subject_columns, *set_columns])
        if isinstance(table, np.ndarray):
            return table[rows][:, columns]
        if nw.dependencies.is_polars_dataframe(table):
            return table[rows].select(frame.columns[columns].tolist())
        return frame.iloc[rows, columns].set_axis(recipe.labels[people])


def _is_own_file(frame: pd.DataFrame, recipe: Recipe) -> bool:
    """Whether the design labels people by the row numbers of a matched file of this length."""
    return not recipe.has_weights and frame.index.equals(recipe.labels)


def _labels(frame: pd.DataFrame, name: Any, argument: str) -> tuple[Any, list[int]]:
    """The labels in the columns or index levels of this name, and the columns' positions.

    With no name they are the whole index.
    """
    if name is None:
        return frame.index, []
    names = name if isinstance(name, list) else [name]
    if all(each in frame.index.names and each not in frame.columns for each in names):
        return frame.index.to_frame(index=False)[name], []
    positions = list(column_positions(frame.columns, name, argument))
    return frame.iloc[:, positions if len(positions) > 1 else positions[0]], positions
