"""Conditional fits of many markers at once, each adjusted for the same covariates."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.special import comb

from sknccs._numerics.fitting.conditional_likelihood import (
    ControlLayout,
    MatchedPoint,
    member_chances,
)
from sknccs._numerics.fitting.newton import NotEstimableError, Scaling
from sknccs._numerics.indexing import order_by
from sknccs._typing import Bools, Floats, Ints
from sknccs.design._api import MatchedSetsView
from sknccs.models._matched.columns import functions_of_calipers
from sknccs.models._matched.likelihood import NOTABLE_BIAS

# The coefficient and standard error of one marker, from a fit of its own to these sets.
_SingleFit = Callable[[MatchedSetsView, Floats], tuple[float, float]]

_CELLS_AT_ONCE = 50_000  # markers times controls, to stay in the processor's cache
_SUBSETS_PER_MEMBER = 8
_MAX_ITERATIONS = 30
_ROUGH_ITERATIONS = 6
_NEAR = 1e-5  # after a step this short, the next is likely to be the last
_STEP_TOLERANCE = 1e-7
_SINGULAR = 1e-7
_BIASED = "biased: it goes with the time of entry, and controls were never reused"


class ConditionalScan:
    """Adds one marker at a time to a conditional likelihood.

    Newton's method runs on all the markers together, from the model without them. A model with
    caliper variables, or with very many tied cases in a set, is solved marker by marker.

    Parameters
    ----------
    sets : MatchedSetsView
    matrix : array of shape (n_rows, n_columns)
        The covariates, which may be none.
    offset : array of shape (n_rows,) or None
    coef : array of shape (n_columns,)
        Their coefficients, from which each search starts.
    has_held : bool
        Whether some of those come from a weighted fit.
    single_fit : callable
    """

    def __init__(
        self,
        sets: MatchedSetsView,
        matrix: Floats,
        offset: Floats | None,
        coef: Floats,
        has_held: bool,
        single_fit: _SingleFit,
    ) -> None:
        def solver(sets: MatchedSetsView) -> _BatchSolver | _PerMarkerSolver:
            if has_held or not _suits_batches(sets):
                return _PerMarkerSolver(sets, single_fit)
            return _BatchSolver(sets, matrix, offset, coef)

        self._sets, self._solver = sets, solver(sets)
        adjusted = sets.allowing_for_no_reuse()
        self._unbiased = None if adjusted is None else solver(adjusted)

    def fit(self, markers: Floats) -> tuple[Floats, Floats, Bools, list[str]]:
        """Each marker's coefficient and standard error, whether it failed, and a note or "".

        A marker that failed has NaN for both. The single fit may yet succeed, or says why not.
        """
        coef, error = result = np.full((2, markers.shape[1]), np.nan)
        is_biased = np.zeros(markers.shape[1], dtype=bool)
        usable = np.flatnonzero(~functions_of_calipers(markers, self._sets).any(axis=(0, 1)))
        for start in range(0, len(usable), self._solver.size):
            batch = usable[start : start + self._solver.size]
            result[:, batch] = self._solver.fit(markers[:, batch])
            if self._unbiased is not None:
                bias = coef[batch] - self._unbiased.fit(markers[:, batch])[0]
                is_biased[batch] = np.abs(bias) > NOTABLE_BIAS * error[batch]
        return coef, error, np.isnan(error), np.where(is_biased, _BIASED, "").tolist()


def _suits_batches(sets: MatchedSetsView) -> bool:
    size = sets.n_cases + sets.n_controls
    if sets.is_tied_case.any() and not sets.weights.are_equal:
        return False
    return bool(comb(size, sets.n_cases).sum() <= _SUBSETS_PER_MEMBER * size.sum())


class _PerMarkerSolver:
    """A whole fit for each marker, with the interface of `_BatchSolver`."""

    size = 1

    def __init__(self, sets: MatchedSetsView, single_fit: _SingleFit) -> None:
        self._sets, self._single_fit = sets, single_fit

    def fit(self, markers: Floats) -> Floats:
        try:
            return np.array(self._single_fit(self._sets, markers[:, 0]))[:, None]
        except NotEstimableError:
            return np.full((2, 1), np.nan)


class _BatchSolver:
    """Newton's method for several markers. Arrays have the markers along their first axis.

    The covariates' block of the information costs most, and a marker seldom changes it much. So
    the first steps use the block of the model with no marker, and the last ones the exact block.
    A *gap* is a control's value minus that of its case.
    """

    def __init__(
        self, sets: MatchedSetsView, matrix: Floats, known: Floats | None, coef: Floats
    ) -> None:
        self._sets = sets
        owner, contrast, offset = _alternatives(sets)
        if known is not None:
            offset = offset + contrast @ known
        n_choices = np.bincount(owner)
        self._layout = layout = ControlLayout(n_choices, n_choices > 0)
        self._contrast, self._offset = contrast[layout.controls], offset[layout.controls]
        self._weight = sets.weights.of_sets[layout.sets]
        scaling, Z = Scaling.standardise(matrix)
        self._gaps = np.ascontiguousarray((self._contrast @ Z).T)
        self._start = np.append(coef * scaling.scale, 0.0)
        self._first_block = self._covariates_block(self._start[:-1] @ self._gaps + self._offset)
        self.size = max(_CELLS_AT_ONCE // len(owner), 1)

    def fit(self, markers: Floats) -> Floats:
        """Two rows: the coefficients and their standard errors, NaN where there is no maximum."""
        scaling, Z = Scaling.standardise(markers)
        k, p = markers.shape[1], len(self._start)
        gaps = np.ascontiguousarray((self._contrast @ Z).T)
        result, active = np.full((2, k), np.nan), np.arange(k)
        coef, step, best = np.tile(self._start, (k, 1)), np.zeros((k, p)), np.full(k, -np.inf)
        for iteration in range(_MAX_ITERATIONS):
            predictor = self._predictor(gaps, coef + step) + self._offset
            value, chance = member_chances(self._layout, predictor, self._weight)
            score, information = self._derivatives(gaps, chance)
            exact = (np.abs(step).max(axis=1) < _NEAR) | (iteration >= _ROUGH_ITERATIONS)
            for j in np.flatnonzero(exact & (iteration > 0) & (p > 1)):
                information[j, :-1, :-1] = self._covariates_block(predictor[j])
            rose = value >= best - 1e-12 * np.abs(value)
            coef[rose] += step[rose]
            best[rose] = value[rose]
            singular = np.linalg.eigvalsh(information)[:, 0] < _SINGULAR
            information[singular] = np.eye(p)
            inverse = np.linalg.inv(information)
            step = np.where(rose[:, None], np.einsum("kij,kj->ki", inverse, score), step / 2)
            done = exact & rose & ~singular & (np.abs(step).max(axis=1) < _STEP_TOLERANCE)
            if done.any():
                variance = self._variance(inverse[done, -1], gaps[done], chance[done])
                result[:, active[done]] = (coef + step)[done, -1], np.sqrt(variance)
            going = ~done & ~(rose & singular)
            if not going.all():
                active, gaps, coef, step, best = (
                    a[going] for a in (active, gaps, coef, step, best)
                )
            if not len(active):
                break
        return result / scaling.scale

    def _predictor(self, gaps: Floats, coef: Floats) -> Floats:
        predictor = coef[:, -1:] * gaps
        predictor += coef[:, :-1] @ self._gaps
        return predictor

    def _covariates_block(self, predictor: Floats) -> Floats:
        return MatchedPoint(self._layout, self._gaps, predictor, self._weight).information

    def _derivatives(self, gaps: Floats, chance: Floats) -> tuple[Floats, Floats]:
        """The score, and the information with `_first_block` for the covariates."""
        layout, p = self._layout, len(self._start)
        means = layout.sum(chance * gaps)
        if not self._sets.weights.are_equal:
            chance = chance * self._weight[layout.owner]
        centered = gaps - means.take(layout.owner, axis=-1)
        centered *= chance
        information = np.empty((len(gaps), p, p))
        information[:, :-1, :-1] = self._first_block
        information[:, -1, :-1] = information[:, :-1, -1] = centered @ self._gaps.T
        information[:, -1, -1] = np.einsum("kn,kn->k", centered, gaps)
        return -np.column_stack([chance @ self._gaps.T, means @ self._weight]), information

    def _variance(self, last_row: Floats, gaps: Floats, chance: Floats) -> Floats:
        """The marker's variance, from the last row of the inverse of the information."""
        sets = self._sets
        if sets.weights.are_equal:
            return last_row[:, -1]
        of_cases = np.zeros((len(sets.outcome), len(gaps)))
        influence = self._layout.sum(chance * self._predictor(gaps, last_row)) * self._weight
        of_cases[sets.case_row[sets.first_case[self._layout.sets]]] = influence.T
        return np.diag(sets.weights.covariance(of_cases))


def _alternatives(sets: MatchedSetsView) -> tuple[Ints, sparse.csr_array, Floats]:
    """Every other choice of a set's cases from among its members, in order of set.

    With each choice as a control, the exact likelihood of tied cases has the form of one with a
    single case. Returns each choice's set; a matrix that turns the rows' values into the choice's
    total minus that of the true cases; and the same difference of the offsets.
    """
    order = order_by(np.r_[sets.case_set, sets.control_set], len(sets))
    size = sets.n_cases + sets.n_controls
    first, blocks, owners = np.cumsum(size) - size, [], []
    for n, d in np.unique(np.c_[size, sets.n_cases][sets.n_controls > 0], axis=0).tolist():
        alike = np.flatnonzero((size == n) & (sets.n_cases == d))
        subsets = np.array(list(combinations(range(n), d)))
        places = np.hstack([subsets[1:], np.broadcast_to(subsets[0], subsets[1:].shape)])
        member = order[first[alike, None, None] + places].ravel()
        n_choices = len(alike) * len(places)
        signs = np.tile(np.repeat([1.0, -1.0], d), n_choices)
        starts = np.arange(n_choices + 1) * 2 * d
        blocks.append(sparse.csr_array((signs, member, starts), shape=(n_choices, len(order))))
        owners.append(np.repeat(alike, len(places)))
    owner = np.concatenate(owners)
    by_set = order_by(owner, len(sets))
    of_members = sparse.vstack(blocks, format="csr")[by_set]
    rows = np.r_[sets.case_row, sets.control_row]
    contrast = sparse.csr_array(
        (of_members.data, rows[of_members.indices], of_members.indptr),
        shape=(len(owner), len(sets.outcome)),
    )
    return owner[by_set], contrast, of_members @ np.r_[sets.case_offset, sets.control_offset]
