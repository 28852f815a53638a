"""The partial likelihood under a lasso or elastic net penalty, by proximal Newton steps.

Each step uses a working set: the columns with a non-zero coefficient, and those that most violate
the optimality conditions. Only the score is ever computed for all columns.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sknccs._numerics.fitting.newton import maximise
from sknccs._numerics.fitting.partial_likelihood import LikelihoodPoint, PartialLikelihood
from sknccs._typing import Floats

_MAX_ITERATIONS = 200
_MAX_HALVINGS = 30
_TOLERANCE = 1e-9  # on the score per unit of event weight, so about the error of a coefficient
_MAX_DRIFT = 0.1  # how far a predictor may move before the information is computed again
_MIN_ENTERING = 100
_GRADIENT_STEPS = 60
_MAX_ROUNDS = 20


def maximise_elastic_net(
    likelihood: PartialLikelihood, X: Floats, names: Sequence[str], lasso: Floats, ridge: Floats
) -> tuple[Floats, LikelihoodPoint]:
    """Maximise ``value - sum(lasso * |coef|) - sum(ridge * coef**2) / 2``; `X` is standardised."""

    def objective(point: LikelihoodPoint, coef: Floats) -> float:
        return float(point.value - lasso @ np.abs(coef) - ridge @ coef**2 / 2)

    # Fitting the columns that are always in the model first also checks that they can be fitted.
    coef, always = np.zeros(len(names)), lasso == 0
    columns = X[:, always]
    coef[always], point = maximise(
        lambda b: likelihood.at(columns, b),
        [names[j] for j in np.flatnonzero(always).tolist()],
        ridge[always],
    )
    total = likelihood.event_weight.sum()
    working, drift = np.flatnonzero(always), np.inf
    for _ in range(_MAX_ITERATIONS):
        gradient = point.residuals @ X - ridge * coef
        violation = _violation(gradient, coef, lasso)
        worst = violation.max() / total
        if worst <= _TOLERANCE:
            return coef, likelihood.at(X, coef)
        wanted = _working_set((coef != 0) | always, violation)
        if drift > _MAX_DRIFT or not np.isin(wanted, working).all():
            working, columns, drift = wanted, X.take(wanted, axis=1), 0.0
            information = likelihood.at(columns, coef[working]).information
            information[np.diag_indices(len(working))] += ridge[working] + 1e-10 * total
        accuracy = total * max(worst * min(0.05, np.sqrt(worst)), _TOLERANCE / 10)
        model = _Quadratic(information, gradient[working], coef[working], lasso[working])
        step = model.solve(accuracy) - coef[working]

        value, trial = objective(point, coef), coef.copy()
        for halving in range(_MAX_HALVINGS):
            trial[working] = coef[working] + step / 2**halving
            point = likelihood.at(columns, trial[working])
            if objective(point, trial) >= value - 1e-12 * (1 + abs(value)):
                break
        else:
            break
        drift += np.abs(columns @ (trial - coef)[working]).max()
        coef = trial
    raise ValueError(
        "The penalised fit did not converge: `alpha` is too small for these columns, which come "
        "close to separating the events from the others. Raise `alpha`, or lower `l1_ratio`."
    )


def _violation(gradient: Floats, coef: Floats, lasso: Floats) -> Floats:
    """How far each coefficient is from its optimality condition."""
    at_zero = np.maximum(np.abs(gradient) - lasso, 0)
    return np.where(coef == 0, at_zero, np.abs(gradient - lasso * np.sign(coef)))


def _working_set(in_model: np.ndarray, violation: Floats) -> np.ndarray:
    """The columns in the model, and at most as many again of the worst violators."""
    outside = np.flatnonzero(~in_model & (violation > 0))
    room = max(_MIN_ENTERING, np.count_nonzero(in_model))
    entering = outside[np.argsort(-violation[outside], kind="stable")[:room]]
    return np.union1d(np.flatnonzero(in_model), entering)


class _Quadratic:
    """The loss ``b' H b / 2 - linear' b + sum(lasso * |b|)`` of one Newton step from `coef`.

    Accelerated proximal gradient steps find which coefficients are 0. With correlated columns
    they are slow to finish, so each round of them ends with an exact solve for the others.
    """

    def __init__(self, information: Floats, gradient: Floats, coef: Floats, lasso: Floats) -> None:
        self._H, self._start, self._lasso = information, coef, lasso
        self._linear = gradient + information @ coef

    def solve(self, accuracy: float) -> Floats:
        coef, bound = self._start, np.abs(np.diag(self._H))
        for _ in range(_MAX_ROUNDS):
            coef, bound = self._descend(coef, bound, accuracy)
            if self._error(coef, self._H @ coef) <= accuracy:
                break
            coef = self._solve_nonzero(coef)
        return coef

    def _error(self, coef: Floats, product: Floats) -> float:
        return float(_violation(self._linear - product, coef, self._lasso).max())

    def _loss(self, coef: Floats) -> float:
        return float(coef @ (self._H @ coef / 2 - self._linear) + self._lasso @ np.abs(coef))

    def _descend(self, coef: Floats, bound: Floats, accuracy: float) -> tuple[Floats, Floats]:
        """FISTA with restarts. `bound` is a diagonal, raised until it exceeds the curvature."""
        product = self._H @ coef
        ahead, ahead_product, run = coef, product, 0
        for _ in range(_GRADIENT_STEPS):
            if self._error(coef, product) <= accuracy:
                break
            pull = bound * ahead + self._linear - ahead_product
            new = np.sign(pull) * np.maximum(np.abs(pull) - self._lasso, 0) / bound
            new_product, move = self._H @ new, new - ahead
            if move @ (new_product - ahead_product) > bound @ move**2:
                bound = 2 * bound
                continue
            run = 0 if (bound * move) @ (new - coef) < 0 else run + 1
            momentum = run / (run + 3)
            ahead = new + momentum * (new - coef)
            ahead_product = new_product + momentum * (new_product - product)
            coef, product = new, new_product
        return coef, bound

    def _solve_nonzero(self, coef: Floats) -> Floats:
        """Move towards the best coefficients with these signs, stopping any that reach 0."""
        free = (coef != 0) | (self._lasso == 0)
        if not free.any():
            return coef
        try:
            factor = cho_factor(self._H[np.ix_(free, free)], overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            return coef
        step = np.zeros(len(coef))
        pull = self._linear - self._lasso * np.sign(coef)
        step[free] = cho_solve(factor, pull[free], check_finite=False) - coef[free]
        loss = self._loss(coef)
        for halving in range(_MAX_HALVINGS):
            trial = coef + step / 2**halving
            crossed = (trial * coef < 0) & (self._lasso > 0)
            trial[crossed] = 0.0
            if not crossed.any() or self._loss(trial) < loss:
                return trial
        return coef
