"""Many partial likelihood fits at once, each with one more column beside the same others."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._typing import Bools, Floats

_MAX_ITERATIONS = 30
_STEP_TOLERANCE = 3e-8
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

    The score is exact. The information takes the shared columns' means to vary between risk sets
    as they do at the start, which saves summing those columns for every fit and step. It gives up
    on a fit that does not converge, which `maximise` may yet solve or else explain.

    Parameters
    ----------
    likelihood : PartialLikelihood
    Z : array of shape (n_rows, n_shared)
        The standardised columns that all fits share.
    start : array of shape (n_shared,)
    """

    def __init__(self, likelihood: PartialLikelihood, Z: Floats, start: Floats) -> None:
        self._likelihood, self._start = likelihood, np.append(start, 0.0)
        self._Z = np.asfortranarray(Z)
        self._weight = weight = likelihood.terms.weight
        risk = likelihood.at(Z, start).risk
        means = likelihood.sum(risk[:, None] * Z) / likelihood.sum(risk)[:, None]
        means -= weight @ means / weight.sum()
        self._drift = weight[:, None] * means
        self._between = self._drift.T @ means

    def solve(self, added: Floats) -> tuple[Bools, Floats]:
        """For standardised columns (n_rows, k): which fits converged, and all the coefficients."""
        likelihood, k, p = self._likelihood, added.shape[1], len(self._start)
        coef, solved = np.tile(self._start, (k, 1)), np.zeros(k, dtype=bool)
        active, reach = np.arange(k), np.abs(added).max(axis=0)
        observed = np.empty((k, p))
        observed[:, :-1] = likelihood.event_weight @ self._Z[likelihood.event_row]
        observed[:, -1] = likelihood.event_weight @ added[likelihood.event_row]
        for _ in range(_MAX_ITERATIONS):
            state = _State(likelihood, self._Z, added, coef[active])
            totals, information = self._totals_and_information(state, added)
            sound = state.is_sound & self.is_regular(information)
            information[~sound] = np.eye(p)
            step = np.linalg.solve(information, (observed[active] - totals)[..., None])[..., 0]
            step /= np.maximum(np.abs(step[:, -1]) * reach[active] / _MAX_CHANGE, 1)[:, None]
            coef[active] += step
            done = sound & (np.abs(step).max(axis=1) < _STEP_TOLERANCE)
            solved[active[done]] = True
            going = sound & ~done
            if not going.any():
                break
            if not going.all():
                active, added = active[going], added.compress(going, axis=1)
        return solved, coef

    def _totals_and_information(self, state: _State, added: Floats) -> tuple[Floats, Floats]:
        """The columns' expected totals over the events, and the approximate information."""
        weight = self._weight
        own = self._likelihood.sum(state.risk * added) / state.denominator
        totals = np.column_stack([state.expected.T @ self._Z, weight @ own])
        own -= totals[:, -1] / weight.sum()
        information = state.moments() - totals[:, :, None] * totals[:, None] / weight.sum()
        information[:, :-1, :-1] -= self._between
        information[:, -1, :-1] = information[:, :-1, -1] = (
            information[:, -1, :-1] - own.T @ self._drift
        )
        information[:, -1, -1] -= weight @ np.square(own)
        return totals, information

    def is_regular(self, information: Floats) -> Bools:
        """Whether each of these matrices is far from singular."""
        values = np.linalg.eigvalsh(information)
        least = _SINGULAR * np.maximum(values[:, -1], self._weight.sum() / len(self._Z))
        return values[:, 0] > least

    def at(self, added: Floats, coef: Floats) -> BatchPoint:
        """What the variances need, at each fit's coefficients."""
        likelihood, weight = self._likelihood, self._weight
        state = _State(likelihood, self._Z, added, coef)
        rows, shape = likelihood.event_row, (-1, *coef.shape[::-1])
        columns = np.empty((len(added), *shape[1:]))
        columns[:, :-1], columns[:, -1] = self._Z[:, :, None], added
        deviations = columns[rows]
        columns *= state.risk[:, None]
        means = likelihood.sum(columns.reshape(len(added), -1)).reshape(shape)
        means /= state.denominator[:, None]
        deviations -= likelihood.mean_by_event(means.reshape(len(means), -1)).reshape(shape)
        weighted = (state.hazard[:, None] * means).reshape(len(means), -1)
        through_means = likelihood.accumulate(weighted).reshape(shape)
        through_means *= state.risk[:, None]
        columns *= state.cumulative_hazard[:, None]
        columns -= through_means
        means = np.multiply(means.T, np.sqrt(weight), order="C")
        information = state.moments() - means @ means.swapaxes(1, 2)
        return BatchPoint(
            deviations.swapaxes(1, 2), state.expected, columns.swapaxes(1, 2), coef, information
        )


class _State:
    """The sums over risk sets of k fits. The fits lie along the last axis, for long inner loops."""

    def __init__(self, likelihood: PartialLikelihood, Z: Floats, added: Floats, coef: Floats):
        self._Z, self._added = Z, added
        risk = added * coef[:, -1]
        risk += Z @ coef[:, :-1].T
        risk -= risk.max(axis=0)
        self.risk = np.exp(risk, out=risk)
        risk *= likelihood.risk_weight[:, None]
        self.denominator = denominator = likelihood.sum(risk)
        self.is_sound = denominator.min(axis=0) * _MAX_SPREAD > denominator.max(axis=0)
        denominator[:, ~self.is_sound] = 1.0
        self.hazard = likelihood.terms.weight[:, None] / denominator
        self.cumulative_hazard = likelihood.accumulate(self.hazard)
        self.expected = self.cumulative_hazard * risk

    def moments(self) -> Floats:
        """For each fit, the cross-products of its columns, weighted by the expected events."""
        Z, expected = self._Z, self.expected
        p = Z.shape[1] + 1
        moments = np.empty((expected.shape[1], p, p))
        for j in range(p - 1):
            moments[:, j, j:-1] = moments[:, j:-1, j] = ((Z.T[j:] * Z.T[j]) @ expected).T
        weighted = expected * self._added
        moments[:, -1, :-1] = moments[:, :-1, -1] = weighted.T @ Z
        moments[:, -1, -1] = np.einsum("nk,nk->k", weighted, self._added)
        return moments
