"""Subjects' labels: check them, and find one table's in another."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables._containers import as_column, is_numeric
from sknccs._tables._messages import count, examples, refuse_missing, show
from sknccs._tables._text import as_text
from sknccs._typing import Bools, Ints

_INTEGER = re.compile(r"(-?)0*(\d+)(?:\.0*)?", re.ASCII)
_HASHED_LABELS = 1 << 16  # a longer index that is sorted is faster to search than to hash


def check_labels(index: pd.Index, name: str, table: pd.DataFrame | None = None) -> None:
    """Refuse missing labels, and repeated ones, even if spaces or types tell the repeats apart.

    With the `table` that has this index, the advice depends on whether the repeated rows differ.
    """
    if isinstance(index, pd.RangeIndex):
        return
    index = _as_index(index, name)
    refuse_missing(_missing(index), f"The index of {name}")
    keys = index
    if index.dtype.kind == "O" and not isinstance(index, pd.MultiIndex):
        keys = index.str.strip() if index.inferred_type == "string" else index.map(as_text)
    if not keys.is_unique:
        repeated = index[keys.duplicated()].unique()
        raise ValueError(
            f"{name} has {count(len(repeated), 'repeated label')}: {examples(repeated)}. Each "
            f"subject needs one row and a label of their own. {_advice_on_repeats(keys, table)}"
        )


def is_reordered(index: pd.Index, other: pd.Index) -> bool:
    """Whether two indexes hold the same labels, in different orders."""
    if len(index) != len(other) or index.nlevels != other.nlevels or index.equals(other):
        return False
    return bool(index.isin(other).all() and other.isin(index).all())


def check_same_order(**columns: Any) -> None:
    """Refuse pandas arguments that hold the same labels in different orders."""
    labelled = [(k, v.index) for k, v in columns.items() if isinstance(v, pd.Series | pd.DataFrame)]
    for name, index in labelled[1:]:
        first_name, first = labelled[0]
        if is_reordered(index, first):
            raise ValueError(
                f"`{name}` has the labels of `{first_name}` in another order. Reorder it with "
                "`.loc` or, if the rows do pair up as they stand, pass `.to_numpy()`."
            )


def is_numbered(index: pd.Index) -> bool:
    """Whether an index may hold row numbers, perhaps sorted or filtered since they were given."""
    return index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"


def has_row_numbers(index: pd.Index) -> bool:
    """Whether this is the index that a table gets when nobody gives it one."""
    return index.name is None and index.nlevels == 1 and index.equals(pd.RangeIndex(len(index)))


def differing_columns(table: pd.DataFrame, person: Ints) -> list[Any]:
    """The names of the columns whose values differ between rows of one person."""
    _, first, owner = np.unique(person, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[owner] != np.arange(len(person)))
    later, earlier = (
        table.iloc[rows].reset_index(drop=True) for rows in (repeats, first[owner[repeats]])
    )
    return [name for name in table.columns if not later[name].equals(earlier[name])]


def _advice_on_repeats(keys: pd.Index, table: pd.DataFrame | None) -> str:
    other_column = "If they are different people, use `set_index` on a column that shows it."
    if table is None:
        return other_column
    differing = differing_columns(table, keys.factorize()[0])
    if not differing:
        return "The repeats are exact copies: keep one with `table[~table.index.duplicated()]`."
    return (
        f"The repeated rows differ in {examples(differing)}, so none can stand for the others. "
        "Combine repeated assays, as with `groupby(level=0).mean()`; give values that change "
        "over time their own rows of follow-up, with `subject=`; for values at each set's index "
        f"date, pass `set_column=` to `align`. {other_column}"
    )


def locate(labels: Any, index: pd.Index, *, name: str, within: str, further_hint: str = "") -> Ints:
    """The position of each label in a unique `index`. All must be there."""
    labels = _as_index(labels, name)
    positions = find_labels(labels, index, name=name, within=within)
    if (absent := positions < 0).any():
        refuse_missing(_missing(labels), name)
        unknown = labels[absent].unique()
        hint = "Check that both tables label subjects in the same way."
        if index.equals(pd.RangeIndex(len(index))):
            hint = "These are row numbers: if a column identifies subjects, use `set_index` on it."
        raise ValueError(
            f"{name} has {count(len(unknown), 'label')} missing from {within}: "
            f"{examples(unknown)}. The labels there are {examples(index, 3)}. {hint}{further_hint}"
        )
    return positions


def find_labels(
    labels: Any, index: pd.Index, *, name: str = "one table", within: str = "the other table"
) -> Ints:
    """The position of each label in a unique `index`, or -1.

    Labels of different types (7, 7.0, "7", " 7", "007") are paired when there is one way to do it.
    """
    labels, index = _as_index(labels, name), _as_index(index, within)
    if not len(labels) or not len(index) or labels.nlevels != index.nlevels:
        return np.full(len(labels), -1, dtype=np.intp)
    if isinstance(index, pd.MultiIndex):
        return _find_tuples(labels, index, name, within)
    if is_numeric(labels.dtype) and is_numeric(index.dtype):
        return _find_numbers(labels, index)
    codes, wanted = labels.factorize()
    found = np.full(len(wanted), -1, dtype=np.intp)
    # Across kinds pandas would parse text as dates, guessing between day and month.
    if wanted.dtype.kind == index.dtype.kind:
        found = index.get_indexer(wanted)
    if (found < 0).any():
        found = _reconcile(wanted, index, found, name, within)
    return np.append(found, -1)[codes]


def _as_index(labels: Any, name: str) -> pd.Index:
    if isinstance(labels, pd.MultiIndex):
        return labels if labels.nlevels > 1 else _as_index(labels.get_level_values(0), name)
    if isinstance(labels, pd.DataFrame) and labels.shape[1] > 1:
        return pd.MultiIndex.from_frame(labels)
    if not (isinstance(labels, pd.Index) and is_numeric(labels.dtype)):
        if isinstance(labels, list | tuple | set | frozenset):
            labels = pd.Series(list(labels), dtype=object)
        column = as_column(labels, name)[0]
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = as_column(np.asarray(column), name)[0]
        if column.dtype == object and len(column) and isinstance(column.iloc[0], tuple):
            return pd.Index(column.tolist())
        labels = pd.Index(column)
    if labels.dtype.kind == "f":
        rounded = np.abs(labels.to_numpy()) >= 2.0 ** (np.finfo(labels.dtype).nmant + 1)
        if rounded.any():
            refuse_missing(_missing(labels), name)
            raise ValueError(
                f"{name} has labels such as {show(labels[rounded][0])}, too long for "
                f"{labels.dtype} to hold every digit. Read them as text, with `dtype=str`."
            )
    return labels


def _missing(index: pd.Index) -> Bools:
    if isinstance(index, pd.MultiIndex):
        return np.any([_missing(index.get_level_values(i)) for i in range(index.nlevels)], axis=0)
    missing = index.isna()
    if index.dtype.kind == "O" and index.dropna().inferred_type in ("string", "mixed-integer"):
        missing = missing | index.str.strip().isin([""])
    return missing


def _key(label: Any) -> str:
    text = as_text(label)
    match = _INTEGER.fullmatch(text)
    return match[1] + match[2] if match else text


def _reconcile(wanted: pd.Index, index: pd.Index, exact: Ints, name: str, within: str) -> Ints:
    """Pair the distinct labels that had no exact match by what they spell."""
    codes, keys = pd.Index([_key(label) for label in index.tolist()], dtype=object).factorize()
    rest = np.flatnonzero(exact < 0)
    hit = keys.get_indexer(pd.Index([_key(label) for label in wanted[rest].tolist()], dtype=object))
    rest, hit = rest[hit >= 0], hit[hit >= 0]
    way_out = "Read the labels of both tables as text, with `dtype=str`, and spell them alike."
    if (shared := np.bincount(codes)[hit] > 1).any():
        first = shared.argmax()
        raise ValueError(
            f"The label {show(wanted[rest[first]])} in {name} could be any of "
            f"{examples(index[codes == hit[first]])} in {within}. {way_out}"
        )
    position = np.empty(len(keys), dtype=np.intp)
    position[codes] = np.arange(len(index))
    found = exact.copy()
    found[rest] = position[hit]
    if len(twice := np.flatnonzero(np.bincount(found[found >= 0]) > 1)):
        raise ValueError(
            f"The labels {examples(wanted[found == twice[0]])} in {name} would all be "
            f"{show(index[twice[0]])} in {within}. {way_out}"
        )
    return found


def _find_numbers(labels: pd.Index, index: pd.Index) -> Ints:
    long = len(index) > _HASHED_LABELS and not isinstance(index, pd.RangeIndex)
    if not (long and labels.dtype == index.dtype and index.is_monotonic_increasing):
        return index.get_indexer(labels)
    wanted, known = labels.to_numpy(), index.to_numpy()
    order = np.argsort(wanted)
    found = np.empty(len(wanted), dtype=np.intp)
    found[order] = np.searchsorted(known, wanted[order]).clip(max=len(known) - 1)
    return np.where(known[found] == wanted, found, -1)


def _find_tuples(labels: pd.MultiIndex, index: pd.MultiIndex, name: str, within: str) -> Ints:
    labels, index = labels.remove_unused_levels(), index.remove_unused_levels()
    codes = [
        np.append(find_labels(mine, theirs, name=name, within=within), -1)[level_codes]
        for mine, theirs, level_codes in zip(labels.levels, index.levels, labels.codes, strict=True)
    ]
    return index.get_indexer(pd.MultiIndex(levels=index.levels, codes=codes))
