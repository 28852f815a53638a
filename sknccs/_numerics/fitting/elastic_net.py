"""A likelihood under a lasso, ridge or elastic net penalty, for one strength or a path of them.

With a lasso part the solver takes proximal Newton steps on a working set: the columns with a
non-zero coefficient, and those nearest to getting one. Only the score is ever computed for all
columns. Ridge on many columns is solved by L-BFGS, which needs no information matrix.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import compress
from typing import Any, Protocol

import numpy as np
from scipy.linalg import cho_factor, cho_solve, get_blas_funcs
from scipy.optimize import minimize

from sknccs._numerics.fitting.newton import Evaluation, maximise
from sknccs._typing import Array, Bools, Floats, Ints

# Tolerances are on the score per unit of event weight, so about the error of a coefficient.
_TOLERANCE = 1e-9
_PATH_TOLERANCE = 1e-7
_OVERFITTED_TOLERANCE = 1e-4  # for a path's models of over `_OVERFITTED` columns, which cost most
_OVERFITTED = 400
_ROUNDING = 1e-6  # L-BFGS may stop here: its line search cannot see smaller gains

_MANY_COLUMNS = 200  # above which an information matrix in double precision is dear
_NEARLY = 0.85  # a column joins the working set when its score is this share of its penalty
_MIN_ENTERING = 100
_BLOCK_COLUMNS = 64  # few enough to stay in the processor's cache
_SLOW = 0.5  # a step that leaves this share of the error calls for a fresh information matrix
_ROUGH_ITERATIONS = 20  # after which single precision is suspected of holding the search up
_MAX_ITERATIONS = 200
_MAX_HALVINGS = 30
_MAX_ROUNDS = 20
_NOT_CONVERGED = (
    "The penalised fit did not converge: `alpha` is too small for these columns, which come close "
    "to separating the events from the others. Raise `alpha`, or lower `l1_ratio`."
)


class RowEvaluation(Evaluation, Protocol):
    """A log likelihood at one linear predictor."""

    @property
    def residuals(self) -> Floats:
        """Its derivative in each row's predictor."""

    def information_roots(self, X: Floats) -> tuple[Floats, Floats]:
        """Matrices A and B, linear in `X`, for which ``A'A - B'B`` is about its information."""


class RowLikelihood(Protocol):
    """A log likelihood that depends on the columns only through the rows' linear predictor."""

    @property
    def event_weight(self) -> Floats: ...

    def at(self, X: Floats, coef: Floats) -> RowEvaluation: ...


def suits_newton(lasso: Floats, ridge: Floats) -> bool:
    """Whether plain `maximise` is the solver for this penalty."""
    return not lasso.any() and int(np.count_nonzero(ridge)) <= _MANY_COLUMNS


class ElasticNet:
    """Maximises ``value - strength * (sum(lasso * |coef|) + sum(ridge * coef**2) / 2)``.

    Parameters
    ----------
    likelihood : RowLikelihood
    X : array of shape (n_rows, n_columns)
        Standardised columns.
    names : list of str
    lasso, ridge : arrays of shape (n_columns,)

    Attributes
    ----------
    null_coef, null_score : arrays of shape (n_columns,)
        The maximum under an infinite penalty, and the score there.
    """

    def __init__(
        self,
        likelihood: RowLikelihood,
        X: Floats,
        names: Sequence[str],
        lasso: Floats,
        ridge: Floats,
    ) -> None:
        self._likelihood, self._X, self._names = likelihood, X, names
        self._lasso, self._ridge, self._total = lasso, ridge, float(likelihood.event_weight.sum())
        # Fitting the columns that have no penalty first also checks that they can be fitted.
        self.null_coef, bare = np.zeros(len(names)), (lasso == 0) & (ridge == 0)
        self.null_coef[bare], self._point = maximise(
            partial(likelihood.at, X[:, bare]), list(compress(names, bare))
        )
        self.null_score = self._score = self._point.residuals @ X
        self._working = _WorkingSet(X, self._point)

    def path(self, strengths: Floats) -> Iterator[Floats]:
        """The coefficients at each of these strengths, which are positive and decreasing.

        Each search starts on the line through the last two solutions, in the log of the strength.
        """
        coef, change = self.null_coef, np.zeros(len(self.null_coef))
        gaps = np.diff(np.log(strengths), prepend=np.nan)
        for k, strength in enumerate(strengths):
            start = coef + change * (min(gaps[k] / gaps[k - 1], 1) if k > 1 else 0)
            start[(start * coef <= 0) & (self._lasso > 0)] = 0.0
            is_large = np.count_nonzero(start * self._lasso) > _OVERFITTED
            tolerance = _OVERFITTED_TOLERANCE if is_large else _PATH_TOLERANCE
            solution = self.solve(strength, start, tolerance)
            coef, change = solution, solution - coef
            yield coef

    def solve(
        self, strength: float = 1.0, start: Floats | None = None, tolerance: float = _TOLERANCE
    ) -> Floats:
        """The coefficients at one strength."""
        coef = (self.null_coef if start is None else start).copy()
        lasso, ridge = strength * self._lasso, strength * self._ridge
        if suits_newton(lasso, ridge):
            return maximise(partial(self._likelihood.at, self._X), self._names, ridge, coef)[0]
        if not lasso.any():
            return self._solve_ridge(coef, ridge, tolerance)
        tolerance *= self._total
        for _ in range(_MAX_ITERATIONS):
            self._working.add(_candidates(self._score - ridge * coef, coef, lasso), self._point)
            self._point = self._solve_working_set(coef, lasso, ridge, tolerance)
            self._score = self._point.residuals @ self._X
            if _violation(self._score - ridge * coef, coef, lasso).max() <= tolerance:
                return coef
        raise ValueError(_NOT_CONVERGED)

    def _solve_ridge(self, coef: Floats, ridge: Floats, tolerance: float) -> Floats:
        unit = 1 / np.sqrt(self._total + ridge)  # in which each column's curvature is near 1

        def loss(scaled: Floats) -> tuple[float, Floats]:
            coef = scaled * unit
            point = self._likelihood.at(self._X, coef)
            return float(ridge @ coef**2 / 2 - point.value), unit * (ridge * coef - point.score)

        options = {"ftol": 0, "gtol": tolerance * np.sqrt(self._total), "maxcor": 20}
        result = minimize(loss, coef / unit, jac=True, method="L-BFGS-B", options=options)
        if not np.abs(result.jac).max() <= max(tolerance, _ROUNDING) * np.sqrt(self._total):
            raise ValueError(_NOT_CONVERGED)
        return result.x * unit

    def _solve_working_set(
        self, coef: Floats, lasso: Floats, ridge: Floats, tolerance: float
    ) -> RowEvaluation:
        """Change `coef`, in place, to the best for the working set, and return the point there."""

        def evaluate() -> tuple[RowEvaluation, float]:
            point = self._likelihood.at(working.predictor(coef)[:, None], np.ones(1))
            return point, float(point.value - lasso @ np.abs(coef) - ridge @ coef**2 / 2)

        working, previous, model = self._working, np.inf, None
        point, value = evaluate()
        for iteration in range(_MAX_ITERATIONS):
            gradient = working.score(point.residuals) - ridge * coef
            if (error := _violation(gradient, coef, lasso).max()) <= tolerance:
                return point
            if is_slow := error > _SLOW * previous:
                is_exact = iteration >= _ROUGH_ITERATIONS
                working.renew(_candidates(gradient, coef, lasso), point, is_exact)
            own = working.columns
            if is_slow or model is None:
                damping = working.precision * self._total
                model = _Quadratic(working.information, lasso[own], ridge[own] + damping)
            start, least, previous = coef[own], value - 1e-12 * (1 + abs(value)), error
            step = model.solve(start, gradient[own], max(error / 10, tolerance / 2)) - start
            for halving in range(_MAX_HALVINGS):
                coef[own] = start + step / 2**halving
                point, value = evaluate()
                if value >= least:
                    break
            else:
                break
        raise ValueError(_NOT_CONVERGED)


def _violation(gradient: Floats, coef: Floats, lasso: Floats) -> Floats:
    """How far each coefficient is from its optimality condition."""
    return np.abs(_slope(gradient, coef, lasso))


def _slope(gradient: Floats, coef: Floats, lasso: Floats) -> Floats:
    """The gradient with the lasso's part, which at a coefficient of 0 cancels what it can."""
    return gradient - np.where(coef == 0, _within(gradient, lasso), lasso * np.sign(coef))


def _within(values: Floats, limit: Floats) -> Floats:
    """`np.clip` to within `limit` of 0, without its overhead for short arrays."""
    return np.maximum(np.minimum(values, limit), -limit)


def _candidates(gradient: Floats, coef: Floats, lasso: Floats) -> Ints:
    """The columns in the model, and at most as many again of those nearest to entering it."""
    chosen = (coef != 0) | (lasso == 0)
    outside = np.flatnonzero(~chosen & (np.abs(gradient) > _NEARLY * lasso))
    shortfall = lasso[outside] - np.abs(gradient[outside])
    room = max(_MIN_ENTERING, np.count_nonzero(chosen))
    chosen[outside[np.argsort(shortfall, kind="stable")[:room]]] = True
    return np.flatnonzero(chosen)


class _WorkingSet:
    """Some columns of `X`, and their information at the point where it was last renewed.

    That matrix only chooses steps, so it may be out of date and, if large, in single precision.
    Adding a column costs one row of it.

    Attributes
    ----------
    columns : array of int
    information : array of shape (len(columns), len(columns))
    precision : float
        The relative error that rounding may leave in `information`.
    """

    def __init__(self, X: Floats, point: RowEvaluation) -> None:
        self._all = X
        self.renew(np.empty(0, dtype=np.intp), point)

    def renew(self, columns: Ints, point: RowEvaluation, is_exact: bool = False) -> None:
        """Start again with these columns, and room for some more."""
        is_rough = len(columns) > _MANY_COLUMNS / 2 and not is_exact
        dtype, self.precision = (np.float32, 1e-6) if is_rough else (np.float64, 1e-10)
        self._point, self.columns = point, columns[:0]
        self.information: Array = np.empty((0, 0), dtype)
        room = min(len(columns) * 5 // 4 + _MANY_COLUMNS, self._all.shape[1])
        # These hold a row for each column. The old ones are freed before the new are made.
        self._stores: list[Array] = []
        self._stores.append(np.empty((room, len(self._all))))
        for root in point.information_roots(np.zeros((len(self._all), 1))):
            self._stores.append(np.empty((room, len(root)), dtype))
        self.add(columns, point)

    def add(self, columns: Ints, point: RowEvaluation) -> None:
        """Take in those of these columns that are new; without room, `renew` at `point`."""
        new, k = np.setdiff1d(columns, self.columns), len(self.columns)
        if (size := k + len(new)) > len(self._stores[0]):
            self.renew(columns, point)
        elif len(new):
            for begin in range(0, len(new), _BLOCK_COLUMNS):
                X = self._all[:, new[begin : begin + _BLOCK_COLUMNS]]
                parts = X, *self._point.information_roots(X)
                for store, part in zip(self._stores, parts, strict=True):
                    store[k + begin : k + begin + X.shape[1]] = part.T
            _, plus, minus = self._stores
            rows = plus[k:size] @ plus[:size].T
            rows -= minus[k:size] @ minus[:size].T
            self.information = np.block([[self.information, rows[:, :k].T], [rows]]) if k else rows
            self.columns = np.r_[self.columns, new]

    def predictor(self, coef: Floats) -> Floats:
        """``X @ coef``, for coefficients that are 0 outside the set."""
        return coef[self.columns] @ self._stores[0][: len(self.columns)]

    def score(self, residuals: Floats) -> Floats:
        """``residuals @ X`` in the set, and 0 outside it."""
        score = np.zeros(self._all.shape[1])
        score[self.columns] = self._stores[0][: len(self.columns)] @ residuals
        return score


class _Quadratic:
    """Finds the Newton step d: the minimum of ``d'H d / 2 - gradient'd + sum(lasso |coef + d|)``.

    H is `information` with `ridge` added to its diagonal. Accelerated proximal gradient steps find
    which coefficients are 0. With correlated columns they are slow to finish, so an exact solve for
    the others follows. Its factorisation is kept for later steps, which seldom change which are 0.
    """

    def __init__(self, information: Array, lasso: Floats, ridge: Floats) -> None:
        self._information, self._lasso, self._ridge = information, lasso, ridge
        self._symmetric_product = get_blas_funcs("symv", (information,))
        self._bound = np.abs(np.diag(information)) + ridge
        self._factored: tuple[Bools, Any] | None = None

    def solve(self, coef: Floats, gradient: Floats, accuracy: float) -> Floats:
        """``coef + d``. The methods below move `coef`, and `gradient` as the model predicts."""
        for _ in range(_MAX_ROUNDS):
            if self._factored is not None:
                coef, gradient = self._solve_nonzero(coef, gradient, *self._factored)
            coef, gradient = self._descend(coef, gradient, accuracy)
            if _violation(gradient, coef, self._lasso).max() <= accuracy:
                break
            self._factorise((coef != 0) | (self._lasso == 0))
        return coef

    def _times(self, vector: Floats) -> Floats:
        return self._symmetric_product(1.0, self._information.T, vector) + self._ridge * vector

    def _descend(self, coef: Floats, gradient: Floats, accuracy: float) -> tuple[Floats, Floats]:
        """FISTA with restarts. `_bound` is a diagonal, raised until it exceeds the curvature."""
        ahead, ahead_gradient, run = coef, gradient, 0
        for _ in range(3 + len(coef) // 20):  # which cost about as much as one factorisation
            if _violation(gradient, coef, self._lasso).max() <= accuracy:
                break
            bound = self._bound
            target = bound * ahead + ahead_gradient
            new = (target - _within(target, self._lasso)) / bound
            product = self._times(move := new - ahead)
            if move @ product > bound @ move**2:
                self._bound = 2 * bound
                continue
            run = 0 if (bound * move) @ (new - coef) < 0 else run + 1
            momentum, new_gradient = run / (run + 3), ahead_gradient - product
            ahead = new + momentum * (new - coef)
            ahead_gradient = new_gradient + momentum * (new_gradient - gradient)
            coef, gradient = new, new_gradient
        return coef, gradient

    def _factorise(self, free: Bools) -> None:
        if self._factored is not None and np.array_equal(free, self._factored[0]):
            return
        block = self._information.compress(free, axis=0).compress(free, axis=1)
        block[np.diag_indices(len(block))] += self._ridge[free]
        self._factored = None
        if len(block):
            with suppress(np.linalg.LinAlgError):
                self._factored = free, cho_factor(block.T, overwrite_a=True, check_finite=False)

    def _solve_nonzero(
        self, coef: Floats, gradient: Floats, free: Bools, factor: Any
    ) -> tuple[Floats, Floats]:
        """Move the `free` coefficients towards the best with these signs, stopping any at 0."""
        lasso, step = self._lasso, np.zeros(len(coef))
        slope = _slope(gradient, coef, lasso)
        step[free] = cho_solve(factor, slope[free].astype(factor[0].dtype), check_finite=False)
        sign = np.where(coef == 0, slope, coef)
        for halving in range(_MAX_HALVINGS):
            trial = coef + step / 2**halving
            trial[(trial * sign <= 0) & (lasso > 0)] = 0.0
            product = self._times(move := trial - coef)
            if move @ (product / 2 - gradient) + lasso @ (np.abs(trial) - np.abs(coef)) <= 0:
                return trial, gradient - product
        return coef, gradient
