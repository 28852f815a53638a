"""Many partial likelihood fits at once, each with one more column beside the same others."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._typing import Bools, Floats

_MAX_ITERATIONS = 25
_STEP_TOLERANCE = 2e-5  # convergence is quadratic: the error after such a step is near 1e-9
_MAX_CHANGE = 3.0  # in any row's linear predictor, in one step
_SINGULAR = 1e-6
_MAX_SPREAD = 1e6  # of the denominators; beyond it running sums lose too many digits


class BatchPoint(NamedTuple):
    """`LikelihoodPoint`'s values for k fits. Rows come first, then fits, then columns."""

    event_deviations: Floats
    expected: Floats
    compensator: Floats
    coef: Floats
    information: Floats


class AddedColumns:
    """Newton's method for each added column, all in step, from the fit without them.

    It gives up on a fit that is ill-conditioned or does not converge, which `maximise` may yet
    solve or else explain.

    Parameters
    ----------
    likelihood : PartialLikelihood
    Z : array of shape (n_rows, n_shared)
        The standardised columns that all fits share.
    start : array of shape (n_shared,)
    """

    def __init__(self, likelihood: PartialLikelihood, Z: Floats, start: Floats) -> None:
        self._likelihood, self._Z, self._start = likelihood, Z, np.append(start, 0.0)

    def solve(self, added: Floats) -> tuple[Bools, Floats]:
        """For standardised columns (n_rows, k): which fits converged, and their coefficients."""
        k, p = added.shape[1], len(self._start)
        coef, solved = np.tile(self._start, (k, 1)), np.zeros(k, dtype=bool)
        active, reach = np.arange(k), np.abs(added).max(axis=0)
        for _ in range(_MAX_ITERATIONS):
            state = _State(self._likelihood, self._Z, added, coef[active])
            information = state.information()
            values = np.linalg.eigvalsh(information)
            sound = state.is_sound & (values[:, 0] > _SINGULAR * state.total_weight / len(added))
            sound &= values[:, 0] > _SINGULAR * values[:, -1]
            information[~sound] = np.eye(p)
            step = np.linalg.solve(information, state.score()[..., None])[..., 0]
            step /= np.maximum(np.abs(step[:, -1]) * reach[active] / _MAX_CHANGE, 1)[:, None]
            coef[active] += step
            done = sound & (np.abs(step).max(axis=1) < _STEP_TOLERANCE)
            solved[active[done]] = True
            going = sound & ~done
            if not going.any():
                break
            if not going.all():
                active, added = active[going], added.compress(going, axis=1)
        return solved, coef[solved]

    def at(self, added: Floats, coef: Floats) -> BatchPoint:
        """What the variances need, at each fit's coefficients."""
        likelihood = self._likelihood
        state = _State(likelihood, self._Z, added, coef)
        means, rows, shape = state.means, likelihood.event_row, (-1, *state.means.shape[1:])
        weighted = (state.hazard[:, None] * means).reshape(len(means), -1)
        compensator = likelihood.accumulate(weighted).reshape(shape)
        compensator *= -state.risk[:, None]
        compensator += state.times_columns(state.expected)
        deviations = -likelihood.mean_by_event(means.reshape(len(means), -1)).reshape(shape)
        deviations[:, :-1] += self._Z[rows, :, None]
        deviations[:, -1] += added[rows]
        return BatchPoint(
            deviations.swapaxes(1, 2),
            state.expected,
            compensator.swapaxes(1, 2),
            coef,
            state.information(),
        )


class _State:
    """The sums over risk sets of k fits. The fits lie along the last axis, for long inner loops."""

    def __init__(self, likelihood: PartialLikelihood, Z: Floats, added: Floats, coef: Floats):
        self._likelihood, self._Z, self._added = likelihood, Z, added
        risk = added * coef[:, -1]
        risk += Z @ coef[:, :-1].T
        risk -= risk.max(axis=0)
        self.risk = np.exp(risk, out=risk)
        risk *= likelihood.risk_weight[:, None]
        denominator = likelihood.sum(risk)
        self.is_sound = denominator.min(axis=0) * _MAX_SPREAD > denominator.max(axis=0)
        denominator[:, ~self.is_sound] = 1.0
        self._weight = weight = likelihood.terms.weight
        self.total_weight = weight.sum()
        self.hazard = weight[:, None] / denominator
        self.expected = likelihood.accumulate(self.hazard)
        self.expected *= risk
        totals = likelihood.sum(self.times_columns(risk).reshape(len(Z), -1))
        self.means = totals.reshape(len(weight), *coef.shape[::-1]) / denominator[:, None]

    def times_columns(self, values: Floats) -> Floats:
        """Each fit's columns times its values for the rows: shape (n_rows, n_columns, k)."""
        product = np.empty((len(values), self._Z.shape[1] + 1, values.shape[1]))
        np.multiply(self._Z[:, :, None], values[:, None], out=product[:, :-1])
        np.multiply(self._added, values, out=product[:, -1])
        return product

    def score(self) -> Floats:
        rows, weight = self._likelihood.event_row, self._likelihood.event_weight
        observed = np.empty(self.means.shape[1:])
        observed[:-1], observed[-1] = (weight @ self._Z[rows])[:, None], weight @ self._added[rows]
        return (observed - np.tensordot(self._weight, self.means, 1)).T

    def information(self) -> Floats:
        Z, expected = self._Z, self.expected
        p, k = self.means.shape[1:]
        information = np.empty((k, p, p))
        for j in range(p - 1):
            information[:, j, j:-1] = information[:, j:-1, j] = expected.T @ (Z[:, j:] * Z[:, [j]])
        weighted = expected * self._added
        information[:, -1, :-1] = information[:, :-1, -1] = weighted.T @ Z
        information[:, -1, -1] = np.einsum("nk,nk->k", weighted, self._added)
        means = np.multiply(self.means.T, np.sqrt(self._weight), order="C")
        return information - means @ means.swapaxes(1, 2)
