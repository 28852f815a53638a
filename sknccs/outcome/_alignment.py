"""Checking that the rows of `X` are the rows of `y`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import find_labels
from sknccs._typing import Array
from sknccs.outcome._outcome import Outcome
from sknccs.outcome._read import read_outcome

DESIGN_LEVEL = "sknccs_design"


def carry_design(rows: pd.DataFrame, design: Any) -> pd.DataFrame:
    """The sampled rows, with the design as one more level of their index."""
    index = rows.index
    if not isinstance(index, pd.MultiIndex):
        index = pd.MultiIndex([index], [np.arange(len(index))], names=[index.name])
    level = np.empty(1, dtype=object)
    level[0] = design
    carrier = pd.MultiIndex(
        [*index.levels, pd.Index(level)],
        [*index.codes, np.zeros(len(index), dtype=np.int8)],
        names=[*index.names, DESIGN_LEVEL],
        verify_integrity=False,
    )
    return rows.set_axis(carrier)


def training_outcome(X: Any, y: Any) -> Any:
    """The `y` for the rows of `X`: the design's, if a sampler left one on the index."""
    index = getattr(X, "index", None)
    if not isinstance(index, pd.MultiIndex) or DESIGN_LEVEL not in index.names:
        return y
    design = index.levels[index.names.index(DESIGN_LEVEL)][0]
    if y is None or not design._was_drawn_from(read_outcome(y).follow_up):
        if y is not None and len(y) == len(index) and read_outcome(y).design == design:
            return y
        raise ValueError(
            "`X` came from a sampler, but `y` is neither the cohort's outcome that the sampler "
            "saw nor its `design_.y`. Pass one of those."
        )
    return design.y


def check_aligned(X: Any, y: Array, outcome: Outcome, name: str = "X") -> None:
    """Refuse an `X` whose length, or whose labels, show that it is not row for row `y`."""
    n = X.shape[0] if hasattr(X, "shape") else len(X)
    if n != len(outcome):
        raise ValueError(_length_message(n, outcome, name))
    index = getattr(X, "index", None)
    labels = None if outcome.design is None else outcome.design._labels
    if outcome.design is None or labels is None or not isinstance(index, pd.Index):
        return
    if DESIGN_LEVEL in index.names:
        index = index.droplevel(DESIGN_LEVEL)
    person = outcome.design._row_person[outcome.row]
    in_order = len(labels) == n and np.array_equal(person, np.arange(n))
    if index.equals(labels if in_order else labels[person]) or index.equals(pd.RangeIndex(n)):
        return
    found = find_labels(index, labels)
    if (found < 0).any() or np.array_equal(found, person):
        return  # the index holds something other than labels, or the same ones in another type
    could_be_positions = pd.api.types.is_integer_dtype(index) and index.max() < len(
        outcome.design._row_person
    )
    if could_be_positions and (
        np.array_equal(index, outcome.row) or not np.array_equal(np.sort(found), np.sort(person))
    ):
        return
    row = int(np.flatnonzero(found != person)[0])
    raise ValueError(
        f"The labels of `{name}` are in another order than `y`: row {row} of `{name}` is subject "
        f"{index[row]}, and of `y` subject {y['subject'][row]}. Use `X, y = design.align(X)`, "
        "and select rows from both alike."
    )


def _length_message(n: int, outcome: Outcome, name: str) -> str:
    if outcome.design is not None and outcome.design._labels is not None:
        return (
            f"`{name}` has {n:,} rows but `y` has {len(outcome):,} rows of sampled subjects. "
            "Use `X, y = design.align(X)`."
        )
    message = (
        f"`{name}` has {n:,} rows but `y` has {len(outcome):,}: inconsistent numbers of samples."
    )
    if n < len(outcome):
        message += (
            " If a sampler in a pipeline drew these rows, a later step lost the design with the "
            'index: call `.set_output(transform="pandas")` on the pipeline. If they are a study '
            "drawn earlier, use `X, y = design.align(X)`."
        )
    return message
