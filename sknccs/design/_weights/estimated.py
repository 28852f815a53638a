"""Weights from a regression of who was sampled, in place of the protocol's probabilities."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu
from scipy.special import expit, logit

from sknccs._numerics.fitting.binomial import BinomialPoint
from sknccs._numerics.fitting.newton import MAX_ITERATIONS, NewtonSearch
from sknccs._numerics.indexing import mask_of
from sknccs._typing import Bools, Floats, Ints
from sknccs.design._studies.recipe import Recipe
from sknccs.design._studies.study import Study
from sknccs.design._weights.protocol import ProtocolWeights, residual_covariance

_MAX_COLUMNS = 2000
_KNOTS = 9
_SMOOTHING_STEPS = 30
_CONTROLS_PER_CELL = 10
_CONTROLS_PER_UNEVEN_CELL = 4  # where the chance varies most, bias matters more than noise
_SPREAD_IN_CELL = 0.05  # a coefficient of variation; the bias is about its square
_RIDGE = 1e-9  # keeps a level in which nobody was drawn from running to minus infinity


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


@dataclass(frozen=True)
class SamplingModel:
    """A fitted chance of being a control, linear in `basis` on the logit scale."""

    probability: Floats
    basis: sparse.csr_array
    penalty: sparse.csc_array
    degrees_of_freedom: float


def fit_logistic(
    numbers: Floats, stratum: Ints, levels: pd.DataFrame, drawn: Bools, fitted: Bools, smooth: bool
) -> SamplingModel:
    """Logistic regression among the `fitted` people, with splines in `numbers` if `smooth`."""
    blocks = [sparse.csr_array(np.ones((len(stratum), 1)))]
    blocks += [_indicators(pd.factorize(c)[0][stratum])[:, 1:] for _, c in levels.items()]
    curvatures = []
    for column in numbers.T:
        if smooth and ((column > column.min()) & (column < column.max())).any():
            block, curvature = _spline(column)
            start = sum(earlier.shape[1] for earlier in blocks)
            curvatures.append((slice(start, start + len(curvature)), curvature))
        else:
            block = sparse.csr_array(((column - column.mean()) / column.std())[:, None])
        blocks.append(block)
    basis = sparse.csr_array(sparse.hstack(blocks, format="csr"))
    if basis.shape[1] > _MAX_COLUMNS:
        raise ValueError(
            f"The matching variables have {basis.shape[1]:,} levels, too many for a logistic "
            "model of the sampling. Use method 'km' or 'local'."
        )
    coef, penalty, freedom = _fit_smoothly(basis[np.flatnonzero(fitted)], drawn[fitted], curvatures)
    return SamplingModel(expit(basis @ coef), basis, sparse.csc_array(penalty), freedom)


def fit_cells(
    numbers: Floats, auxiliary: Floats, stratum: Ints, drawn: Bools, fitted: Bools, p0: Floats
) -> SamplingModel:
    """The share drawn in cells of similar people (Chen 2001).

    Each stratum is halved again and again, for as long as the protocol's chances, `p0`, promise
    enough controls in both halves. An average is biased by the spread of the true chance within
    its cell, so the first cuts are along `auxiliary` and `p0`, and only the last along `numbers`.
    """
    expected, drawn = p0 * fitted, drawn & fitted

    def halve(cell: Ints, column: Floats, least_spread: float = 0.0) -> Ints:
        total = np.maximum(np.bincount(cell, expected), 1e-300)
        middle = np.bincount(cell, expected * column) / total
        # The margin keeps people at the very middle on one side, whatever the rounding.
        half = 2 * cell + (column > middle[cell] + 1e-9 * np.ptp(column))
        least = _CONTROLS_PER_UNEVEN_CELL if least_spread else _CONTROLS_PER_CELL
        enough = np.bincount(half, expected, 2 * len(total)) >= least
        enough &= np.bincount(half, drawn, 2 * len(total)) > 0
        split = enough[::2] & enough[1::2]
        if least_spread:
            split &= middle * np.bincount(cell, fitted) > (1 + least_spread**2) * total
        return (np.cumsum(1 + split) - 1 - split)[cell] + (half % 2) * split[cell]

    cell = stratum
    for columns in (auxiliary.T, numbers.T):
        n_cells = 0
        while n_cells <= cell.max():
            n_cells = cell.max() + 1
            for column in columns:
                cell = halve(cell, column)
            cell = halve(cell, p0, _SPREAD_IN_CELL)
    n_drawn = np.bincount(cell, drawn)
    share = n_drawn / np.maximum(np.bincount(cell, fitted), 1)
    ridge = sparse.csc_array(_RIDGE * sparse.identity(len(share)))
    return SamplingModel(share[cell], _indicators(cell), ridge, float((n_drawn > 0).sum()))


def _indicators(codes: Ints) -> sparse.csr_array:
    n = len(codes)
    return sparse.csr_array((np.ones(n), codes, np.arange(n + 1)), shape=(n, codes.max() + 1))


def _spline(column: Floats) -> tuple[sparse.csr_array, Floats]:
    """Cubic B-splines, less one for the intercept, and their integrated squared curvature."""
    column = (column - column.min()) / np.ptp(column)
    inner = np.quantile(column[(column > 0) & (column < 1)], np.linspace(0, 1, _KNOTS)[1:-1])
    # Knots that nearly coincide would make the penalty numerically singular.
    breaks = np.unique(np.r_[0, np.round(inner, 3), 1])
    knots = np.r_[0, 0, 0, breaks, 1, 1, 1]
    block = sparse.csr_array(BSpline.design_matrix(column, knots, 3))
    # Second derivatives are linear between knots, so two Gauss points integrate exactly.
    half = np.diff(breaks) / 2
    points = (breaks[:-1] + half + np.outer([-1, 1], half) / np.sqrt(3)).ravel()
    second = BSpline(knots, np.eye(block.shape[1]), 3)(points, nu=2)[:, 1:]
    return block[:, 1:], second.T @ (np.tile(half, 2)[:, None] * second)


def _fit_smoothly(
    basis: sparse.csr_array, drawn: Bools, curvatures: list[tuple[slice, Floats]]
) -> tuple[Floats, Floats, float]:
    """The coefficients, their penalty and their effective degrees of freedom.

    Each spline's smoothing maximises the marginal likelihood, by the updates of Wood and Fasiolo
    (2017) on the quadratic approximation at each of Newton's steps.
    """
    # Dense products are faster unless the basis is mostly zeros.
    matrix = basis.toarray() if basis.shape[1] <= 8 * basis.nnz / basis.shape[0] else basis
    coef, smoothing = np.zeros(basis.shape[1]), np.full(len(curvatures), 1e-2)
    coef[0] = logit(np.clip(drawn.mean(), 1e-9, 1 - 1e-9))

    def penalty_of(smoothing: Floats) -> Floats:
        penalty = _RIDGE * np.eye(basis.shape[1])
        for (columns, curvature), amount in zip(curvatures, smoothing, strict=True):
            penalty[columns, columns] += amount * curvature
        return penalty

    weight = np.ones(len(drawn))
    search = NewtonSearch(lambda coef: BinomialPoint("logit", matrix, drawn, weight, coef), coef)
    for iteration in range(MAX_ITERATIONS):
        coef, information, score = search.coef, search.point.information, search.point.score
        for _ in range(_SMOOTHING_STEPS if curvatures and 0 < iteration <= 5 else 0):
            inverse = np.linalg.inv(information + penalty_of(smoothing))
            best = inverse @ (information @ coef + score)
            for j, (columns, curvature) in enumerate(curvatures):
                shrunk = smoothing[j] * np.sum(inverse[columns, columns] * curvature)
                bend = best[columns] @ curvature @ best[columns]
                smoothing[j] = np.clip((len(curvature) - 1 - shrunk) / max(bend, 1e-12), 1e-7, 1e2)
        penalty = penalty_of(smoothing)
        step, gain = search.step(penalty)
        if gain < 1e-9 and (iteration > 1 or not curvatures):
            freedom = np.trace(np.linalg.solve(information + penalty, information))
            return coef + step, penalty, float(freedom)
        if not search.advance(step, penalty):
            break
    raise ValueError(
        "The logistic model of who was sampled did not converge. Use fewer `auxiliary` columns, "
        "or method 'km' or 'local'."
    )
