"""Regressions of "was drawn as a control" on what is known for the whole cohort."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.special import expit, logit

from sknccs._numerics.fitting.binomial import BinomialPoint
from sknccs._numerics.fitting.newton import MAX_ITERATIONS, NewtonSearch
from sknccs._typing import Bools, Floats, Ints

_MAX_COLUMNS = 2000
_KNOTS = 9
_SMOOTHING_STEPS = 30
_CONTROLS_PER_CELL = 10
_CONTROLS_PER_UNEVEN_CELL = 4  # where the chance varies most, bias matters more than noise
_SPREAD_IN_CELL = 0.05  # a coefficient of variation; the bias is about its square
_RIDGE = 1e-9  # keeps a level in which nobody was drawn from running to minus infinity


@dataclass(frozen=True)
class SamplingModel:
    """A fitted chance of being a control, linear in `basis` on the logit scale."""

    probability: Floats
    basis: sparse.csr_array
    penalty: sparse.csc_array
    degrees_of_freedom: float


def fit_logistic(
    numbers: Floats, stratum: Ints, levels: pd.DataFrame, drawn: Bools, fitted: Bools, smooth: bool
) -> SamplingModel:
    """Logistic regression among the `fitted` people, with splines in `numbers` if `smooth`."""
    blocks = [sparse.csr_array(np.ones((len(stratum), 1)))]
    blocks += [_indicators(pd.factorize(c)[0][stratum])[:, 1:] for _, c in levels.items()]
    curvatures = []
    for column in numbers.T:
        if smooth and ((column > column.min()) & (column < column.max())).any():
            block, curvature = _spline(column)
            start = sum(earlier.shape[1] for earlier in blocks)
            curvatures.append((slice(start, start + len(curvature)), curvature))
        else:
            block = sparse.csr_array(((column - column.mean()) / column.std())[:, None])
        blocks.append(block)
    basis = sparse.csr_array(sparse.hstack(blocks, format="csr"))
    if basis.shape[1] > _MAX_COLUMNS:
        raise ValueError(
            f"The matching variables have {basis.shape[1]:,} levels, too many for a logistic "
            "model of the sampling. Use method 'km' or 'local'."
        )
    coef, penalty, freedom = _fit_smoothly(basis[np.flatnonzero(fitted)], drawn[fitted], curvatures)
    return SamplingModel(expit(basis @ coef), basis, sparse.csc_array(penalty), freedom)


def fit_cells(
    numbers: Floats, auxiliary: Floats, stratum: Ints, drawn: Bools, fitted: Bools, p0: Floats
) -> SamplingModel:
    """The share drawn in cells of similar people (Chen 2001).

    Each stratum is halved again and again, for as long as the protocol's chances, `p0`, promise
    enough controls in both halves. An average is biased by the spread of the true chance within
    its cell, so the first cuts are along `auxiliary` and `p0`, and only the last along `numbers`.
    """
    expected, drawn = p0 * fitted, drawn & fitted

    def halve(cell: Ints, column: Floats, least_spread: float = 0.0) -> Ints:
        total = np.maximum(np.bincount(cell, expected), 1e-300)
        middle = np.bincount(cell, expected * column) / total
        # The margin keeps people at the very middle on one side, whatever the rounding.
        half = 2 * cell + (column > middle[cell] + 1e-9 * np.ptp(column))
        least = _CONTROLS_PER_UNEVEN_CELL if least_spread else _CONTROLS_PER_CELL
        enough = np.bincount(half, expected, 2 * len(total)) >= least
        enough &= np.bincount(half, drawn, 2 * len(total)) > 0
        split = enough[::2] & enough[1::2]
        if least_spread:
            split &= middle * np.bincount(cell, fitted) > (1 + least_spread**2) * total
        return (np.cumsum(1 + split) - 1 - split)[cell] + (half % 2) * split[cell]

    cell = stratum
    for columns in (auxiliary.T, numbers.T):
        n_cells = 0
        while n_cells <= cell.max():
            n_cells = cell.max() + 1
            for column in columns:
                cell = halve(cell, column)
            cell = halve(cell, p0, _SPREAD_IN_CELL)
    n_drawn = np.bincount(cell, drawn)
    share = n_drawn / np.maximum(np.bincount(cell, fitted), 1)
    ridge = sparse.csc_array(_RIDGE * sparse.identity(len(share)))
    return SamplingModel(share[cell], _indicators(cell), ridge, float((n_drawn > 0).sum()))


def _indicators(codes: Ints) -> sparse.csr_array:
    n = len(codes)
    return sparse.csr_array((np.ones(n), codes, np.arange(n + 1)), shape=(n, codes.max() + 1))


def _spline(column: Floats) -> tuple[sparse.csr_array, Floats]:
    """Cubic B-splines, less one for the intercept, and their integrated squared curvature."""
    column = (column - column.min()) / np.ptp(column)
    inner = np.quantile(column[(column > 0) & (column < 1)], np.linspace(0, 1, _KNOTS)[1:-1])
    # Knots that nearly coincide would make the penalty numerically singular.
    breaks = np.unique(np.r_[0, np.round(inner, 3), 1])
    knots = np.r_[0, 0, 0, breaks, 1, 1, 1]
    block = sparse.csr_array(BSpline.design_matrix(column, knots, 3))
    # Second derivatives are linear between knots, so two Gauss points integrate exactly.
    half = np.diff(breaks) / 2
    points = (breaks[:-1] + half + np.outer([-1, 1], half) / np.sqrt(3)).ravel()
    second = BSpline(knots, np.eye(block.shape[1]), 3)(points, nu=2)[:, 1:]
    return block[:, 1:], second.T @ (np.tile(half, 2)[:, None] * second)


def _fit_smoothly(
    basis: sparse.csr_array, drawn: Bools, curvatures: list[tuple[slice, Floats]]
) -> tuple[Floats, Floats, float]:
    """The coefficients, their penalty and their effective degrees of freedom.

    Each spline's smoothing maximises the marginal likelihood, by the updates of Wood and Fasiolo
    (2017) on the quadratic approximation at each of Newton's steps.
    """
    # Dense products are faster unless the basis is mostly zeros.
    matrix = basis.toarray() if basis.shape[1] <= 8 * basis.nnz / basis.shape[0] else basis
    coef, smoothing = np.zeros(basis.shape[1]), np.full(len(curvatures), 1e-2)
    coef[0] = logit(np.clip(drawn.mean(), 1e-9, 1 - 1e-9))

    def penalty_of(smoothing: Floats) -> Floats:
        penalty = _RIDGE * np.eye(basis.shape[1])
        for (columns, curvature), amount in zip(curvatures, smoothing, strict=True):
            penalty[columns, columns] += amount * curvature
        return penalty

    weight = np.ones(len(drawn))
    search = NewtonSearch(lambda coef: BinomialPoint("logit", matrix, drawn, weight, coef), coef)
    for iteration in range(MAX_ITERATIONS):
        coef, information, score = search.coef, search.point.information, search.point.score
        for _ in range(_SMOOTHING_STEPS if curvatures and 0 < iteration <= 5 else 0):
            inverse = np.linalg.inv(information + penalty_of(smoothing))
            best = inverse @ (information @ coef + score)
            for j, (columns, curvature) in enumerate(curvatures):
                shrunk = smoothing[j] * np.sum(inverse[columns, columns] * curvature)
                bend = best[columns] @ curvature @ best[columns]
                smoothing[j] = np.clip((len(curvature) - 1 - shrunk) / max(bend, 1e-12), 1e-7, 1e2)
        penalty = penalty_of(smoothing)
        step, gain = search.step(penalty)
        if gain < 1e-9 and (iteration > 1 or not curvatures):
            freedom = np.trace(np.linalg.solve(information + penalty, information))
            return coef + step, penalty, float(freedom)
        if not search.advance(step, penalty):
            break
    raise ValueError(
        "The logistic model of who was sampled did not converge. Use fewer `auxiliary` columns, "
        "or method 'km' or 'local'."
    )
