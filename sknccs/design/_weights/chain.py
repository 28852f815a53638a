"""The rows and weights that follow from a recipe."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sknccs._frozen import Frozen
from sknccs._typing import Floats, Ints
from sknccs.design._studies.recipe import Recipe
from sknccs.design._weights.estimated import EstimatedWeights
from sknccs.design._weights.protocol import ProtocolWeights, Weighting
from sknccs.design._weights.raked import RakedWeights
from sknccs.design._weights.unmeasured import MeasuredWeights
from sknccs.outcome._api import FollowUp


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

    @cached_property
    def drawn(self) -> ProtocolWeights | EstimatedWeights:
        return (ProtocolWeights if self.recipe.method == "km" else EstimatedWeights)(self.recipe)

    @property
    def protocol(self) -> ProtocolWeights:
        drawn = self.drawn
        return drawn.protocol if isinstance(drawn, EstimatedWeights) else drawn

    @cached_property
    def measured(self) -> MeasuredWeights | None:
        return MeasuredWeights(self.drawn, self.recipe) if len(self.recipe.unmeasured) else None

    @cached_property
    def weighting(self) -> Weighting:
        weighting: Weighting = self.measured or self.drawn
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
        if len(self.recipe.unmeasured):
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
