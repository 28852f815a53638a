"""Raking: the smallest multiplicative change of weights that meets given totals."""

from __future__ import annotations

import numpy as np

from sknccs._numerics.fitting.newton import Scaling
from sknccs._typing import Floats, Ints

_MAX_ITERATIONS = 60


def independent_basis(values: Floats, weights: Floats) -> Floats:
    """A matrix that makes these columns orthonormal under the weights, dropping collinear ones."""
    moments = values.T @ (weights[:, None] * values) / weights.sum()
    scale = np.sqrt(np.diag(moments))
    scale[scale == 0] = 1.0
    size, directions = np.linalg.eigh(moments / np.outer(scale, scale))
    kept = size > 1e-9 * size[-1]
    return directions[:, kept] / np.sqrt(size[kept]) / scale[:, None]


def independent_columns(values: Floats) -> Ints:
    """The columns that are not a constant plus a combination of earlier ones."""
    if not values.shape[1]:
        return np.empty(0, dtype=np.intp)
    Z = Scaling.standardise(values)[1]
    unexplained, kept = Z.T @ Z / len(Z), []
    for j in range(len(unexplained)):
        if unexplained[j, j] > 1e-7:
            kept.append(j)
            unexplained -= np.outer(unexplained[j], unexplained[j] / unexplained[j, j])
    return np.array(kept, dtype=np.intp)


def rake(values: Floats, weights: Floats, totals: Floats) -> Floats | None:
    """``weights * exp(values @ b)`` whose sums of `values` are `totals`; None if there are none.

    Newton's method on the convex dual (Deville and Särndal 1992). The columns of `values` should
    be about orthonormal under the weights.
    """
    coef, raked, size = np.zeros(values.shape[1]), weights, weights.sum()
    for _ in range(_MAX_ITERATIONS):
        gap = totals - raked @ values
        if np.abs(gap).max() <= 1e-11 * size:
            return raked if (raked[weights > 0] > 0).all() else None
        try:
            step = np.linalg.solve(values.T @ (raked[:, None] * values), gap)
        except np.linalg.LinAlgError:
            return None
        dual = raked.sum() - coef @ totals
        for _ in range(40):
            trial = weights * np.exp(np.minimum(values @ (coef + step), 100))
            if trial.sum() - (coef + step) @ totals <= dual + 1e-13 * size:
                break
            step = step / 2
        coef, raked = coef + step, trial
    return None
