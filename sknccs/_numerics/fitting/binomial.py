"""The weighted likelihood of a yes-or-no outcome, under the usual links."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, exprel, log_ndtr, logit, ndtr, ndtri

from sknccs._numerics.indexing import by_row
from sknccs._typing import Bools, Floats

_Terms = tuple[Floats, Floats, Floats]


class Link(NamedTuple):
    """How a linear predictor gives a probability.

    `predictor` is the inverse of `probability`.
    `terms` gives each row's log likelihood, its slope in the predictor, and minus its curvature.
    """

    probability: Callable[[Floats], Floats]
    predictor: Callable[[Floats], Floats]
    terms: Callable[[Floats, Bools], _Terms]


def _logit_terms(predictor: Floats, event: Bools) -> _Terms:
    sign = 2.0 * event - 1
    z = sign * predictor
    odds = np.exp(-np.abs(z))  # of the less likely outcome, so it cannot overflow
    other = np.where(z > 0, odds, 1.0) / (1 + odds)
    return np.minimum(z, 0) - np.log1p(odds), sign * other, other * (1 - other)


def _probit_terms(predictor: Floats, event: Bools) -> _Terms:
    sign = np.where(event, 1.0, -1.0)
    z = np.clip(sign * predictor, -1e4, 1e4)
    value = log_ndtr(z)
    mills = np.exp(-(z**2) / 2 - value) / np.sqrt(2 * np.pi)
    return value, sign * mills, mills * (mills + z)


def _hazard(predictor: Floats) -> Floats:
    return np.exp(np.clip(predictor, -300, 300))


def _cloglog_probability(predictor: Floats) -> Floats:
    return -np.expm1(-_hazard(predictor))


def _cloglog(probability: Floats) -> Floats:
    return np.log(-np.log1p(-probability))


def _cloglog_terms(predictor: Floats, event: Bools) -> _Terms:
    hazard = _hazard(predictor)
    slope = 1 / exprel(hazard)
    return (
        np.where(event, np.log(-np.expm1(-hazard)), -hazard),
        np.where(event, slope, -hazard),
        np.where(event, slope * (hazard + slope - 1), hazard),
    )


LINKS = {
    "logit": Link(expit, logit, _logit_terms),
    "cloglog": Link(_cloglog_probability, _cloglog, _cloglog_terms),
    "probit": Link(ndtr, ndtri, _probit_terms),
}


class BinomialPoint:
    """The log likelihood and its derivatives at `coef`; concave. `X` may be sparse."""

    def __init__(self, link: str, X: Floats, event: Bools, weight: Floats, coef: Floats) -> None:
        value, slope, curvature = LINKS[link].terms(X @ coef, event)
        self._X, self._residuals, self._curvature = X, weight * slope, weight * curvature
        self.value = float(weight @ value)

    @property
    def score(self) -> Floats:
        return self._residuals @ self._X

    @cached_property
    def information(self) -> Floats:
        information: Any = self._X.T @ by_row(self._curvature, self._X)
        return information.toarray() if sparse.issparse(information) else information

    def score_contributions(self) -> Floats:
        """Each row's term of the score."""
        return by_row(self._residuals, self._X)
