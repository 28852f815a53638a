"""Finding a design's people in users' masks, labels and tables."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from sknccs._numerics.indexing import mask_of, order_by
from sknccs._tables import (
    Evidence,
    MatchingColumn,
    SourceTable,
    as_column,
    as_frame,
    check_labels,
    column_positions,
    compare_columns,
    differing_columns,
    examples,
    find_labels,
    has_row_numbers,
    is_numbered,
    is_reordered,
    locate,
    may_identify,
    read_flags,
)
from sknccs._typing import Array, Bools, Ints
from sknccs._warnings import warn
from sknccs.design._studies.recipe import Recipe, Records
from sknccs.design._studies.study import Study, UnsupportedError
from sknccs.outcome._api import FollowUp, check_new_outcome, read_outcome, remember_table

# Where `NCCDesign.sets` and `reset_index` put labels that have no name.
_DEFAULT_LABEL_COLUMNS = ("subject", "index")
# Where chance would give this many pairs of equal values, a column with none is no measurement.
_REPEATS_EXPECTED = 10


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
        reordered = is_numbered(labels) and is_reordered(labels, values.index)
        if reordered and not np.array_equal(values.to_numpy()[labels], values):
            warn(
                f"{name} has the table's row numbers in another order, as if the table had been "
                "sorted since, yet its values are paired with the rows by position. Take it from "
                "the sorted table or, if they do pair up as they stand, pass `.to_numpy()`.",
                key=("rows", name),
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
    if recipe.lag is None or recipe.given_records is None:
        frame, rows = people_rows(table, recipe, people, "table")
    else:
        # A table with several rows for each person also has those that lie within the lag.
        given, owner = recipe.given_records.rows_of(recipe.subjects)
        frame, rows = people_rows(table, recipe, recipe.subjects[owner], "table")
        rows = rows[np.isin(given, recipe.given_records.after(recipe.lag)[0])]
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
    found = compare_columns(X, follow_up=FollowUp(y["entry"], y["time"], y["cause"]))
    contradiction, records = found.contradiction, recipe.given_records
    if not found and records is not None and len(given) == len(records.owner):
        # Sorting by time is harmless only if the outcome was in order of time.
        goes_back = (y["subject"][1:] == y["subject"][:-1]) & (np.diff(y["time"]) < 0)
        if goes_back.any() and not np.array_equal(find_labels(given, recipe.labels), records.owner):
            contradiction = "its labels are in another order than when the outcome was given"
    if contradiction:
        warn(
            f"Each person's rows of `table` seem to be in another order than their rows of `y`: "
            f"{contradiction}. They are paired in order, so the results would be wrong. Sort the "
            "table before `make_outcome`, and give `align` its rows in that same order.",
            key=("rows", "table"),
        )


def people_rows(
    table: Any, recipe: Recipe, people: Ints, name: str, *, whole_cohort: bool = False
) -> tuple[pd.DataFrame, Ints]:
    """As `_table_rows`, using all that the design knows to pair the rows and check the result."""
    frame = as_frame(table, name)
    labelled = _label_rows(frame, recipe, f"`{name}`")
    if labelled is not None:
        found = _table_rows(labelled, recipe.labels, people, name, whole_cohort=whole_cohort)[1]
        return frame, labelled.to_numpy()[found]
    rows = _table_rows(frame, recipe.labels, people, name, whole_cohort=whole_cohort)[1]
    _warn_if_mispaired(frame, rows, recipe, people, name)
    return frame, rows


def find_people(frame: pd.DataFrame, recipe: Recipe, name: str) -> Ints:
    """The row of each of the design's people in a table with one row for each person, or -1."""
    labelled = _label_rows(frame, recipe, name)
    if labelled is None:
        return find_labels(recipe.labels, frame.index, name="the design", within=name)
    return np.append(labelled.to_numpy(), -1)[find_labels(recipe.labels, labelled.index)]


def _table_rows(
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


def source_of(recipe: Recipe) -> SourceTable | None:
    """What the design remembers of the table that it was made from. Version 1 files keep none."""
    if len(recipe.parts) > 1:
        return None
    in_records = None if recipe.given_records is None else recipe.given_records.follow_up.source
    return recipe.study.follow_up.source or in_records


def with_matched_file(recipe: Recipe, file: pd.DataFrame, person: Ints) -> Recipe:
    """The recipe of a `from_matched` design, remembering whose each row of its file is."""
    follow_up = replace(recipe.study.follow_up, source=SourceTable.of_matched_file(file, person))
    return replace(recipe, given_records=Records(follow_up))


def matching_columns(recipe: Recipe, people: Ints) -> list[MatchingColumn]:
    """These people's values of the variables that the first study matched or stratified on."""
    study = recipe.study
    # A person with several rows may have other values in each.
    if (
        recipe.given_records is None
        or recipe.given_records.person is not None
        or (people[1:] <= people[:-1]).any()
    ):
        return []
    if recipe.parts[0].members is not None or people[-1] >= len(study.stratum):
        return []
    return study_columns(study, people)


def study_columns(study: Study, people: Ints) -> list[MatchingColumn]:
    """These people's values of the study's exact-matching variables, and then of its calipers."""
    stratum, columns = study.stratum[people], []
    for name, levels in zip(study.levels.columns.tolist(), study.levels.to_numpy().T, strict=True):
        is_number = pd.api.types.infer_dtype(levels) in ("integer", "floating", "boolean")
        numbers = levels.astype(float)[stratum] if is_number else None
        columns.append(MatchingColumn(name, pd.factorize(levels)[0][stratum], numbers))
    if study.measures.shape[1]:
        try:
            matching = study.set_members().matching
        except UnsupportedError:
            matching = None
        for j, name in enumerate(matching.calipers if matching else ()):
            columns.append(MatchingColumn(name, None, study.measures[people, j]))
    return columns


def _label_rows(frame: pd.DataFrame, recipe: Recipe, name: str) -> pd.Series | None:
    """The table's row for each label of the design, if the table's index is not those labels.

    The rows are found through a column of identifiers, or as those of a matched file. The result
    is None if the index is to be read as the labels.
    """
    source = source_of(recipe)
    owner = None
    if source is not None and source.person is not None:
        owner = _owners_in_matched_file(frame, recipe, source, name)
        if owner is not None:
            return _first_row_of_each(frame, owner, recipe.labels, name)
    elif source is not None:
        owner = _owners_by_identifier(frame, recipe, source, name)
    if owner is None:
        _refuse_row_numbers_beside_labels(frame, recipe, source, name)
        return None
    rows = np.flatnonzero(owner >= 0)
    return pd.Series(rows, index=recipe.labels[owner[rows]])


def _owners_by_identifier(
    frame: pd.DataFrame, recipe: Recipe, source: SourceTable, name: str
) -> Ints | None:
    """Each row's person, if the cohort had row numbers and a column of identifiers, as this has."""
    index = frame.index
    if index.name in source.identifiers and _is_key(known := source.identifiers[index.name]):
        return find_labels(index, known, name=name, within="the cohort")
    if is_numbered(index):
        return _owners_by_inferred_key(frame, recipe, source, name)
    # `NCCDesign.sets` and `reset_index` give the row numbers such names themselves.
    names = set(source.checksums.names) - set(_DEFAULT_LABEL_COLUMNS)
    if index.name is not None and index.name in names and not index.equals(recipe.labels):
        raise ValueError(
            f"{name} is labelled by {index.name!r}, but the design was made from a table in which "
            f"that was an ordinary column, so it knows its people by row number only. Call "
            f"`set_index({index.name!r})` on the cohort before drawing or describing the study."
        )
    return None


def _is_key(values: pd.Index) -> bool:
    return may_identify(values) and values.is_unique and not values.hasnans


def _owners_by_inferred_key(
    frame: pd.DataFrame, recipe: Recipe, source: SourceTable, name: str
) -> Ints | None:
    """Each row's person by a column that identifies people, unless the index pairs them rightly.

    Only values decide. A column that differs from the cohort's while another agrees with it row
    for row is a covariate that was shuffled. Serial numbers that agree show nothing, since any
    table can be numbered afresh.
    """
    shared = {key: known for key, known in source.identifiers.items() if key in frame.columns}
    if frame.index.equals(recipe.labels) and all(
        known.equals(pd.Index(frame[key])) for key, known in shared.items()
    ):
        return None
    by_index, moves = recipe.labels.get_indexer(frame.index), {}
    for column, known in shared.items():
        given = pd.Index(frame[column])
        if (listed := by_index >= 0).any() and given[listed].equals(known[by_index[listed]]):
            if not _is_serial(known):
                return None
        elif _is_key(known):
            owner = find_labels(given, known, name=name, within="the cohort")
            if mask_of(owner + 1, len(recipe.labels) + 1)[1:][recipe.subjects].all():
                moves[column] = owner
    if not moves or _compare_with_design(frame.drop(columns=list(shared)), recipe).confirms:
        return None
    (column, owner), *others = moves.items()
    way_out = f"Pass `subject={column!r}` to `align`, or use `set_index`"
    if not all(np.array_equal(owner, other) for _, other in others):
        raise ValueError(
            f"{name} has only row numbers for an index, and its columns {examples(list(moves))} "
            f"pair its rows with different people. {way_out}, with the one that identifies them."
        )
    if all(map(_may_be_measurement, (shared[column] for column in moves))) and not np.array_equal(
        owner, by_index
    ):
        warn(
            f"{name} has only row numbers for an index, so its rows were paired with the cohort's "
            f"by the column {column!r}, which differs for every person. {way_out}, if it "
            "identifies them. If it is a measurement, give both tables an index of identifiers.",
            key=("rows", name),
        )
    return owner


def _is_serial(values: pd.Index) -> bool:
    return values.dtype.kind in "iuf" and bool((np.diff(values) == 1).all())


def _may_be_measurement(key: pd.Index) -> bool:
    """Whether these whole numbers are so far apart that they could all differ by chance."""
    if key.dtype.kind not in "iuf":
        return False
    n, n_possible = len(key), float(key.max()) - float(key.min()) + 1
    return n < n_possible and n * (n - 1) / (2 * n_possible) < _REPEATS_EXPECTED


def _owners_in_matched_file(
    frame: pd.DataFrame, recipe: Recipe, source: SourceTable, name: str
) -> Ints | None:
    """Each row's person, if the rows are those of the file given to `from_matched`."""
    assert source.person is not None
    index, labels, person = frame.index, recipe.labels, source.person
    if labels.equals(person.index) and np.array_equal(person, np.arange(len(person))):
        return None
    column = "subject" if labels.name is None else labels.name
    if index.nlevels == 1 and index.name == column:
        return None if index.is_unique else find_labels(index, labels, name=name)
    if not is_numbered(index) or column in frame.columns:
        return None
    if len(index) not in (len(person), len(labels)) or not person.index.is_unique:
        return None
    rows = person.index.get_indexer(index)
    owner = person.to_numpy()[rows]
    if (rows < 0).any() or len(np.unique(owner)) < len(labels):
        return None
    found = source.checksums.compare(frame.iloc[np.argsort(rows)], "in the table of sets")
    if found.contradiction:
        raise ValueError(
            f"{name} has only row numbers for an index, and they are no longer those of the "
            f"table of sets: {found.contradiction}. Keep its column of subjects, and pass "
            f"`subject={column!r}`."
        )
    repeats_agree = len(owner) > len(labels) and not differing_columns(frame, owner)
    could_be_labels = is_numbered(labels) and labels.isin(index).all()
    if found.confirms or repeats_agree or (len(owner) > len(labels) and not could_be_labels):
        return owner
    if could_be_labels and not np.array_equal(labels[owner], index):
        warn(
            f"{name} has only row numbers for an index, which are taken for the subjects' labels. "
            "But it has as many rows as the table of sets: if they are that table's rows, this "
            f"pairs them with the wrong people. Keep the column of subjects, and pass "
            f"`subject={column!r}`.",
            key=("rows", name),
        )
    return None


def _first_row_of_each(frame: pd.DataFrame, owner: Ints, labels: pd.Index, name: str) -> pd.Series:
    """One row for each person, of a table in which a control has a row for each of their sets."""
    rows = np.flatnonzero(owner >= 0)
    if differing := differing_columns(frame.iloc[rows], owner[rows]):
        raise ValueError(
            f"{name} has several rows for people who are in several sets, and these differ in "
            f"{examples(differing)}. Select only the covariates; if they are values at each "
            "set's index date, pass `subject=` and `set_column=`."
        )
    people, first = np.unique(owner[rows], return_index=True)
    return pd.Series(rows[first], index=labels[people])


def _refuse_row_numbers_beside_labels(
    frame: pd.DataFrame, recipe: Recipe, source: SourceTable | None, name: str
) -> None:
    """Refuse to read an index of row numbers as labels, when a column holds the labels."""
    index, labels = frame.index, recipe.labels
    if not is_numbered(index) or labels.nlevels > 1:
        return
    candidates: list[Any] = [labels.name]
    if labels.name is None:
        if source is None and index.equals(labels):
            return
        own = source.checksums.names if source and source.person is None else ()
        candidates = [column for column in _DEFAULT_LABEL_COLUMNS if column not in own]
    elif not index.equals(labels):
        # The identifiers may have another name here.
        candidates += [
            column for column, dtype in frame.dtypes.iloc[:20].items() if dtype.kind in "iu"
        ]
    for column in candidates:
        if column not in frame.columns or index.equals(pd.Index(frame[column])):
            continue
        owner = find_labels(frame[column], labels, name=name, within="the design")
        if not np.isin(recipe.subjects, owner).all():
            continue
        if column != labels.name and _compare_with_design(frame, recipe).confirms:
            return
        way_out = f"`set_index({column!r})`, or pass `subject={column!r}` to `align`."
        if labels.name in (None, column):
            raise ValueError(
                f"{name} has only row numbers for an index, and its column {column!r} holds the "
                f"subjects' labels. Use {way_out}"
            )
        warn(
            f"The index of {name} has no name and may be row numbers, but is taken for the "
            f"subjects' labels. If its column {column!r} holds them, use {way_out}",
            key=("rows", name),
        )
        return
    if not recipe.has_weights and source is None and has_row_numbers(index):
        n_members = len(recipe.study.case) + len(recipe.study.control)
        if len(index) == n_members > len(labels):
            raise ValueError(
                f"{name} has only row numbers for an index, and a row for each member of each "
                "set, so they are not the subjects' labels. Keep the column of subjects, and "
                "pass `subject=`."
            )


def _warn_if_mispaired(
    frame: pd.DataFrame, rows: Ints, recipe: Recipe, people: Ints, name: str
) -> None:
    """Warn if the columns show that these rows of the table are not these people's."""
    found = _compare_with_design(frame, recipe, people, rows)
    contradiction = found.contradiction
    longer = has_row_numbers(frame.index) and len(frame) > len(recipe.labels)
    if not found and longer and recipe.is_cohort and has_row_numbers(recipe.labels):
        contradiction = (
            f"it has only row numbers for an index, and {len(frame):,} rows where the cohort had "
            f"{len(recipe.labels):,}"
        )
    if contradiction:
        warn(
            f"The rows of `{name}` seem to be paired with the wrong people: {contradiction}. "
            "Sorting or merging and then resetting the index does this, and the results would be "
            "wrong. Use `set_index` on the column that identifies subjects, in the cohort before "
            "the design is made and in this table.",
            key=("rows", name),
        )


def _compare_with_design(
    frame: pd.DataFrame, recipe: Recipe, people: Ints | None = None, rows: Ints | None = None
) -> Evidence:
    """What the columns show about the table's index as labels, and about `rows` as `people`.

    A table whose row numbers cover all the design's people is compared with the cohort's table.
    """
    labels, source, index = recipe.labels, source_of(recipe), frame.index
    is_whole = is_numbered(index) and index.equals(labels)
    if not is_whole and is_numbered(index) and is_numbered(labels) and index.is_unique:
        order = index.get_indexer(labels) if len(index) >= len(labels) else np.array([-1])
        if is_whole := bool((order >= 0).all()):
            frame, rows = frame.iloc[order, :200], people
    earlier = matching = None
    if is_whole and source and (source.person is None or source.person.index.equals(labels)):
        earlier = partial(source.checksums.compare, when="when the design was made")
        if (found := earlier(frame)).confirms:  # the usual case: the cohort's own table
            return found
    if people is not None and rows is not None:
        matching = rows, lambda part: matching_columns(recipe, people[part])
    follow_up = recipe.study.follow_up
    has_follow_up = is_whole and len(recipe.parts) == 1 and len(follow_up) == len(frame)
    return compare_columns(
        frame, matching=matching, earlier=earlier, follow_up=follow_up if has_follow_up else None
    )


def labels_for_sets(frame: pd.DataFrame, members: Any, is_case: Bools, event: Bools) -> pd.Index:
    """The labels of the cohort's rows to which `members`, the subjects of a table of sets, refer.

    They are the index, unless that has row numbers and the cohort has the same column as the sets.
    `NCCDesign.sets` lists row numbers under "subject", so the column must also fit the cases.
    """
    column = getattr(members, "name", None)
    if not is_numbered(frame.index) or column not in frame.columns:
        return frame.index
    labels = pd.Index(frame[column])
    if not labels.is_unique or labels.hasnans:
        return frame.index
    if column != "subject":
        return labels
    person = find_labels(members, labels)
    return labels if (person >= 0).all() and event[person[is_case]].all() else frame.index


def check_outcome_order(recipe: Recipe, y: Array, people: Ints) -> None:
    """Check a new outcome, with one row for each of these people, for signs of another order."""
    known = recipe.study.follow_up
    is_known = len(recipe.parts) == 1 and people.max() < len(known)
    old_time = known.time[people] if is_known else None
    check_new_outcome(y, read_outcome(y), recipe.labels[people], old_time)
