"""Weighted Cox fits of many markers at once, each adjusted for the same covariates."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sknccs._numerics.fitting.newton import Scaling
from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._typing import Bools, Floats, Ints
from sknccs.models._small_study import SERIOUS_BIAS, describe_few, rests_on_few

if TYPE_CHECKING:
    from sknccs.models._cox.fit import CoxFit

_CELLS_AT_ONCE = 210_000  # rows times columns times markers, to stay in the processor's cache
_MIN_AT_ONCE = 4
_MAX_ITERATIONS = 30
_TOLERANCE = 1e-8  # of the error that is expected to remain after a step
_NEAR = 3e-3  # a shorter step hardly changes the information of the shared columns
_MAX_CHANGE = 3.0  # in any row's linear predictor, in one step
_SINGULAR = 1e-6
_MAX_SPREAD = 1e6  # of the denominators; beyond it running sums lose too many digits


class WeightedScan:
    """Puts one marker at a time in the place of one column of an unpenalised `CoxFit`.

    Parameters
    ----------
    fit : CoxFit
    column : int
        The position in ``fit.coef`` of the column that the markers replace.
    """

    def __init__(self, fit: CoxFit, column: int) -> None:
        self._fit, point = fit, fit.point
        shared = fit.free != column
        self._solver = _BatchSolver(point.likelihood, point.X[:, shared], fit.scaled_coef[shared])
        self._noise = point.sampling_noise(fit.inclusion)
        self._at_once = max(_CELLS_AT_ONCE // point.X.size, _MIN_AT_ONCE)
        self._solved_at_once = max(_CELLS_AT_ONCE // (2 * len(point.X)), _MIN_AT_ONCE)

    def fit(self, markers: Floats) -> tuple[Floats, Floats, Bools, list[str]]:
        """Each marker's coefficient and standard error, whether it failed, and a note or "".

        A marker that failed has no standard error. Its single fit may succeed, or says why not.
        """
        coef, error = np.full((2, markers.shape[1]), np.nan)
        notes = np.full(markers.shape[1], "", dtype=object)
        # Solving holds one column for each marker, and the variances hold all of each one's.
        for block in _batches(np.arange(len(coef)), self._solved_at_once):
            scaling, added = Scaling.standardise(markers[:, block][self._fit.rows.source])
            solved, estimates = self._solver.solve(added)
            for batch in _batches(np.flatnonzero(solved), self._at_once):
                point = self._solver.at(added.take(batch, axis=1), estimates[batch])
                if not (sound := self._solver.is_maximum(point)).all():
                    if not len(batch := batch[sound]):
                        continue
                    point = self._solver.at(added.take(batch, axis=1), estimates[batch])
                place, scale = block[batch], scaling.scale[batch]
                variance, notes[place] = self._variances(point)
                coef[place], error[place] = estimates[batch, -1] / scale, np.sqrt(variance) / scale
        # A marker's bias is about `_noise` times its coefficient. The single fit estimates it.
        error[self._noise * np.abs(coef) > SERIOUS_BIAS / 2 * error] = np.nan
        return coef, error, np.isnan(error), notes.tolist()

    def _variances(self, point: _BatchPoint) -> tuple[Floats, list[str]]:
        fit, likelihood, (k, p) = self._fit, self._fit.point.likelihood, point.coef.shape
        scores = -point.compensator
        scores[likelihood.event_row] += (
            likelihood.event_weight[:, None, None] * point.event_deviations
        )
        scores = fit.to_training_rows(scores.reshape(len(scores), -1), fit.rows).reshape(-1, k, p)
        bread, notes = np.linalg.inv(point.information), [""] * k
        if len(fit.split.inclusion):
            terms = fit.split.terms(*point)
            few, cases, controls = rests_on_few(terms, fit.outcome, slice(-1, None))
            for j in np.flatnonzero(few).tolist():
                who = describe_few(cases[j, 0], controls[j, 0])
                notes[j] = f"unreliable: the values that decide it are found in {who}"
            if fit.allows_for_small_study:
                design, robust, cohort = (bread @ v @ bread for v in fit.sandwiches(scores))
                return (design + terms.added_covariance(design, robust, cohort))[:, -1, -1], notes
        return np.diag(fit.covariance_of(np.einsum("nkp,kp->nk", scores, bread[:, -1]))), notes


def _batches(positions: Ints, size: int) -> list[Ints]:
    return [positions[begin : begin + size] for begin in range(0, len(positions), size)]


class _BatchPoint(NamedTuple):
    """`LikelihoodPoint`'s values for k fits. Rows come first, then fits, then columns."""

    event_deviations: Floats
    expected: Floats
    compensator: Floats
    coef: Floats
    information: Floats


class _BatchSolver:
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
        self._Z, self._padded = np.asfortranarray(Z), np.c_[Z, np.zeros(len(Z))]
        self._weight = weight = likelihood.terms.weight
        self._first = first = _State(likelihood, (Z @ start)[:, None])
        means = likelihood.sum(first.risk * Z) / first.denominator
        means -= weight @ means / weight.sum()
        self._drift = weight[:, None] * means
        self._between = self._drift.T @ means
        self._first_block = self._shared_block(first.expected)

    def solve(self, added: Floats) -> tuple[Bools, Floats]:
        """For standardised columns (n_rows, k): which fits converged, and all the coefficients.

        The last step is not checked here: `is_maximum` does that.
        """
        likelihood, k, p = self._likelihood, added.shape[1], len(self._start)
        coef, solved = np.tile(self._start, (k, 1)), np.zeros(k, dtype=bool)
        active, reach = np.arange(k), np.abs(added).max(axis=0)
        observed = np.empty((k, p))
        observed[:, :-1] = likelihood.event_weight @ self._Z[likelihood.event_row]
        observed[:, -1] = likelihood.event_weight @ added[likelihood.event_row]
        state, block, previous = self._first, self._first_block.repeat(k, axis=0), np.zeros(k)
        for _ in range(_MAX_ITERATIONS):
            totals, information = self._totals_and_information(state, added, block)
            sound = state.is_sound & self._is_regular(information)
            information[~sound] = np.eye(p)
            step = np.linalg.solve(information, (observed[active] - totals)[..., None])[..., 0]
            step /= np.maximum(np.abs(step[:, -1]) * reach[active] / _MAX_CHANGE, 1)[:, None]
            coef[active] += step
            # The next step is expected to shrink by as much as this one did.
            size = np.abs(step).max(axis=1)
            done = sound & (size**2 <= _TOLERANCE * np.maximum(previous, size))
            solved[active[done]] = True
            going = sound & ~done
            if not going.any():
                break
            if not going.all():
                active, added, block = active[going], added.compress(going, axis=1), block[going]
            state, previous = self._state(added, coef[active]), size[going]
            if previous.max() > _NEAR:
                block = self._shared_block(state.expected)
        return solved, coef

    def _state(self, added: Floats, coef: Floats) -> _State:
        predictor = added * coef[:, -1]
        predictor += self._Z @ coef[:, :-1].T
        return _State(self._likelihood, predictor)

    def _shared_block(self, expected: Floats) -> Floats:
        """For each fit, the information of the shared columns."""
        columns, totals = self._Z.T, expected.T @ self._Z
        block = np.empty((len(totals), len(columns), len(columns)))
        for j, column in enumerate(columns):
            block[:, j, j:] = block[:, j:, j] = ((columns[j:] * column) @ expected).T
        return block - totals[:, :, None] * totals[:, None] / self._weight.sum() - self._between

    def _totals_and_information(
        self, state: _State, added: Floats, block: Floats
    ) -> tuple[Floats, Floats]:
        """The columns' expected totals over the events, and the approximate information."""
        weight, k, p = self._weight, added.shape[1], len(self._start)
        weighted = state.risk * added
        means = self._likelihood.sum(weighted) / state.denominator
        weighted *= state.cumulative_hazard
        totals, information = np.empty((k, p)), np.empty((k, p, p))
        totals[:, :-1], totals[:, -1] = state.expected.T @ self._Z, weight @ means
        information[:, :-1, :-1] = block
        information[:, -1, :-1] = information[:, :-1, -1] = (
            weighted.T @ self._Z
            - means.T @ self._drift
            - totals[:, -1:] * totals[:, :-1] / weight.sum()
        )
        information[:, -1, -1] = np.einsum("nk,nk->k", weighted, added) - weight @ np.square(means)
        return totals, information

    def is_maximum(self, point: _BatchPoint) -> Bools:
        """Whether each fit has a regular information, and no Newton step left to take."""
        regular = self._is_regular(point.information)
        score = np.tensordot(self._likelihood.event_weight, point.event_deviations, 1)
        step = np.linalg.solve(point.information[regular], score[regular, :, None])
        regular[regular] = np.abs(step).max(axis=(1, 2)) < 5 * _TOLERANCE
        return regular

    def _is_regular(self, information: Floats) -> Bools:
        """Whether each of these matrices is far from singular."""
        values = np.linalg.eigvalsh(information)
        least = _SINGULAR * np.maximum(values[:, -1], self._weight.sum() / len(self._Z))
        return values[:, 0] > least

    def at(self, added: Floats, coef: Floats) -> _BatchPoint:
        """What the variances need, at each fit's coefficients."""
        likelihood, state = self._likelihood, self._state(added, coef)
        (n, k), p = added.shape, len(self._start)
        # Each fit has a run of p columns, and `repeat` spreads its factors over them.
        columns = self._padded.repeat(k, axis=0).reshape(n, -1)
        columns[:, p - 1 :: p] = added
        deviations, risk = columns[likelihood.event_row], state.risk.repeat(p, axis=1)
        columns *= risk
        means = likelihood.sum(columns)
        means /= state.denominator.repeat(p, axis=1)
        deviations -= likelihood.mean_by_event(means)
        means *= state.hazard.repeat(p, axis=1)
        risk *= likelihood.accumulate(means)
        columns *= state.cumulative_hazard.repeat(p, axis=1)
        columns -= risk
        compensator = columns.reshape(n, k, p)
        # The information is the cross-product of the compensator with the columns.
        information = (columns.T @ self._padded).reshape(k, p, p)
        information[:, :-1, -1] = information[:, -1, :-1]
        information[:, -1, -1] = np.einsum("nk,nk->k", compensator[:, :, -1], added)
        return _BatchPoint(
            deviations.reshape(-1, k, p), state.expected, compensator, coef, information
        )


class _State:
    """The sums over risk sets of k fits, from their linear predictors, which it overwrites."""

    def __init__(self, likelihood: PartialLikelihood, predictor: Floats) -> None:
        if likelihood.offset is not None:
            predictor += likelihood.offset[:, None]
        predictor -= predictor.max(axis=0)
        self.risk = risk = np.exp(predictor, out=predictor)
        risk *= likelihood.risk_weight[:, None]
        self.denominator = denominator = likelihood.sum(risk)
        self.is_sound = denominator.min(axis=0) * _MAX_SPREAD > denominator.max(axis=0)
        denominator[:, ~self.is_sound] = 1.0
        self.hazard = likelihood.terms.weight[:, None] / denominator
        self.cumulative_hazard = likelihood.accumulate(self.hazard)
        self.expected = self.cumulative_hazard * risk
