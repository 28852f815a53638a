"""Weighted Cox fits of many markers at once, each adjusted for the same covariates."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from sknccs._numerics.fitting.added_columns import AddedColumns, BatchPoint
from sknccs._numerics.fitting.newton import Scaling
from sknccs._typing import Bools, Floats, Ints
from sknccs.models._small_study import describe_few, rests_on_few

if TYPE_CHECKING:
    from sknccs.models._cox.fit import CoxFit

_CELLS_AT_ONCE = 210_000  # rows times columns times markers, to stay in the processor's cache
_MIN_AT_ONCE = 4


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
        self._solver = AddedColumns(point.likelihood, point.X[:, shared], fit.scaled_coef[shared])
        self._at_once = max(_CELLS_AT_ONCE // point.X.size, _MIN_AT_ONCE)
        self._solved_at_once = max(_CELLS_AT_ONCE // (2 * len(point.X)), _MIN_AT_ONCE)

    def fit(self, markers: Floats) -> tuple[Floats, Floats, Bools, list[str]]:
        """Each marker's coefficient and standard error, whether it failed, and a note or "".

        A marker that failed has NaN for both. The single fit may yet succeed, or says why not.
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
        return coef, error, np.isnan(error), notes.tolist()

    def _variances(self, point: BatchPoint) -> tuple[Floats, list[str]]:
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
