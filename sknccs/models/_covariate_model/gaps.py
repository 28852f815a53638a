"""Reading a table that has missing values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sknccs._tables import as_column, examples, missing_cells
from sknccs._typing import Bools, Floats, Ints

_MIN_IN_STRATUM = 5  # observed values, for a stratum to get a term of its own
_MAX_STRATA = 100


@dataclass(frozen=True, eq=False)
class Gaps:
    """A table, and which cells of its incomplete columns are missing.

    Attributes
    ----------
    frame : DataFrame
    missing : dict
        A mask of rows for the position of each incomplete column.
    """

    frame: pd.DataFrame
    missing: dict[int, Bools]

    @classmethod
    def find(cls, frame: pd.DataFrame) -> Gaps:
        masks = (
            missing_cells(as_column(column, f"`X` column {label!r}")[0])
            for label, column in frame.items()
        )
        gaps = cls(frame, {j: mask for j, mask in enumerate(masks) if mask.any()})
        if empty := [j for j, mask in gaps.missing.items() if mask.all()]:
            raise ValueError(
                f"`X` has no value at all in {gaps.names(empty)}. Check how the measurements were "
                "joined to the table, or drop the column."
            )
        return gaps

    def names(self, positions: Sequence[int]) -> str:
        return examples(self.frame.columns[list(positions)], 10)

    def require_complete(self, positions: Sequence[int], argument: str, way_out: str) -> None:
        if incomplete := [j for j in positions if j in self.missing]:
            raise ValueError(
                f"The columns in `{argument}` must be known for everyone, but "
                f"{self.names(incomplete)} has missing values. {way_out}"
            )

    def filled(self, donors: dict[int, Ints] | None = None) -> pd.DataFrame:
        """A copy in which each missing cell has the value of its donor, a row of the same column.

        Without `donors`, that is the column's first row with a value.
        """
        frame = self.frame.copy(deep=False)
        for j, mask in self.missing.items():
            rows = np.arange(len(frame))
            rows[mask] = mask.argmin() if donors is None else donors[j]
            frame.isetitem(j, frame.iloc[:, j].array.take(rows))
        return frame


def stratum_indicators(stratum: Ints, observed: Bools) -> Floats:
    """Indicators of the strata, as predictors, shape (n_indicators, n).

    The strata with too few `observed` people to say anything share the reference level.
    """
    counts = np.bincount(stratum, observed)
    large = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts >= _MIN_IN_STRATUM)]
    large = large[:_MAX_STRATA]
    return (large[int(len(large) == len(counts)) :, None] == stratum).astype(float)
