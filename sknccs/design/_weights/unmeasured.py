"""Weights adjusted for failed assays."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sknccs._numerics.indexing import by_row, group_sum, mask_of
from sknccs._tables import examples
from sknccs._typing import Floats, Ints
from sknccs.design._studies.recipe import Recipe
from sknccs.design._weights.protocol import StudyInSample, Weighting


class MeasuredWeights:
    """Weights divided by the share measured, within case status and matching stratum."""

    def __init__(self, parent: Weighting, recipe: Recipe) -> None:
        self._parent, self._sampled = parent, recipe.sampled
        self._measured = mask_of(recipe.measured, len(recipe.sampled))
        self._cell = _response_cells(recipe)
        self._n_measured = np.bincount(self._cell, self._measured)
        if (empty := self._n_measured[self._cell] == 0).any():
            way_out = (
                "Pass `by_stratum=False` to reweight within case status alone."
                if recipe.unmeasured_by_stratum
                else "Measure some of them."
            )
            raise ValueError(
                "No measured subject has the case status and matching stratum of "
                f"{examples(recipe.labels[recipe.sampled[empty]])}, so nobody can stand for "
                f"them. {way_out}"
            )
        self.factor = self.factor_under(np.ones(len(self._cell)))
        self.weights = parent.weights * self.factor

    def factor_under(self, multiplier: Floats) -> Floats:
        """One over the share measured, for the measured, given the sampled people's multipliers."""
        measured = np.bincount(self._cell, multiplier * self._measured)
        return (np.bincount(self._cell, multiplier) / measured)[self._cell] * self._measured

    def covariance(self, contributions: Floats) -> Floats:
        # Linearisation: each sampled person contributes their cell's mean contribution, and each
        # measured person also their deviation from that mean, divided by the share measured.
        totals = group_sum(self._cell, contributions, len(self._n_measured))
        mean = by_row(1 / np.bincount(self._cell), totals)[self._cell]
        return self._parent.covariance(contributions + by_row(1 - self.factor, mean))

    def replicate(self, multiplier: Floats, rng: np.random.Generator) -> Floats:
        factor = self.factor_under(multiplier[self._sampled])
        return self._parent.replicate(multiplier, rng) * factor


def _response_cells(recipe: Recipe) -> Ints:
    """Each sampled person's cell, by their case status and matching stratum in every study."""
    keys = [np.isin(recipe.sampled, recipe.certain).astype(np.intp)]
    for part in (StudyInSample(part, recipe.sampled) for part in recipe.parts):
        status, stratum = np.zeros((2, len(recipe.sampled)), dtype=np.intp)
        status[part.rows] = part.is_case * part.study.follow_up.cause[part.people]
        stratum[part.rows] = 1 + part.study.stratum[part.people]
        # Added cases are one group, whichever of them a study happened to draw.
        keys.append(status * (1 - keys[0]))
        if recipe.unmeasured_by_stratum:
            keys.append(stratum * (1 - keys[0]))
    return pd.MultiIndex.from_arrays(keys).factorize()[0]
