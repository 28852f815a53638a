"""A sample as the imputation sees it: what stays fixed, and the table being completed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from sknccs._numerics.fitting.newton import Scaling
from sknccs._typing import Bools, Floats, Ints
from sknccs.models._terms.covariates import ModelCovariates

_CELLS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Sample:
    """What does not change from one round of imputation to the next.

    The *encoded* table holds the model's inputs and then the auxiliary columns, as numbers. The
    hazard's matrix `Z` is made from it, by the formula if there is one, and is standardised.

    Attributes
    ----------
    missing : dict
        A mask of rows for the position in `X` of each incomplete column.
    covariates : ModelCovariates
    source : array of int
        The position in `X` of each encoded column.
    free : array of bool
        The columns of the model's matrix that have a coefficient. The auxiliary columns follow
        them in `Z`: they may have an effect of their own.
    uses : array of bool, shape (n_columns of Z, n_columns of X)
    context : array of shape (n_predictors, n)
        Predictors that come from the design and the follow-up, such as the time of entry.
    person, event, weight : arrays of shape (n,)
        With `weight`, the rows stand for the people whom the covariates' models describe.
    """

    missing: dict[int, Bools]
    covariates: ModelCovariates
    source: Ints
    free: Bools
    uses: Bools
    context: Floats
    person: Ints
    event: Floats
    weight: Floats

    def encoded_columns(self, position: int) -> Ints:
        return np.flatnonzero(self.source == position)

    def matrix(self, encoded: Floats, wanted: Bools) -> Floats:
        """The `wanted` columns of the hazard's matrix, unscaled, for these encoded rows."""
        n_inputs, n_free = len(self.covariates.inputs.names), np.count_nonzero(self.free)
        of_model = self.free.copy()
        of_model[self.free] = wanted[:n_free]
        matrix = self.covariates.expand(encoded[:, :n_inputs], of_model)
        return np.hstack([matrix[:, of_model], encoded[:, n_inputs:][:, wanted[n_free:]]])


@dataclass(eq=False)
class CompletedTable:
    """The sample with a value in every cell.

    Attributes
    ----------
    donor : dict
        For each incomplete column, the row from which every row has its value.
    """

    sample: Sample
    encoded: Floats
    scaling: Scaling
    Z: Floats
    donor: dict[int, Ints]

    @classmethod
    def of(cls, sample: Sample, encoded: Floats, donor: dict[int, Ints]) -> Self:
        matrix = sample.matrix(encoded, np.ones(len(sample.uses), dtype=bool))
        return cls(sample, encoded, *Scaling.standardise(matrix), donor).copy()

    def copy(self) -> Self:
        donor = {j: rows.copy() for j, rows in self.donor.items()}
        return type(self)(self.sample, self.encoded.copy(), self.scaling, self.Z.copy(), donor)

    def impute(self, position: int, rows: Ints, donors: Ints) -> None:
        """Give these rows their donors' values in one column."""
        own, changed = self.sample.encoded_columns(position), self.sample.uses[:, position]
        self.donor[position][rows] = donors
        self.encoded[rows[:, None], own] = self.encoded[donors[:, None], own]
        self.Z[rows[:, None], changed.nonzero()[0]] = self._scaled(self.encoded[rows], changed)

    def predictors_with(self, position: int, rows: Ints, donors: Ints, coef: Floats) -> Floats:
        """The linear predictors of `rows` with other values in one column, shape (k, n_rows).

        `donors` has shape (k,), or (k, n_rows) if they differ between the rows.
        """
        changed, donors = self.sample.uses[:, position], donors.reshape(len(donors), -1)
        rest = (self.Z @ (coef * ~changed))[rows]
        if not len(rows) or self.sample.uses[changed].sum(axis=1).max(initial=1) == 1:
            return rest + (self.Z @ (coef * changed))[donors]
        # An interaction: the terms must be computed anew for each pair of a row and a donor.
        own, donors = self.sample.encoded_columns(position), donors + np.zeros_like(rows)
        n_parts = -(-donors.size * (len(changed) + len(self.sample.source)) // _CELLS_AT_ONCE)
        parts = []
        for part in np.array_split(donors, min(n_parts, len(donors))):
            encoded = self.encoded[np.tile(rows, len(part))]
            encoded[:, own] = self.encoded[part.reshape(-1, 1), own]
            values = self._scaled(encoded, changed)
            values[~np.isfinite(values)] = np.nan
            parts.append((values @ coef[changed]).reshape(part.shape))
        return rest + np.vstack(parts)

    def _scaled(self, encoded: Floats, wanted: Bools) -> Floats:
        matrix = self.sample.matrix(encoded, wanted)
        return (matrix - self.scaling.center[wanted]) / self.scaling.scale[wanted]
