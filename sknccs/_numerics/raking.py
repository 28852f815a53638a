"""Raking: the smallest multiplicative change of weights that meets given totals."""

from __future__ import annotations

from functools import partial

import numpy as np

from sknccs._numerics.fitting.newton import NewtonSearch, Scaling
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

    Newton's method on the dual (Deville and Särndal 1992). The columns of `values` should
    be about orthonormal under the weights.
    """
    size, no_penalty = weights.sum(), np.zeros((len(totals), len(totals)))
    search = NewtonSearch(partial(_Dual, values, weights / size, totals / size), no_penalty[0])
    for _ in range(_MAX_ITERATIONS):
        if np.abs(search.point.score).max() <= 1e-11:
            raked = size * search.point.raked
            return raked if (raked[weights > 0] > 0).all() else None
        try:
            if not search.advance(search.step(no_penalty)[0], no_penalty):
                break
        except np.linalg.LinAlgError:
            break
    return None


class _Dual:
    """The concave function whose maximum gives the raked weights, and its derivatives at `coef`."""

    def __init__(self, values: Floats, weights: Floats, totals: Floats, coef: Floats) -> None:
        self._values, self.raked = values, weights * np.exp(np.minimum(values @ coef, 100))
        self.value = float(coef @ totals - self.raked.sum())
        self.score = totals - self.raked @ values

    @property
    def information(self) -> Floats:
        return self._values.T @ (self.raked[:, None] * self._values)
