"""Find the columns that a user names."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables._messages import count, examples, show


def column_positions(columns: pd.Index, spec: Any, argument: str) -> list[int]:
    """Positions of the columns in `spec`: None, a name, a position or a list of them."""
    if spec is None:
        return []
    argument = quoted(argument)
    labels = list(columns)
    single = isinstance(spec, str) or (isinstance(spec, tuple) and spec in labels)
    items = list(spec) if isinstance(spec, Iterable) and not single else [spec]
    positions = [_position(labels, item, argument) for item in items]
    for i, position in enumerate(positions):
        if position in positions[:i]:
            raise ValueError(f"{argument} gives column {show(labels[position])} twice.")
    return positions


def name_words(column: Any) -> list[str]:
    """The lower-case words of a name, or of a column's name: "ageAt_entry" has three."""
    name = column if isinstance(column, str) else getattr(column, "name", None)
    if not isinstance(name, str):
        return []
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def quoted(argument: str) -> str:
    """An argument's name in backticks; a longer phrase as it is."""
    return f"`{argument}`" if argument.isidentifier() else argument


def near_miss(labels: Iterable[Any], wanted: Any) -> str:
    """A sentence about the column that was probably meant, if there is one."""
    target = str(wanted).strip().casefold()
    for label in labels:
        text = str(label).strip().lstrip("\ufeff").casefold()
        if text == target:
            return f" There is {show(label)}, which differs in case, surrounding spaces or type."
        if text.endswith(f"__{target}"):
            return (
                f" There is {show(label)}: a ColumnTransformer adds such prefixes unless it has "
                "`verbose_feature_names_out=False`."
            )
    return ""


def _position(labels: list[Any], item: Any, argument: str) -> int:
    if isinstance(item, bool | np.bool_ | float | list | dict | np.ndarray | pd.Series):
        raise TypeError(
            f"{argument} takes the names or positions of columns, not {type(item).__name__} values."
        )
    named = labels.index(item) if item in labels else None
    if isinstance(item, int | np.integer):
        placed = int(item) % len(labels) if -len(labels) <= item < len(labels) else None
        if named is None and placed is None:
            raise ValueError(
                f"{argument} asks for position {item}, but the table has "
                f"{count(len(labels), 'column')}: {examples(labels, 20)}."
            )
        if named is not None and placed is not None and named != placed:
            raise ValueError(
                f"{argument} gives {item}, which is the name of one column and the position of "
                "another. Give the columns text names."
            )
        named = placed if named is None else named
    if named is None:
        hint = near_miss(labels, item)
        if labels == list(range(len(labels))):
            hint = (
                " The table has no column names: give a position or pass a DataFrame (in a "
                'pipeline, call `set_output(transform="pandas")`).'
            )
        raise ValueError(
            f"{argument} names the column {show(item)}, which is not in the table. Its columns "
            f"are {examples(labels, 20)}.{hint}"
        )
    return named
