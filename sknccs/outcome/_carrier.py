"""Passing a sampler's design through a pipeline, on the index of `X`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sknccs.outcome._alignment import DESIGN_LEVEL
from sknccs.outcome._read import read_outcome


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
