"""Weights raked to the cohort's totals, for `Design.calibrate`."""

from __future__ import annotations

import numpy as np

from sknccs._numerics.indexing import by_row
from sknccs._numerics.raking import independent_basis, rake
from sknccs._typing import Bools, Floats
from sknccs.design._studies.recipe import Recipe
from sknccs.design._weights.protocol import Weighting, residual_covariance


class RakedWeights:
    """Weights raked to the cohort's totals of ``recipe.raking_variables`` (Breslow et al. 2009).

    Only people with an inclusion probability below 1, `uncertain`, are raked.
    """

    def __init__(self, parent: Weighting, recipe: Recipe, uncertain: Bools) -> None:
        assert recipe.raking_variables is not None
        self._parent, self._uncertain = parent, uncertain
        self._rows = np.flatnonzero(uncertain[recipe.sampled] & (parent.weights > 0))
        if not len(self._rows):
            raise ValueError("Everyone was sampled with certainty: there is nothing to calibrate.")
        self._cohort_values = recipe.raking_variables
        values = recipe.raking_variables[recipe.sampled[self._rows]]
        self._rotation = independent_basis(values, parent.weights[self._rows])
        self._values = values @ self._rotation
        self.weights = self._rake(parent.weights, uncertain.astype(float))
        # A variable that is 0, or redundant, in the sample alone has dropped out of the raking.
        gap = self.weights[self._rows] @ values - uncertain @ recipe.raking_variables
        if (np.abs(gap) > 1e-3 * (uncertain @ np.abs(recipe.raking_variables))).any():
            raise _failure(*values.shape)

    def _rake(self, weights: Floats, cohort_weights: Floats) -> Floats:
        totals = cohort_weights @ self._cohort_values @ self._rotation
        raked = rake(self._values, weights[self._rows], totals)
        if raked is None:
            raise _failure(*self._values.shape)
        weights = weights.copy()
        weights[self._rows] = raked
        return weights

    def covariance(self, contributions: Floats) -> Floats:
        weighted = by_row(self.weights[self._rows], self._values)
        own = contributions[self._rows]
        slope = np.linalg.solve(self._values.T @ weighted, self._values.T @ own)
        n, n_totals = weighted.shape
        residuals = contributions.copy()
        residuals[self._rows] = (own - weighted @ slope) * np.sqrt(n / max(n - n_totals, 1))
        return residual_covariance(self._parent, self.weights, contributions, residuals)

    def replicate(self, multiplier: Floats, rng: np.random.Generator) -> Floats:
        return self._rake(self._parent.replicate(multiplier, rng), multiplier * self._uncertain)


def _failure(n_subjects: int, n_totals: int) -> ValueError:
    return ValueError(
        f"Calibration did not converge: no positive weights for the {n_subjects:,} subjects "
        f"sampled by chance reproduce the cohort's {n_totals} totals. Calibrate on fewer columns, "
        "or merge rare categories, which may have nobody in the sample."
    )
