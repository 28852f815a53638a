"""Weights from a regression of who was sampled, in place of the protocol's probabilities."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from sknccs._numerics.indexing import mask_of
from sknccs._typing import Floats, Ints
from sknccs.design._studies.recipe import Recipe
from sknccs.design._studies.study import Study
from sknccs.design._weights.protocol import ProtocolWeights, residual_covariance
from sknccs.design._weights.sampling_models import SamplingModel, fit_cells, fit_logistic


class EstimatedWeights:
    """The "glm", "gam" and "local" weights of one study that is linked to its cohort."""

    def __init__(self, recipe: Recipe) -> None:
        (part,) = recipe.parts
        study, n = part.study, len(recipe.labels)
        self._sampled, self._drawn = recipe.sampled, mask_of(study.control, n)
        stratum, levels = study.sampling_strata()
        self._fitted = ~mask_of(recipe.certain, n) & (stratum >= 0)
        if not part.controls_only:
            self._fitted[study.case] = False
        model = self._fit(recipe, study, np.maximum(stratum, 0), levels)
        self._model = replace(model, probability=model.probability * (stratum >= 0))
        self.protocol = ProtocolWeights(recipe, self._model.probability)
        self.weights = self.protocol.weights
        self._basis, self._p0 = (
            self._model.basis[self._sampled],
            self._model.probability[self._sampled],
        )

    def _fit(
        self, recipe: Recipe, study: Study, stratum: Ints, levels: pd.DataFrame
    ) -> SamplingModel:
        columns = [study.follow_up.time, study.follow_up.start, *study.measures.T]
        auxiliary = (
            np.empty((len(study.stratum), 0)) if recipe.auxiliary is None else recipe.auxiliary
        )
        numbers = np.column_stack([*columns, auxiliary])
        numbers = numbers[:, np.ptp(numbers, axis=0) > 0]
        if recipe.method == "local":
            p0 = study.control_probability(recipe.parts[0].controls_only)
            return fit_cells(numbers, auxiliary, stratum, self._drawn, self._fitted, p0)
        smooth = recipe.method == "gam"
        return fit_logistic(numbers, stratum, levels, self._drawn, self._fitted, smooth)

    def _solver(self, basis: sparse.csr_array, weights: Floats) -> Any:
        information = basis.T @ (sparse.diags_array(weights) @ basis) + self._model.penalty
        return splu(sparse.csc_array(information)).solve

    @cached_property
    def _solve_in_sample(self) -> Any:
        # The sample's estimate of the information makes the residuals a true projection.
        return self._solver(self._basis, (1 - self._p0) * self._fitted[self._sampled])

    @cached_property
    def _solve_in_cohort(self) -> Any:
        p0 = self._model.probability
        return self._solver(self._model.basis, p0 * (1 - p0) * self._fitted)

    def _weigh(self, case_probability: Floats, shift: Floats | float) -> Floats:
        """The weights once the logit of each person's chance of being a control has moved."""
        raised = self._p0 * np.exp(shift)
        return self.protocol.weigh([case_probability], [raised / (raised + 1 - self._p0)])

    @cached_property
    def _sensitivity(self) -> Floats:
        """Minus the derivative of each log weight in that logit."""
        (part,) = self.protocol.parts
        pi, step = part.case_probability(part.people), 1e-5
        change = (self._weigh(pi, -step) - self._weigh(pi, step)) / (2 * step)
        return np.divide(change, self.weights, out=np.zeros(len(change)), where=self.weights > 0)

    def lack_of_fit(self) -> float:
        """The z score for adding the log of the protocol's chance to the model."""
        (part,) = self.protocol.parts
        protocol, p0 = (
            part.study.control_probability(part.part.controls_only),
            self._model.probability,
        )
        term = np.log(np.maximum(protocol, protocol.min(initial=1, where=protocol > 0)))
        variance, basis = p0 * (1 - p0) * self._fitted, self._model.basis
        term -= basis @ self._solve_in_cohort(basis.T @ (variance * term))
        score = term @ ((self._drawn - p0) * self._fitted)
        return float(score / np.sqrt(variance @ term**2 + 1e-6))

    def covariance(self, contributions: Floats) -> Floats:
        fitted = self._fitted[self._sampled]
        slope = self._solve_in_sample(self._basis.T @ (self._sensitivity[:, None] * contributions))
        # Fitted residuals are too small by the degrees of freedom that the model used.
        n = np.count_nonzero(fitted)
        inflation = np.sqrt(n / max(n - self._model.degrees_of_freedom, 1))
        residuals = np.where(
            fitted[:, None], inflation * (contributions - self._basis @ slope), contributions
        )
        return residual_covariance(self.protocol, self.weights, contributions, residuals)

    def replicate(self, multiplier: Floats, rng: np.random.Generator) -> Floats:
        # One Newton step stands in for refitting the model with the multipliers.
        surprise = (self._drawn - self._model.probability) * self._fitted
        step = self._solve_in_cohort(self._model.basis.T @ (surprise * (multiplier - 1)))
        pi = self.protocol.perturbed_case_probability(multiplier, rng)
        return multiplier[self._sampled] * self._weigh(pi, self._basis @ step)
