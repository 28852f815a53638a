"""Reading a table that has missing values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sknccs._tables import as_column, examples, missing_cells
from sknccs._typing import Bools, Ints

_MIN_OBSERVED = 5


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
    def find(cls, frame: pd.DataFrame, positions: Ints | None = None) -> Gaps:
        """The gaps in the columns at these positions, or in all."""
        masks = {
            j: _missing(frame, j)
            for j in (range(frame.shape[1]) if positions is None else positions.tolist())
        }
        gaps = cls(frame, {j: mask for j, mask in masks.items() if mask.any()})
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
                f"The columns in {argument} must be known for everyone, but "
                f"{self.names(incomplete)} has missing values. {way_out}"
            )

    def require_observed(self, positions: Sequence[int], event: Bools) -> None:
        """Refuse incomplete columns that too few of the cases, or of the others, have all of.

        Their hazard ratios would then come from the starting values alone.
        """
        observed = ~np.any([self.missing[j] for j in positions], axis=0)
        for group, noun in ((event, "with"), (~event, "without")):
            n = np.count_nonzero(observed & group)
            if n < _MIN_OBSERVED and n < np.count_nonzero(group):
                raise ValueError(
                    f"Only {n} rows {noun} the event have {self.names(positions)}, and at least "
                    f"{_MIN_OBSERVED} are needed to estimate an effect. Check how the measurements "
                    "were joined to `X`, or drop a column."
                )

    def filled(self, donor: dict[int, Ints] | None = None) -> pd.DataFrame:
        """A copy in which each row of an incomplete column has the value of the row `donor` gives.

        By default a missing cell gets the column's median, or its first value if it is no number.
        """
        frame = self.frame.copy(deep=False)
        for j, mask in self.missing.items():
            rows = donor[j] if donor else np.where(mask, self._typical(j), np.arange(len(mask)))
            frame.isetitem(j, frame.iloc[:, j].array.take(rows))
        return frame

    def _typical(self, position: int) -> int:
        observed = np.flatnonzero(~self.missing[position])
        values = self.frame.iloc[observed, position]
        if values.dtype.kind not in "iuf":
            return int(observed[0])
        return int(observed[values.array.argsort()[len(observed) // 2]])


def _missing(frame: pd.DataFrame, position: int) -> Bools:
    column = as_column(frame.iloc[:, position], f"`X` column {frame.columns[position]!r}")[0]
    try:
        return missing_cells(column)
    except TypeError:  # cells that are neither numbers nor text; encoding them gives the error
        return column.isna().to_numpy()
