"""Conditional fits of many markers at once, each adjusted for the same covariates."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import comb
from sklearn.base import clone

from sknccs._numerics.fitting.matched_likelihood import ControlLayout, MatchedPoint, member_chances
from sknccs._numerics.fitting.newton import Scaling
from sknccs._numerics.indexing import order_by
from sknccs._tables import as_frame
from sknccs._typing import Bools, Floats, Ints
from sknccs.design._api import MatchedSetsView
from sknccs.models._hazards.penalty import Penalty
from sknccs.models._matched.columns import MatchingStrata, functions_of_calipers
from sknccs.models._matched.fit import MatchedFit
from sknccs.models._matched.langholz_borgan import (
    NOTABLE_BIAS,
    LangholzBorgan,
    warn_if_cases_were_excluded,
)
from sknccs.outcome._api import read_outcome

_CELLS_AT_ONCE = 50_000  # markers times controls, to stay in the processor's cache
_SUBSETS_PER_MEMBER = 8
_MAX_ITERATIONS = 30
_ROUGH_ITERATIONS = 6
_NEAR = 1e-5  # after a step this short, the next is likely to be the last
_STEP_TOLERANCE = 1e-7
_SINGULAR = 1e-7
_BIASED = "biased: it goes with the time of entry, and controls were never reused"


class ConditionalScan:
    """Adds one marker at a time to a `LangholzBorgan` model.

    Newton's method runs on all the markers together, from the model without them. A model with
    caliper variables, or with very many tied cases in a set, is solved marker by marker.

    Parameters
    ----------
    estimator : LangholzBorgan
    X : DataFrame or array of shape (n_rows, n_features)
        It may have no columns.
    y : structured array of shape (n_rows,)
    """

    def __init__(self, estimator: LangholzBorgan, X: Any, y: Any) -> None:
        if as_frame(X).shape[1]:
            model = clone(estimator).fit(X, y)
            fit, used = model._hazard, ~np.isnan(model.coef_)
            sets, matrix, coef = fit.sets, model._matrix(X)[:, used], fit.coef[used]
            held = fit.held[used]
        else:
            outcome = read_outcome(y, need_weights=False)
            sets = MatchedSetsView(outcome, type(estimator).__name__)
            outcome.single_event("A scan", "Set `event` to False for the other causes.")
            warn_if_cases_were_excluded(sets)
            matrix, coef, held = np.empty((len(y), 0)), np.empty(0), np.empty(0, dtype=bool)
        self._sets, self._solver = sets, _solver(sets, matrix, coef, held)
        adjusted = sets.allowing_for_no_reuse()
        self._unbiased = None if adjusted is None else _solver(adjusted, matrix, coef, held)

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


def _solver(sets: MatchedSetsView, matrix: Floats, coef: Floats, held: Bools) -> _Batch | _OneByOne:
    size = sets.n_cases + sets.n_controls
    if (
        not len(sets.control_row)
        or held.any()
        or (sets.is_tied_case.any() and not sets.weights.are_equal)
        or comb(size, sets.n_cases).sum() > _SUBSETS_PER_MEMBER * size.sum()
    ):
        return _OneByOne(sets, matrix, held)
    return _Batch(sets, matrix, coef)


class _OneByOne:
    """A `MatchedFit` for each marker, with the interface of `_Batch`."""

    size = 1

    def __init__(self, sets: MatchedSetsView, matrix: Floats, held: Bools) -> None:
        self._sets, self._matrix, self._held = sets, matrix, np.append(held, False)

    def fit(self, markers: Floats) -> Floats:
        p = len(self._held)
        try:
            fit = MatchedFit(
                np.hstack([self._matrix, markers]),
                [""] * p,
                self._sets,
                matched=np.zeros(p, dtype=bool),
                held=self._held,
                matching_strata=MatchingStrata.pooled(self._matrix),
                pooled=True,
                penalty=Penalty(np.zeros(p), np.zeros(p)),
            )
        except ValueError:
            return np.full((2, 1), np.nan)
        return np.array([[fit.coef[-1]], [np.sqrt(fit.covariance[-1, -1])]])


class _Batch:
    """Newton's method for several markers. Arrays have the markers along their first axis.

    The covariates' block of the information costs most, and a marker seldom changes it much. So
    the first steps use the block of the model with no marker, and the last ones the exact block.
    A *gap* is a control's value minus that of its case.
    """

    def __init__(self, sets: MatchedSetsView, matrix: Floats, coef: Floats) -> None:
        self._sets = sets
        owner, contrast, offset = _alternatives(sets)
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
