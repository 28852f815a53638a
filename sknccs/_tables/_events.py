"""Read who had an event, and of which cause."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables._containers import as_column, is_numeric
from sknccs._tables._levels import match_levels
from sknccs._tables._messages import examples, show
from sknccs._tables._text import distinct, spelled_flags, spelled_numbers
from sknccs._typing import Bools, Floats, Ints
from sknccs._warnings import warn


def read_flags(values: Any, name: str) -> Bools:
    """Booleans, from Booleans, 0/1, yes/no or true/false."""
    if _is_boolean_vector(values):
        return values.copy()
    column, name = as_column(values, name)
    if (flags := _binary(column)) is not None:
        return flags
    codes, labels = distinct(column, name)
    if (flags := spelled_flags(labels, expected=True)) is None:
        raise ValueError(
            f"{name} must be True/False, 1/0 or yes/no, but has {examples(labels)}. Compare it "
            "with the value that means yes: `column == value`."
        )
    return flags[codes]


def read_causes(values: Any, name: str, event_value: Any = None) -> Ints:
    """0 for a censored row, else its cause.

    `event_value` is the label of an event, a list of such labels, or a dict from label to cause.
    Labels that it leaves out are censored.
    """
    if event_value is None and _is_boolean_vector(values):
        return values.astype(np.intp)
    column, name = as_column(values, name)
    if event_value is None and (flags := _binary(column)) is not None:
        return flags.astype(np.intp)
    codes, labels = distinct(column, name)
    if event_value is not None:
        return _chosen_causes(labels, name, event_value)[codes]
    if (flags := spelled_flags(labels, expected=True)) is not None:
        return flags.astype(np.intp)[codes]
    numbers = spelled_numbers(labels)
    whole = ((numbers >= 0) & (numbers < 2**31) & (numbers == np.rint(numbers))).all()
    if whole and (numbers == 0).any():
        _warn_if_unknown_status(np.sort(numbers), name)
        return numbers.astype(np.intp)[codes]
    shown = examples(sorted(labels, key=str))
    problem = f"the codes {shown} and no 0" if whole else f"the values {shown}"
    raise ValueError(
        f"{name} has {problem}, so it is not clear which is the event. Say so with `event_value`: "
        "one value, a list of values, or a dict from value to cause."
    )


def _warn_if_unknown_status(causes: Floats, name: str) -> None:
    if len(causes) > 2 and causes[-1] in (9, 99, 999, 9999) and causes[-1] - causes[-2] > 4:
        warn(
            f"{name} has the code {causes[-1]:.0f}, which often means unknown but is read as an "
            "event of another cause. Say what each code means with `event_value`, a dict from "
            "value to cause; values that it leaves out are censored.",
            key=("codes", name),
        )


def _is_boolean_vector(values: Any) -> bool:
    return type(values) is np.ndarray and values.ndim == 1 and values.dtype == bool


def _binary(column: pd.Series) -> Bools | None:
    if not is_numeric(column.dtype):
        return None
    numbers = column.to_numpy()
    if numbers.dtype == bool:
        return numbers
    flags = numbers == 1
    return flags if (flags | (numbers == 0)).all() else None


def _chosen_causes(labels: pd.Index, name: str, event_value: Any) -> Ints:
    if isinstance(event_value, Mapping):
        chosen = dict(event_value)
    elif isinstance(event_value, Iterable) and not isinstance(event_value, str | bytes):
        chosen = dict.fromkeys(event_value, 1)
    else:
        chosen = {event_value: 1}
    if not all(isinstance(c, int | np.integer) and c >= 0 for c in chosen.values()):
        raise ValueError(
            "`event_value` must map each value to a cause 1, 2, ... or to 0 for censored, but "
            f"gives {examples(chosen.values())}."
        )
    if not any(chosen.values()):
        raise ValueError("`event_value` names no event. Give the value that means one.")
    causes = np.full(len(labels), -1, dtype=np.intp)
    for label, cause in chosen.items():
        hit = match_levels(labels, pd.Index([label], tupleize_cols=False)) == 0
        if cause and not hit.any():
            raise ValueError(
                f"`event_value` gives {show(label)}, which never occurs in {name}. Its values "
                f"are {examples(labels, 10)}."
            )
        if ((causes[hit] >= 0) & (causes[hit] != cause)).any():
            raise ValueError(f"`event_value` gives two causes for spellings of {show(label)}.")
        causes[hit] = cause
    return causes.clip(min=0)
