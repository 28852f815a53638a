"""The baseline strata of a model, and the stratum of each row of covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import examples, match_strata, read_strata
from sknccs._typing import Bools, Floats, Ints
from sknccs.models._terms.covariates import ModelCovariates

_FEW_COMPARISONS = 20_000  # up to which comparing rows with strata beats a look-up's fixed cost


@dataclass(frozen=True, eq=False)
class Strata:
    """The combinations of values that occur in some columns of the encoded matrix.

    Attributes
    ----------
    columns : array of int
        Positions in the matrix. With none, there is one stratum.
    levels : array of shape (n_strata, len(columns))
    """

    columns: Ints
    levels: Floats

    @classmethod
    def learn(
        cls, matrix: Floats, columns: Sequence[int] | Ints = (), used: Bools | None = None
    ) -> tuple[Strata, Ints]:
        """The strata of the `used` rows, and each row's; the other rows are given stratum 0."""
        positions = np.asarray(columns, dtype=np.intp)
        stratum = np.zeros(len(matrix), dtype=np.intp)
        if not len(positions):
            return cls(positions, np.empty((1, 0))), stratum
        rows = slice(None) if used is None else used
        keys = pd.DataFrame(matrix[:, positions][rows])
        stratum[rows], levels = read_strata(keys, range(len(positions)), "strata")
        return cls(positions, levels.to_numpy(dtype=float)), stratum

    def __len__(self) -> int:
        return len(self.levels)

    def find(self, matrix: Floats) -> Ints:
        """The stratum of each row of `matrix`, or -1. Values may be off by rounding."""
        keys = matrix[:, self.columns]
        if keys.size * len(self) <= _FEW_COMPARISONS:
            equal = (keys[:, None] == self.levels).all(axis=2)
            if equal.any(axis=1).all():
                return equal.argmax(axis=1)
        levels = pd.DataFrame(self.levels)
        return match_strata(pd.DataFrame(keys), range(keys.shape[1]), levels, "strata")

    def of_rows(self, matrix: Floats, X: Any, covariates: ModelCovariates) -> Ints:
        """The stratum of each row of `matrix`, which encodes `X`. Unseen strata are refused."""
        if not len(self.columns):
            return np.zeros(len(matrix), dtype=np.intp)
        stratum = self.find(matrix)
        unseen = stratum < 0
        if unseen.any():
            sources = np.unique(covariates.source[self.columns])
            found = covariates.columns(X, sources)[unseen].drop_duplicates()
            values = [row if len(row) > 1 else row[0] for row in found.itertuples(False, None)]
            raise ValueError(
                f"{unseen.sum():,} rows of `X` are in a stratum not seen in training, which has "
                f"no baseline hazard: {examples(values)} in the columns {examples(found.columns)}. "
                "Merge small strata before fitting, or leave those rows out."
            )
        return stratum
