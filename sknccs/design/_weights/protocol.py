"""Inverse-probability weights from the sampling protocol, their variance and their replicates."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.polynomial import Chebyshev

from sknccs._numerics.indexing import EVERYONE, by_row
from sknccs._typing import Bools, Floats, Ints
from sknccs.design._studies.draws import Draws
from sknccs.design._studies.recipe import Recipe, StudyInDesign
from sknccs.design._studies.study import Study

_DEGREE = 8
_POWER_STEPS = 25


class Weighting(Protocol):
    """One step of the weight chain: weights, variance and replicates of ``recipe.sampled``."""

    @property
    def weights(self) -> Floats: ...

    def covariance(self, contributions: Floats) -> Floats:
        """The covariance of estimates, from each person's weight times influence."""

    def replicate(self, multiplier: Floats, rng: np.random.Generator) -> Floats:
        """Perturbed weights, from an Exp(1) multiplier for each of the recipe's people."""


def residual_covariance(
    parent: Weighting, weights: Floats, contributions: Floats, residuals: Floats
) -> Floats:
    """The covariance when weights were fitted to the cohort, so that only residuals are sampled.

    The variance that the whole cohort would have had stays; `parent` gives that of sampling.
    """
    return (
        cohort_covariance(weights, contributions)
        + parent.covariance(residuals)
        - cohort_covariance(weights, residuals)
    )


def cohort_covariance(weights: Floats, contributions: Floats) -> Floats:
    """``sum of w u u'``: the covariance had everyone been measured."""
    share = np.divide(1, weights, out=np.zeros(len(weights)), where=weights > 0)
    return contributions.T @ by_row(share, contributions)


class StudyInSample:
    """A study, and the positions of its sampled people among the design's.

    Attributes
    ----------
    rows : array of int
        The positions in ``recipe.sampled`` of those who were in this study's cohort.
    people : array of int
        Their positions in the study.
    """

    def __init__(self, part: StudyInDesign, sampled: Ints) -> None:
        self.part, self.study = part, part.study
        if part.members is None:
            place = np.where(sampled < len(self.study.stratum), sampled, -1)
        else:
            place = pd.Index(part.members).get_indexer(sampled)
        self.rows = np.flatnonzero(place >= 0)
        self.people = place[self.rows]

    @cached_property
    def is_case(self) -> Bools:
        return np.isin(self.people, self.study.case) & (not self.part.controls_only)

    def case_probability(self, people: Ints | slice, fraction: Floats | None = None) -> Floats:
        return self.study.selection.probability(people, fraction) * (not self.part.controls_only)

    @cached_property
    def control_draws(self) -> Draws:
        return self.study.control_draws(self.people, self.part.controls_only)


class ProtocolWeights:
    """One over the chance of being sampled by any of the studies (Samuelsen 1997).

    `control_probability` replaces the protocol's for the people of a single study.
    """

    def __init__(self, recipe: Recipe, control_probability: Floats | None = None) -> None:
        self.recipe = recipe
        self.parts = [StudyInSample(part, recipe.sampled) for part in recipe.parts]
        self.control_probability = [
            p.study.control_probability(p.part.controls_only)
            if control_probability is None
            else control_probability
            for p in self.parts
        ]
        if recipe.events == "samuelsen":
            _require_events_as_controls(recipe.study)
        self.is_certain = np.isin(recipe.sampled, recipe.certain)
        self.weights = self.weigh(
            [p.case_probability(p.people) for p in self.parts],
            [p0[p.people] for p, p0 in zip(self.parts, self.control_probability, strict=True)],
        )

    def weigh(self, case_probability: list[Floats], control_probability: list[Floats]) -> Floats:
        """The weights, given each part's probabilities of being a case and a control."""
        chance, counted = np.zeros(len(self.is_certain)), np.ones(len(self.is_certain))
        for part, pi, p0 in zip(self.parts, case_probability, control_probability, strict=True):
            if self.recipe.events == "case-fraction":
                own = np.where(pi > 0, pi, p0)
                counted[part.rows] = part.is_case | (pi == 0)
            elif self.recipe.events == "samuelsen":
                own = np.where(part.is_case, 1.0, p0)
            else:
                own = _either(pi, p0)
            chance[part.rows] = _either(chance[part.rows], own)
        chance[self.is_certain] = counted[self.is_certain] = 1.0
        return counted / chance

    def inclusion_probability(self) -> Floats:
        """Each of the recipe's people's chance of being in the sample."""
        chance = np.zeros(len(self.recipe.labels))
        for part, p0 in zip(self.parts, self.control_probability, strict=True):
            members = slice(len(p0)) if part.part.members is None else part.part.members
            own = _either(part.case_probability(EVERYONE), p0)
            chance[members] = own if part is self.parts[0] else _either(chance[members], own)
        chance[self.recipe.certain] = 1.0
        return chance

    @cached_property
    def draws(self) -> list[tuple[Draws, Ints, Floats]]:
        """For each study's controls and cases: the draws, their people, and their ``(1 - p) w``.

        The people are positions in ``recipe.sampled``. The factor is 0 for those whose weight does
        not depend on these draws.
        """
        draws = []
        for part in self.parts:
            odds = np.maximum(self.weights[part.rows] - 1, 0)
            as_control = odds
            if self.recipe.events == "case-fraction":
                as_control = odds * (part.case_probability(part.people) == 0)
            draws.append((part.control_draws, part.rows, as_control))
            selection = part.study.selection
            if selection.is_partial and not (
                part.part.controls_only or self.recipe.events == "samuelsen"
            ):
                draws.append((selection.draws(part.people), part.rows, odds))
        return draws

    def covariance(self, contributions: Floats) -> Floats:
        covariance = contributions.T @ contributions
        for draws, rows, odds in self.draws:
            covariance -= draws.variance_saved(by_row(odds, contributions.take(rows, axis=0)))
        return covariance

    @cached_property
    def _decorrelator(self) -> Decorrelator:
        return Decorrelator(self.draws, len(self.weights))

    def replicate(self, multiplier: Floats, rng: np.random.Generator) -> Floats:
        own, part = multiplier[self.recipe.sampled], self.parts[0]
        exponents = None
        if len(self.parts) == 1:
            exponents = part.study.draw_exponents(part.part.controls_only, multiplier, rng)
        if exponents is None:
            return self.weights * self._decorrelator.adjust(own)
        p0 = part.control_draws.probability(exponents)
        return own * self.weigh([self.perturbed_case_probability(multiplier, rng)], [p0])

    def perturbed_case_probability(self, multiplier: Floats, rng: np.random.Generator) -> Floats:
        """For the `people` of a single study."""
        (part,) = self.parts
        fraction = part.study.selection.perturbed_fraction(part.study.case, multiplier, rng)
        return part.case_probability(part.people, fraction)


def _require_events_as_controls(study: Study) -> None:
    """Under Samuelsen's weights, only controls stand for the events that are not cases."""
    chance = study.selection.probability(EVERYONE)
    by_chance = (chance > 0) & (chance < 1)
    if by_chance.any() and not study.control_probability(False)[by_chance].any():
        raise ValueError(
            "With `events='samuelsen'` the controls stand for the events that are not cases, but "
            "none of those could be a control here. Keep 'horvitz-thompson'."
        )


def _either(a: Floats, b: Floats) -> Floats:
    """The chance of at least one of two independent things; exact when one is 0 or 1."""
    chance = 1 - a
    chance *= b
    chance += a
    chance[b == 1] = 1.0
    return chance


class Decorrelator:
    """Multipliers with the design's covariance, for a sample whose sets are not known.

    The design variance of contributions c is ``c' (I - K) c``. So multipliers of covariance
    ``I - K`` reproduce it, and ``sqrt(I - K)`` times independent ones have that covariance. The
    root is a polynomial in K, which needs only sums over pools.
    """

    def __init__(self, draws: list[tuple[Draws, Ints, Floats]], n: int) -> None:
        self._draws = draws
        # K is positive semi-definite but for its missing diagonal, which bounds it from below.
        missing_diagonal = np.zeros(n)
        for draw, rows, odds in draws:
            missing_diagonal[rows] += odds**2 * draw.own_coupling
        vector, largest = np.ones(n), 0.0
        for _ in range(_POWER_STEPS):
            vector = self._couple(vector) + vector
            largest = float(np.linalg.norm(vector))
            vector /= largest
        largest = max(1.02 * (largest - 1), 1.0)
        # Its entries are not negative, so no eigenvalue is further from 0 than the largest.
        self._ends = (-min(float(missing_diagonal.max()), largest), largest)
        root = Chebyshev.interpolate(
            lambda k: np.sqrt(np.maximum(1 - k, 0)), _DEGREE, domain=self._ends
        )
        # Most eigenvalues of K are 0, and there the root has to be exact.
        self._coef = root.coef.astype(float) / float(root(0.0))

    def _couple(self, vector: Floats) -> Floats:
        product = np.zeros(len(vector))
        for draw, rows, odds in self._draws:
            product[rows] += odds * draw.couple(odds * vector[rows])
        return product

    def adjust(self, multiplier: Floats) -> Floats:
        """Positive multipliers that equal ``1 + sqrt(I - K) (multiplier - 1)`` to first order."""
        low, high = self._ends
        noise = multiplier - 1
        previous, current, total = np.zeros(len(noise)), noise, self._coef[0] * noise
        for degree, coef in enumerate(self._coef[1:]):
            scaled = (2 * self._couple(current) - (low + high) * current) / (high - low)
            previous, current = current, (2 if degree else 1) * scaled - previous
            total += coef * current
        return multiplier * np.exp(total - noise)
