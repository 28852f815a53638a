"""One row for each member of each matched set, for covariates as of the sets' index dates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from sknccs._numerics.indexing import order_by
from sknccs._tables import as_frame, column_positions, examples, find_labels, has_row_numbers
from sknccs._typing import Ints
from sknccs.design._studies.recipe import Recipe
from sknccs.design._views.set_rows import SetRows, read_sets, refuse_another_outcome
from sknccs.design._weights.chain import WeightChain
from sknccs.outcome._api import FollowUp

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
