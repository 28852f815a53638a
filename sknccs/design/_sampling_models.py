"""Regressions of "was drawn as a control" on what is known for the whole cohort."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.special import expit, logit
from sklearn.preprocessing import SplineTransformer

from sknccs._typing import Bools, Floats, Ints

_MAX_COLUMNS = 2000
_KNOTS = 9
_SMOOTHING = (1e4, 1e3, 1e2, 1e1, 1.0, 1e-1, 1e-2)
_CONTROLS_PER_CELL = 10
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
    blocks, roughness = [sparse.csr_array(np.ones((len(stratum), 1)))], [np.zeros((1, 1))]
    for _, column in levels.items():
        blocks.append(_indicators(pd.factorize(column)[0][stratum])[:, 1:])
        roughness.append(sparse.csr_array((blocks[-1].shape[1],) * 2))
    for column in numbers.T:
        block, rough = _spline(column) if smooth else _line(column)
        blocks.append(block)
        roughness.append(rough)
    basis = sparse.csr_array(sparse.hstack(blocks, format="csr"))
    if basis.shape[1] > _MAX_COLUMNS:
        raise ValueError(
            f"The matching variables have {basis.shape[1]:,} levels, too many for a logistic "
            "model of the sampling. Use method 'km' or 'local'."
        )
    rough = sparse.block_diag(roughness).toarray()
    rows, response = basis[np.flatnonzero(fitted)], drawn[fitted]
    coef = np.zeros(basis.shape[1])
    coef[0] = logit(np.clip(response.mean(), 1e-9, 1 - 1e-9))
    fits = []
    for smoothing in _SMOOTHING if smooth else (0.0,):
        penalty = smoothing * rough + _RIDGE * np.eye(len(coef))
        coef, deviance, freedom = _newton(rows, response, penalty, coef)
        fits.append((deviance + 2 * freedom, freedom, coef, penalty))
    _, freedom, coef, penalty = min(fits, key=lambda fit: fit[0])
    return SamplingModel(expit(basis @ coef), basis, sparse.csc_array(penalty), freedom)


def fit_cells(
    numbers: Floats, stratum: Ints, drawn: Bools, fitted: Bools, expected: Floats
) -> SamplingModel:
    """The share drawn in cells of similar people (Chen 2001).

    Each stratum is halved along each of `numbers` in turn, for as long as the protocol's chances,
    `expected`, promise enough controls in both halves.
    """
    cell, expected, drawn = stratum, expected * fitted, drawn & fitted
    n_cells = 0
    while n_cells < cell.max() + 1:
        n_cells = cell.max() + 1
        for column in numbers.T:
            total = np.maximum(np.bincount(cell, expected), 1e-300)
            middle = np.bincount(cell, expected * column) / total
            # The margin keeps people at the very middle on one side, whatever the rounding.
            half = 2 * cell + (column > middle[cell] + 1e-9 * np.ptp(column))
            enough = np.bincount(half, expected, 2 * len(total)) >= _CONTROLS_PER_CELL
            enough &= np.bincount(half, drawn, 2 * len(total)) > 0
            split = enough[::2] & enough[1::2]
            cell = (np.cumsum(1 + split) - 1 - split)[cell] + (half % 2) * split[cell]
    n_drawn = np.bincount(cell, drawn)
    share = n_drawn / np.maximum(np.bincount(cell, fitted), 1)
    ridge = sparse.csc_array(_RIDGE * sparse.identity(len(share)))
    return SamplingModel(share[cell], _indicators(cell), ridge, np.count_nonzero(n_drawn))


def _indicators(codes: Ints) -> sparse.csr_array:
    n = len(codes)
    return sparse.csr_array((np.ones(n), codes, np.arange(n + 1)), shape=(n, codes.max() + 1))


def _line(column: Floats) -> tuple[sparse.csr_array, Floats]:
    return sparse.csr_array(((column - column.mean()) / column.std())[:, None]), np.zeros((1, 1))


def _spline(column: Floats) -> tuple[sparse.csr_array, Floats]:
    """Cubic B-splines and their second-difference penalty, less one for the intercept."""
    column = (column - column.min()) / np.ptp(column)
    inner = column[(column > 0) & (column < 1)]
    if not len(inner):
        return _line(column)
    knots = np.unique(np.r_[0, np.quantile(inner, np.linspace(0, 1, _KNOTS)[1:-1]), 1])
    splines = SplineTransformer(knots=knots[:, None], sparse_output=True)
    block = sparse.csr_array(splines.fit_transform(column[:, None]))
    differences = np.diff(np.eye(block.shape[1]), 2, axis=0)[:, 1:]
    return block[:, 1:], differences.T @ differences


def _newton(
    basis: sparse.csr_array, drawn: Bools, penalty: Floats, coef: Floats
) -> tuple[Floats, float, float]:
    """The penalised maximum, its deviance and its effective degrees of freedom."""

    def deviance_at(coef: Floats) -> float:
        predictor = basis @ coef
        return float(2 * (np.logaddexp(0, predictor).sum() - predictor[drawn].sum()))

    # A few columns are quicker dense.
    matrix = basis.toarray() if basis.shape[1] <= 8 * basis.nnz / basis.shape[0] else basis
    deviance = deviance_at(coef)
    for _ in range(100):
        p = expit(matrix @ coef)
        information = matrix.T @ (sparse.diags_array(p * (1 - p)) @ matrix)
        information = information.toarray() if sparse.issparse(information) else information
        inverse = linalg.pinvh(information + penalty)
        gradient = matrix.T @ (drawn - p) - penalty @ coef
        step = inverse @ gradient
        if gradient @ step < 1e-9:
            return coef + step, deviance, float(np.sum(inverse * information))
        loss = deviance + coef @ penalty @ coef
        for _ in range(40):
            deviance = deviance_at(coef + step)
            if deviance + (coef + step) @ penalty @ (coef + step) <= loss * (1 + 1e-13):
                break
            step = step / 2
        coef = coef + step
    raise ValueError(
        "The logistic model of who was sampled did not converge. Use fewer `auxiliary` columns, "
        "or method 'km' or 'local'."
    )
