"""The rows and weights that follow from a recipe, with the steps for failed assays and raking."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sknccs._frozen import Frozen
from sknccs._numerics.indexing import by_row, group_sum
from sknccs._numerics.raking import independent_basis, rake
from sknccs._tables import examples
from sknccs._typing import Bools, Floats, Ints
from sknccs.design._studies.recipe import Recipe
from sknccs.design._weights.estimated import EstimatedWeights
from sknccs.design._weights.protocol import (
    ProtocolWeights,
    StudyInSample,
    Weighting,
    residual_covariance,
)
from sknccs.outcome._api import FollowUp

_GAP_BY_CHANCE = 4.0  # standard errors
_LARGEST_CHANGE = 10.0  # of a weight, as a factor


@dataclass(frozen=True, eq=False)
class Perturbation(Frozen):
    """One replicate: multipliers for the recipe's people and for its census, and new weights."""

    multiplier: Floats
    census_multiplier: Floats | None
    weights: Floats


class WeightChain:
    """A recipe's weights: those of the sampling, adjusted for failed assays, then raked.

    Each step is a `Weighting` that wraps the one before. A design's replicates share its chain.
    """

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe

    @classmethod
    def sharing_draws(cls, recipe: Recipe, other: WeightChain) -> WeightChain:
        """The computed chain of a recipe that differs from the other's only after the sampling."""
        chain = cls(recipe)
        if recipe.has_weights:
            chain.drawn = other.drawn
        chain.weights  # noqa: B018
        return chain

    @cached_property
    def drawn(self) -> ProtocolWeights | EstimatedWeights:
        return (ProtocolWeights if self.recipe.method == "km" else EstimatedWeights)(self.recipe)

    @property
    def protocol(self) -> ProtocolWeights:
        drawn = self.drawn
        return drawn.protocol if isinstance(drawn, EstimatedWeights) else drawn

    @cached_property
    def weighting(self) -> Weighting:
        weighting = allowing_for_failures(self.drawn, self.recipe)
        if self.recipe.raking_variables is None:
            return weighting
        uncertain = self.protocol.inclusion_probability() < 1
        return RakedWeights(weighting, self.recipe, uncertain)

    @cached_property
    def weights(self) -> Floats:
        """For each subject."""
        if not self.recipe.has_weights:
            return np.full(len(self.recipe.subjects), np.nan)
        return self.weighting.weights[self.recipe.measured]

    @cached_property
    def rows(self) -> tuple[FollowUp, Ints]:
        """The subjects' rows of follow-up, and the position in the subjects of each row's owner."""
        records, subjects = self.recipe.records, self.recipe.subjects
        if records is None:
            raise ValueError(
                "The combined studies have no outcome in common for all their people. Give one "
                "with `design.with_outcome(y, subject=...)`."
            )
        rows, owner = records.rows_of(subjects)
        return records.follow_up.take(rows), owner

    def covariance(self, contributions: Floats) -> Floats:
        sampled = contributions
        if len(self.recipe.measured) < len(self.recipe.sampled):
            sampled = np.zeros((len(self.recipe.sampled), contributions.shape[1]))
            sampled[self.recipe.measured] = contributions
        return self.weighting.covariance(sampled)

    def perturb(self, rng: np.random.Generator) -> Perturbation:
        recipe = self.recipe
        multiplier = rng.standard_exponential(len(recipe.labels))
        census = recipe.census
        if census is None:
            census_multiplier = None
        elif recipe.is_cohort:
            census_multiplier = multiplier if census.person is None else multiplier[census.person]
        else:
            census_multiplier = rng.standard_exponential(len(census.follow_up))
        if recipe.has_weights:
            weights = self.weighting.replicate(multiplier, rng)[recipe.measured]
        else:
            weights = self.weights
        return Perturbation(multiplier, census_multiplier, weights)


class EmptyCellError(ValueError):
    """Every assay failed in some combination of case status and matching stratum."""


def allowing_for_failures(parent: Weighting, recipe: Recipe) -> Weighting:
    """The weights after the failed assays outside ``recipe.subgroup``, and then those inside it."""
    if not len(recipe.unmeasured):
        return parent
    failed, cell = np.isin(recipe.sampled, recipe.unmeasured), _response_cells(recipe)
    if recipe.subgroup is None:
        return MeasuredWeights(parent, recipe, failed, cell)
    inside = np.isin(recipe.sampled, recipe.subgroup)
    parent = MeasuredWeights(parent, recipe, failed & ~inside, cell)
    return MeasuredWeights(parent, recipe, failed & inside, pd.factorize(2 * cell + inside)[0])


class MeasuredWeights:
    """Weights divided by the share measured in each `cell` of the sampled people."""

    def __init__(self, parent: Weighting, recipe: Recipe, failed: Bools, cell: Ints) -> None:
        self._parent, self._sampled = parent, recipe.sampled
        self._measured, self._cell = ~failed, cell
        self._n_measured = np.bincount(self._cell, self._measured)
        if (empty := self._n_measured[self._cell] == 0).any():
            way_out = (
                "Pass `by_stratum=False` to reweight within case status alone."
                if recipe.unmeasured_by_stratum
                else "Measure some of them."
            )
            raise EmptyCellError(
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
    cell = keys[0]
    for key in keys[1:]:
        cell = pd.factorize(cell * (key.max() + 1) + key)[0]
    return cell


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
            raise RakingError(*values.shape)

    def _rake(self, weights: Floats, cohort_weights: Floats) -> Floats:
        totals = cohort_weights @ self._cohort_values @ self._rotation
        raked = rake(self._values, weights[self._rows], totals)
        if raked is None:
            raise RakingError(*self._values.shape)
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


class RakingError(ValueError):
    """No positive weights for so many subjects reproduce so many totals."""

    def __str__(self) -> str:
        n_subjects, n_totals = self.args
        return (
            f"Calibration did not converge: no positive weights for the {n_subjects:,} subjects "
            f"sampled by chance reproduce the cohort's {n_totals} totals, which the sample misses "
            "by more than chance. Check that each column was recorded alike for those who were "
            "sampled and those who were not, or calibrate on fewer columns."
        )


def raked_chain(unraked: WeightChain, variables: Floats) -> WeightChain:
    """The chain raked on `variables`, less those whose totals this sample cannot meet.

    By chance a sample may hold nobody from a rare category, or no control who left early. Raking
    is valid on any variables, so leaving one out costs only some precision.
    """

    def raked_on(columns: Floats) -> WeightChain:
        return WeightChain.sharing_draws(replace(unraked.recipe, raking_variables=columns), unraked)

    try:
        return raked_on(variables)
    except RakingError:
        if _largest_gap(unraked, variables) > _GAP_BY_CHANCE:
            raise
    kept, chain, counted = [0], raked_on(variables[:, [0]]), unraked.weights > 0
    for column in range(1, variables.shape[1]):
        with suppress(RakingError):
            trial = raked_on(variables[:, [*kept, column]])
            change = trial.weights[counted] / unraked.weights[counted]
            # A total that can only just be met gives extreme weights, and fails in replicates.
            if change.min() > 1 / _LARGEST_CHANGE and change.max() < _LARGEST_CHANGE:
                kept, chain = [*kept, column], trial
    return chain


def _largest_gap(chain: WeightChain, variables: Floats) -> float:
    """The largest difference between a weighted total and the cohort's, in standard errors."""
    chance = chain.protocol.inclusion_probability()
    odds = np.divide(1 - chance, chance, out=np.zeros(len(chance)), where=chance > 0)
    gap = chain.weighting.weights @ variables[chain.recipe.sampled] - (chance > 0) @ variables
    return float(np.max(np.abs(gap) / np.sqrt(odds @ variables**2 + 1e-300)))
