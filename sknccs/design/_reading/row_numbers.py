"""Pairing a table with a design's people when either has row numbers in place of labels."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import (
    NO_EVIDENCE,
    Evidence,
    MatchingColumn,
    SourceTable,
    compare_follow_up,
    compare_matching,
    differing_columns,
    examples,
    find_labels,
    has_row_numbers,
    is_numbered,
)
from sknccs._typing import Array, Bools, Ints
from sknccs._warnings import warn
from sknccs.design._studies.recipe import Recipe, Records
from sknccs.design._studies.study import UnsupportedError
from sknccs.outcome._api import EVENT_NAMES, check_new_outcome, read_outcome

# Where `NCCDesign.sets` and `reset_index` put labels that have no name.
_DEFAULT_LABEL_COLUMNS = ("subject", "index")


def source_of(recipe: Recipe) -> SourceTable | None:
    """What the design remembers of the table that it was made from. Version 1 files keep none."""
    if len(recipe.parts) > 1:
        return None
    in_records = None if recipe.records is None else recipe.records.follow_up.source
    return recipe.study.follow_up.source or in_records


def with_matched_file(recipe: Recipe, file: pd.DataFrame, person: Ints) -> Recipe:
    """The recipe of a `from_matched` design, remembering whose each row of its file is."""
    follow_up = replace(recipe.study.follow_up, source=SourceTable.of_matched_file(file, person))
    return replace(recipe, records=Records(follow_up))


def matching_columns(recipe: Recipe, people: Ints) -> list[MatchingColumn]:
    """These people's values of the variables that the first study matched or stratified on."""
    study = recipe.study
    # A person with several rows may have other values in each.
    if (
        recipe.records is None
        or recipe.records.person is not None
        or (people[1:] <= people[:-1]).any()
    ):
        return []
    if recipe.parts[0].members is not None or people[-1] >= len(study.stratum):
        return []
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


def label_rows(frame: pd.DataFrame, recipe: Recipe, name: str) -> pd.Series | None:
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
    for column, known in source.identifiers.items():
        if index.name == column:
            given = index
        elif column in frame.columns and is_numbered(index):
            given = pd.Index(frame[column])
            if given.equals(known) and index.equals(recipe.labels):
                return None
        else:
            continue
        if known.is_unique and not known.hasnans:
            owner = find_labels(given, known, name=name, within="the cohort")
            if given is index or np.isin(recipe.subjects, owner).all():
                return owner
    # `NCCDesign.sets` and `reset_index` give the row numbers such names themselves.
    names = set(source.checksums.names) - set(_DEFAULT_LABEL_COLUMNS)
    if index.name is not None and index.name in names and not index.equals(recipe.labels):
        raise ValueError(
            f"{name} is labelled by {index.name!r}, but the design was made from a table in which "
            f"that was an ordinary column, so it knows its people by row number only. Call "
            f"`set_index({index.name!r})` on the cohort before drawing or describing the study."
        )
    return None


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
            f"`subject={column!r}`."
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
        if column != labels.name and _compare_whole_table(frame, recipe).confirms:
            return
        way_out = f"`set_index({column!r})`, or pass `subject={column!r}` to `align`."
        if labels.name in (None, column):
            raise ValueError(
                f"{name} has only row numbers for an index, and its column {column!r} holds the "
                f"subjects' labels. Use {way_out}"
            )
        warn(
            f"The index of {name} has no name and may be row numbers, but is taken for the "
            f"subjects' labels. If its column {column!r} holds them, use {way_out}"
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


def warn_if_mispaired(
    frame: pd.DataFrame, rows: Ints, recipe: Recipe, people: Ints, name: str
) -> None:
    """Warn if the columns show that these rows of the table are not these people's."""
    found = _compare_whole_table(frame, recipe) if is_numbered(frame.index) else NO_EVIDENCE
    if not found.confirms:
        matched = compare_matching(frame, rows, lambda part: matching_columns(recipe, people[part]))
        found = matched if matched.contradiction else found or matched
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
            "the design is made and in this table."
        )


def _compare_whole_table(frame: pd.DataFrame, recipe: Recipe) -> Evidence:
    """Compare a table that has a row for all of the design's people with the one it was made of."""
    labels, source = recipe.labels, source_of(recipe)
    if not frame.index.equals(labels):
        if len(frame) < len(labels) or not is_numbered(labels) or not frame.index.is_unique:
            return NO_EVIDENCE
        rows = frame.index.get_indexer(labels)
        if (rows < 0).any():
            return NO_EVIDENCE
        frame = frame.iloc[rows, :200]
    found = NO_EVIDENCE
    if source is not None and (source.person is None or source.person.index.equals(labels)):
        found = source.checksums.compare(frame, "when the design was made")
    follow_up = recipe.study.follow_up
    if found or len(recipe.parts) > 1 or len(follow_up) != len(frame):
        return found
    return compare_follow_up(frame, follow_up.entry, follow_up.time, follow_up.event, EVENT_NAMES)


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
