"""The cohort's log likelihood, and Newton's method over all its parameters at once.

The baseline has a parameter for each event time, the log of its step. Their block of the
information is never formed: products with it are sums over risk sets, and conjugate gradients
solve with it in a few of those. So time and memory are linear in the cohort.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse

from sknccs._numerics.risk_sets import RiskSets
from sknccs._typing import Floats
from sknccs.models._likelihood.block import Block

_MAX_ITERATIONS = 200
_MAX_HALVINGS = 25
_MAX_LOG_STEP = 3.0  # in one iteration, for the baseline and the hazard's coefficients


class FullLikelihood:
    """The sum of the blocks' log likelihoods and of the log steps at the events, less a penalty.

    Parameters
    ----------
    blocks : iterable of Block
    risk_sets : RiskSets
    weight : array of shape (n,)
    n_events : array of shape (n_steps,)
        The weighted number of events at each step.
    penalty : array of shape (n_parameters, n_parameters)
    """

    def __init__(
        self,
        blocks: Iterable[Block],
        risk_sets: RiskSets,
        weight: Floats,
        n_events: Floats,
        penalty: Floats,
    ) -> None:
        self.blocks, self.n_events, self.penalty = list(blocks), n_events, penalty
        order = np.concatenate([block.people for block in self.blocks])
        self.weight = weight[order]
        self.risk_sets = RiskSets(risk_sets.first[order], risk_sets.stop[order], risk_sets.n_sets)
        n = len(order)
        ends = np.column_stack([self.risk_sets.stop, self.risk_sets.first]).ravel()
        # A person's cumulative hazard is their column times the running sum of the steps.
        self.ends = sparse.csc_array(
            (np.tile([1.0, -1.0], n), ends, np.arange(0, 2 * n + 1, 2)),
            shape=(risk_sets.n_sets + 1, n),
        )

    def at(self, parameters: Floats, log_steps: Floats) -> Point | None:
        """None where the likelihood cannot be evaluated."""
        steps, n = np.exp(log_steps), len(self.weight)
        hazard = np.maximum(self.risk_sets.accumulate(steps), 0)
        score, information = -self.penalty @ parameters, self.penalty.copy()
        value = self.n_events @ log_steps + parameters @ score / 2
        risk, variance, slopes = np.empty(n), np.empty(n), np.empty((n, len(parameters)))
        stop = 0
        for block in self.blocks:
            own = slice(stop, stop := stop + len(block.people))
            weight = self.weight[own]
            part = block.derivatives(parameters, hazard[own], weight)
            if part is None:
                return None
            value += part.value @ weight
            score += part.score @ weight
            information += part.information
            risk[own], variance[own] = part.risk * weight, part.risk_variance * weight
            np.multiply(part.risk_slopes.T, weight[:, None], out=slopes[own])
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
                sparse.csr_array((self.ends * variance) @ self.ends.T),
            ),
        )


class Information:
    """Minus the second derivatives, in the parameters and the log steps.

    Parameters
    ----------
    of_parameters : array of shape (n_parameters, n_parameters)
    cross : array of shape (n_steps, n_parameters)
    steps, expected : arrays of shape (n_steps,)
        The baseline's steps, and the expected events at each: their information if nothing were
        missing.
    lost : sparse array of shape (n_steps + 1, n_steps + 1)
        The information on the cumulative hazard that the missing markers take away.
    """

    def __init__(
        self,
        of_parameters: Floats,
        cross: Floats,
        steps: Floats,
        expected: Floats,
        lost: sparse.csr_array,
    ) -> None:
        self._of_parameters, self._cross, self._lost = of_parameters, cross, lost
        self._steps, self._expected = steps[:, None], expected[:, None]

    def solve_steps(self, right: Floats) -> Floats:
        """Solve with the block of the log steps, for each column of `right`."""
        solution, residual = np.zeros(right.shape), right.copy()
        direction = residual / self._expected
        size = np.einsum("ij,ij->j", residual, direction)
        enough, running = 1e-14 * size, np.zeros((len(right) + 1, right.shape[1]))
        for _ in range(_MAX_ITERATIONS):
            np.cumsum(self._steps * direction, axis=0, out=running[1:])
            lost = np.cumsum((self._lost @ running)[:0:-1], axis=0)[::-1]
            product = self._expected * direction - self._steps * lost
            curvature = np.einsum("ij,ij->j", direction, product)
            if (curvature < 0).any():  # far from the maximum, where an EM step has to do
                return right / self._expected
            length = size / np.maximum(curvature, 1e-300)
            solution += length * direction
            residual -= length * product
            scaled = residual / self._expected
            size, before = np.einsum("ij,ij->j", residual, scaled), size
            if (size <= enough).all():
                break
            direction = scaled + size / np.maximum(before, 1e-300) * direction
        return solution

    @cached_property
    def step_slopes(self) -> Floats:
        """The derivatives of the best log steps in the parameters."""
        return -self.solve_steps(self._cross)

    @cached_property
    def profile(self) -> Floats:
        """The information on the parameters, with the baseline maximised out."""
        profile = self._of_parameters + self._cross.T @ self.step_slopes
        return (profile + profile.T) / 2

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        scale = np.sqrt(np.maximum(np.abs(np.diag(self.profile)), 1e-12))
        values, vectors = np.linalg.eigh(self.profile / np.outer(scale, scale))
        return values, vectors / scale[:, None]

    @property
    def is_positive(self) -> bool:
        return bool(self._spectrum[0].min(initial=1) > 0)

    @cached_property
    def covariance(self) -> Floats:
        """The inverse of `profile`, with any negative curvature reversed so that steps go up."""
        values, vectors = self._spectrum
        return (vectors / np.maximum(np.abs(values), 1e-13)) @ vectors.T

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


def climb(likelihood: FullLikelihood, point: Point, n_coef: int, tolerance: float) -> Point:
    """The first point whose `gain` is under `tolerance`, or the last that could be reached."""
    for _ in range(_MAX_ITERATIONS):
        if point.gain < tolerance:
            break
        step, of_steps = point.step
        longest = np.abs(np.concatenate([step[len(step) - n_coef :], of_steps])).max()
        length = min(1.0, _MAX_LOG_STEP / longest)
        for _ in range(_MAX_HALVINGS):
            trial = likelihood.at(
                point.parameters + length * step, point.log_steps + length * of_steps
            )
            if trial is not None and trial.value >= point.value - 1e-12 * abs(point.value):
                break
            length /= 2
        else:
            break
        point = trial
    return point
