"""The cohort's log likelihood, and Newton's method over all its parameters at once.

The baseline has a parameter for each event time, the log of its step. Their block of the
information is never formed: products with it are sums over risk sets, and conjugate gradients
solve with it in a few of those. So time and memory are linear in the cohort.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from sknccs._numerics.fitting.newton import NewtonSearch
from sknccs._numerics.indexing import group_sum
from sknccs._numerics.risk_sets import RiskSets
from sknccs._typing import Floats
from sknccs.models._likelihood.batches import Derivatives, PatternBatch

_MAX_ITERATIONS = 200  # of conjugate gradients
_UNDEFINED = SimpleNamespace(value=-np.inf)
_MAX_STEP = 2.0  # of any parameter in one iteration; all are logs, on standardised columns


class FullLikelihood:
    """The sum of the batches' log likelihoods and of the log steps at the events, less a penalty.

    Parameters
    ----------
    batches : iterable of PatternBatch
    risk_sets : RiskSets
    weight : array of shape (n,)
    n_events : array of shape (n_steps,)
        The weighted number of events at each step.
    penalty : array of shape (n_parameters, n_parameters)
    tick : callable
        Called after each batch, for a progress bar.
    """

    def __init__(
        self,
        batches: Iterable[PatternBatch],
        risk_sets: RiskSets,
        weight: Floats,
        n_events: Floats,
        penalty: Floats,
        tick: Callable[[], object],
    ) -> None:
        self._tick = tick
        self.batches, self.n_events, self.penalty = list(batches), n_events, penalty
        self.people = order = np.concatenate([batch.people for batch in self.batches])
        self.weight = weight[order]
        self.risk_sets = RiskSets(risk_sets.first[order], risk_sets.stop[order], risk_sets.n_sets)
        size = risk_sets.n_sets + 1
        self._late = np.flatnonzero(self.risk_sets.first)
        first, stop = self.risk_sets.first[self._late], self.risk_sets.stop[self._late]
        pairs, self._pair = np.unique(first * size + stop, return_inverse=True)
        self._pattern = pairs % size, np.searchsorted(pairs, size * np.arange(size + 1))

    def _lost_information(self, variance: Floats) -> Callable[[Floats], Floats]:
        """Multiplication by the sum over people of `variance` times their risk sets' outer square.

        A person's cumulative hazard is the difference of two running sums of the steps, and in
        terms of those sums the matrix is sparse.
        """
        sets, size = self.risk_sets, self.risk_sets.n_sets + 1
        diagonal = group_sum(sets.stop, variance, size) + group_sum(sets.first, variance, size)
        of_pairs = group_sum(self._pair, variance[self._late], len(self._pattern[0]))
        return partial(
            _multiply, diagonal, sparse.csr_array((of_pairs, *self._pattern), (size,) * 2)
        )

    def by_batch(self, point: Point) -> Iterator[tuple[slice, Floats, Derivatives]]:
        """Each batch's place in `people`, their cumulative hazards and their derivatives."""
        hazard, stop = np.maximum(self.risk_sets.accumulate(np.exp(point.log_steps)), 0), 0
        for batch in self.batches:
            own = slice(stop, stop := stop + len(batch.people))
            part = batch.derivatives(point.parameters, hazard[own], self.weight[own])
            assert part is not None
            yield own, hazard[own], part

    def at(self, parameters: Floats, log_steps: Floats) -> Point | None:
        """None where the likelihood cannot be evaluated."""
        steps, n = np.exp(log_steps), len(self.weight)
        hazard = np.maximum(self.risk_sets.accumulate(steps), 0)
        score, information = -self.penalty @ parameters, self.penalty.copy()
        value = self.n_events @ log_steps + parameters @ score / 2
        risk, variance, slopes = np.empty(n), np.empty(n), np.empty((n, len(parameters)))
        stop = 0
        for batch in self.batches:
            own = slice(stop, stop := stop + len(batch.people))
            weight = self.weight[own]
            part = batch.derivatives(parameters, hazard[own], weight)
            if part is None:
                return None
            value += part.value @ weight
            score += part.score @ weight
            information += part.information
            risk[own], variance[own] = part.risk * weight, part.risk_variance * weight
            np.multiply(part.risk_slopes.T, weight[:, None], out=slopes[own])
            self._tick()
        expected = steps * self.risk_sets.sum(risk)
        if not (expected > 0).all() or not np.isfinite(information).all():
            return None
        return Point(
            parameters,
            log_steps,
            float(value),
            (score, self.n_events - expected),
            Information(
                information,
                steps[:, None] * self.risk_sets.sum(slopes),
                steps,
                expected,
                self._lost_information(variance),
            ),
        )


def _multiply(diagonal: Floats, above: sparse.csr_array, values: Floats) -> Floats:
    running = np.zeros((len(diagonal), values.shape[1]))
    np.cumsum(values, axis=0, out=running[1:])
    product = diagonal[:, None] * running
    if above.nnz:
        product -= above @ running + above.T @ running
    return np.cumsum(product[:0:-1], axis=0)[::-1]


class Information:
    """Minus the second derivatives, in the parameters and the log steps.

    Parameters
    ----------
    of_parameters : array of shape (n_parameters, n_parameters)
    cross : array of shape (n_steps, n_parameters)
    steps, expected : arrays of shape (n_steps,)
        The baseline's steps, and the expected events at each: their information if nothing were
        missing.
    lost : callable
        Multiplies by the information on the steps that the missing markers take away.
    """

    def __init__(
        self,
        of_parameters: Floats,
        cross: Floats,
        steps: Floats,
        expected: Floats,
        lost: Callable[[Floats], Floats],
    ) -> None:
        self._of_parameters, self.cross, self._lost = of_parameters, cross, lost
        self._steps, self.expected = steps[:, None], expected[:, None]

    def solve_steps(self, right: Floats) -> Floats:
        """Solve with the block of the log steps, for each column of `right`."""
        solution, residual = np.zeros(right.shape), right.copy()
        direction = residual / self.expected
        size = np.einsum("ij,ij->j", residual, direction)
        enough = 1e-12 * size
        for _ in range(_MAX_ITERATIONS):
            lost = self._lost(self._steps * direction)
            product = self.expected * direction - self._steps * lost
            curvature = np.einsum("ij,ij->j", direction, product)
            if (curvature < 0).any():  # far from the maximum, where an EM step has to do
                return right / self.expected
            length = size / np.maximum(curvature, 1e-300)
            solution += length * direction
            residual -= length * product
            scaled = residual / self.expected
            size, before = np.einsum("ij,ij->j", residual, scaled), size
            if (size <= enough).all():
                break
            direction = scaled + size / np.maximum(before, 1e-300) * direction
        return solution

    @cached_property
    def step_slopes(self) -> Floats:
        """The derivatives of the best log steps in the parameters."""
        return -self.solve_steps(self.cross)

    @cached_property
    def profile(self) -> Floats:
        """The information on the parameters, with the baseline maximised out."""
        profile = self._of_parameters + self.cross.T @ self.step_slopes
        return (profile + profile.T) / 2

    @cached_property
    def is_positive(self) -> bool:
        return bool(lapack.dpotrf(self.profile)[1] == 0)

    @cached_property
    def covariance(self) -> Floats:
        """The inverse of `profile`, with any negative curvature reversed so that steps go up."""
        if self.is_positive:
            return np.linalg.inv(self.profile).astype(float)
        values, vectors = np.linalg.eigh(self.profile)
        return (vectors / np.maximum(np.abs(values), 1e-10)) @ vectors.T

    def solve(self, of_parameters: Floats, of_steps: Floats) -> tuple[Floats, Floats]:
        """Solve with the whole matrix, for right-hand sides in columns."""
        first = self.covariance @ (of_parameters + self.step_slopes.T @ of_steps)
        return first, self.solve_steps(of_steps) + self.step_slopes @ first


class Point:
    """The log likelihood at some parameters and log steps, and Newton's step from there."""

    def __init__(
        self,
        parameters: Floats,
        log_steps: Floats,
        value: float,
        score: tuple[Floats, Floats],
        information: Information,
    ) -> None:
        self.parameters, self.log_steps, self.value = parameters, log_steps, value
        self._score, self.information = score, information

    @cached_property
    def step(self) -> tuple[Floats, Floats]:
        first, second = self.information.solve(*(score[:, None] for score in self._score))
        return first[:, 0], second[:, 0]

    @property
    def gain(self) -> float:
        """Twice the increase that the step promises."""
        return float(self.step[0] @ self._score[0] + self.step[1] @ self._score[1])


class JointSearch(NewtonSearch[Any]):
    """Newton's search over the parameters followed by the log steps, from a valid `point`."""

    point: Point

    def __init__(self, likelihood: FullLikelihood, point: Point) -> None:
        self.likelihood, self.point = likelihood, point
        self.coef = np.r_[point.parameters, point.log_steps]
        self._evaluate = lambda both: (
            likelihood.at(*np.split(both, [len(point.parameters)])) or _UNDEFINED
        )

    def step(self, penalty: Floats | None = None) -> tuple[Floats, float]:
        step = np.concatenate(self.point.step)
        return step * min(1.0, _MAX_STEP / np.abs(step).max(initial=1e-300)), self.point.gain
