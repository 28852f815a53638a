"""Reading the masks, labels and tables by which users point at a design's people."""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from sknccs._numerics.indexing import order_by
from sknccs._tables import (
    as_column,
    as_frame,
    check_labels,
    column_positions,
    compare_follow_up,
    examples,
    find_labels,
    has_row_numbers,
    is_numbered,
    locate,
    read_flags,
)
from sknccs._typing import Array, Bools, Ints
from sknccs._warnings import warn
from sknccs.design._reading.row_numbers import label_rows, warn_if_mispaired
from sknccs.design._studies.recipe import Recipe
from sknccs.outcome._api import EVENT_NAMES, remember_table


def in_order_of(values: Any, labels: pd.Index, name: str) -> Any:
    """One value for each label: by label if `values` is a labelled Series, else by position."""
    if len(values) != len(labels):
        raise ValueError(
            f"{name} has {len(values):,} values where {len(labels):,} are needed, one for each "
            "person."
        )
    if not isinstance(values, pd.Series) or values.index.equals(labels):
        return values
    if has_row_numbers(values.index):
        reordered = is_numbered(labels) and labels.min() == 0 and labels.max() == len(labels) - 1
        if reordered and not np.array_equal(values.to_numpy()[labels], values):
            warn(
                f"{name} has the table's row numbers in another order, as if the table had been "
                "sorted since, yet its values are paired with the rows by position. Take it from "
                "the sorted table or, if they do pair up as they stand, pass `.to_numpy()`."
            )
        return values
    check_labels(values.index, name)
    return values.iloc[locate(labels, values.index, name="the table", within=name)]


def read_mask(values: Any, labels: pd.Index, name: str) -> Bools:
    """A flag for each label."""
    as_column(values, name)
    return read_flags(in_order_of(values, labels, name), name)


def is_mask(values: Any, name: str, lengths: tuple[int, ...]) -> bool:
    """Whether these are flags, as opposed to labels."""
    if isinstance(values, pd.DataFrame | pd.Index | set | frozenset) or not len(values):
        return False
    if isinstance(values, list) and isinstance(values[0], tuple):
        return False
    column = as_column(values, name)[0]
    return column.dtype == bool or (2 < len(column) in lengths and column.isin([0, 1]).all())


def align(
    table: Any, recipe: Recipe, row_subject: Ints, subject: Any, y: Array
) -> tuple[Any, Array]:
    """The result of `Design.align`: the table's row for each of these subjects, and their `y`."""
    if subject is not None:
        table = as_frame(table, "table")
        positions = column_positions(table.columns, subject, "subject")
        table = table.set_index(list(table.columns[positions]))
    people = recipe.subjects[row_subject]
    frame, rows = people_rows(table, recipe, people, "table")
    if isinstance(table, np.ndarray) or nw.dependencies.is_polars_dataframe(table):
        X = table[rows]
    else:
        X = frame.take(rows)
        X.index = recipe.labels.take(people)
    if len(people) > len(recipe.subjects) and not frame.index.is_unique:
        _warn_if_periods_moved(X, y, frame.index, recipe)
    return X, remember_table(y, X)


def _warn_if_periods_moved(X: pd.DataFrame, y: Array, given: pd.Index, recipe: Recipe) -> None:
    """A person's several rows are paired with those of `y` in order. Warn if that seems wrong.

    `given` is the index of the whole table that `X` was taken from.
    """
    found = compare_follow_up(X, y["entry"], y["time"], y["event"], EVENT_NAMES)
    contradiction, records = found.contradiction, recipe.records
    if not found and records is not None and len(given) == len(records.owner):
        # Sorting by time is harmless only if the outcome was in order of time.
        goes_back = (y["subject"][1:] == y["subject"][:-1]) & (np.diff(y["time"]) < 0)
        if goes_back.any() and not np.array_equal(find_labels(given, recipe.labels), records.owner):
            contradiction = "its labels are in another order than when the outcome was given"
    if contradiction:
        warn(
            f"Each person's rows of `table` seem to be in another order than their rows of `y`: "
            f"{contradiction}. They are paired in order, so the results would be wrong. Sort the "
            "table before `make_outcome`, and give `align` its rows in that same order."
        )


def people_rows(
    table: Any, recipe: Recipe, people: Ints, name: str, *, whole_cohort: bool = False
) -> tuple[pd.DataFrame, Ints]:
    """As `table_rows`, using all that the design knows to pair the rows and to check the result."""
    frame = as_frame(table, name)
    labelled = label_rows(frame, recipe, f"`{name}`")
    if labelled is not None:
        found = table_rows(labelled, recipe.labels, people, name, whole_cohort=whole_cohort)[1]
        return frame, labelled.to_numpy()[found]
    rows = table_rows(frame, recipe.labels, people, name, whole_cohort=whole_cohort)[1]
    warn_if_mispaired(frame, rows, recipe, people, name)
    return frame, rows


def table_rows(
    table: Any, labels: pd.Index, people: Ints, name: str, *, whole_cohort: bool = False
) -> tuple[pd.DataFrame, Ints]:
    """The table, and its row for each of `people`, who are positions in `labels`, in order.

    Where one of them is there several times, the table has either one row for that person, or as
    many, which are taken in order.
    """
    frame = as_frame(table, name)
    index, name = frame.index, f"`{name}`"
    _refuse_row_numbers(index, labels, name)
    several = bool((people[1:] == people[:-1]).any())
    if several and not index.is_unique:
        return frame, _repeated_rows(index, labels, people, name)
    check_labels(index, name, frame)
    rows = people if index.equals(labels) else find_labels(labels[people], index, within=name)
    if (rows < 0).any():
        absent = labels[people[rows < 0]].unique()
        if (rows < 0).all():
            raise ValueError(
                f"{name} has no row for any of the design's people: all their labels, such as "
                f"{examples(absent, 3)}, are missing from its own, such as {examples(index, 3)}. "
                "Use `set_index` on the column that identifies subjects, and spell them alike."
            )
        whose, way_out = "design's subjects", "if these assays failed, use `design.drop_unmeasured`"
        if whole_cohort:
            whose, way_out = "cohort's people", "it must hold everyone, sampled or not"
        raise ValueError(
            f"{name} has no row for {len(absent):,} of the {whose}; missing are the labels "
            f"{examples(absent)}. Its own labels are {examples(index, 3)}. Use `set_index` on the "
            f"column that identifies subjects; {way_out}."
        )
    return frame, rows


def _refuse_row_numbers(index: pd.Index, labels: pd.Index, name: str) -> None:
    """Row numbers may pass for labels, and pair everyone with somebody else's row."""
    if not has_row_numbers(index) or index.equals(labels):
        return
    rows_of_this_table = (
        labels.name is None
        and pd.api.types.is_integer_dtype(labels)
        and labels.min() >= 0
        and labels.max() < len(index)
    )
    if not rows_of_this_table:
        raise ValueError(
            f"{name} has {len(index):,} rows and only row numbers for an index, while the design "
            f"knows {len(labels):,} people by the labels {examples(labels, 3)}: the subjects' "
            "labels are missing. Use `set_index` on the column that holds them, or `subject=`."
        )


def _repeated_rows(index: pd.Index, labels: pd.Index, people: Ints, name: str) -> Ints:
    owner = find_labels(index, labels, name=name, within="the design")
    wanted = np.bincount(people, minlength=len(labels))
    rows = np.flatnonzero((owner >= 0) & (wanted[owner] > 0))
    differs = np.flatnonzero(np.bincount(owner[rows], minlength=len(labels)) != wanted)
    if len(differs):
        raise ValueError(
            f"{name} and the outcome have different numbers of rows for the subjects "
            f"{examples(labels[differs])}. Give {name} one row per person, or the same rows in "
            "the same order as the `y` given to `with_outcome`."
        )
    return rows[order_by(owner[rows], len(labels))]
