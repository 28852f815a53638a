"""The weighted likelihood of a yes-or-no outcome, under the usual links."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, exprel, log_ndtr, logit, ndtr, ndtri

from sknccs._numerics.indexing import by_row
from sknccs._typing import Array, Floats

_Terms = tuple[Floats, Floats, Floats]


class Link(NamedTuple):
    """How a linear predictor gives a probability.

    `predictor` is the inverse of `probability`.
    `terms` gives each row's log likelihood, its slope in the predictor, and minus its curvature.
    """

    probability: Callable[[Floats], Floats]
    predictor: Callable[[Floats], Floats]
    terms: Callable[[Floats, Array], _Terms]


def _logit_terms(predictor: Floats, event: Array) -> _Terms:
    is_likely = predictor > 0
    odds = np.exp(-np.abs(predictor))  # of the less likely outcome, so it cannot overflow
    smaller = odds / (1 + odds)
    surprise = np.subtract(event, is_likely, dtype=float)
    slope = surprise + np.where(is_likely, smaller, -smaller)
    return surprise * predictor - np.log1p(odds), slope, smaller * (1 - smaller)


def _probit_terms(predictor: Floats, event: Array) -> _Terms:
    def side(sign: float) -> _Terms:
        z = np.clip(sign * predictor, -1e4, 1e4)
        value = log_ndtr(z)
        mills = np.exp(-(z**2) / 2 - value) / np.sqrt(2 * np.pi)
        return value, sign * mills, mills * (mills + z)

    return _mixed(event, side(1.0), side(-1.0))


def _hazard(predictor: Floats) -> Floats:
    return np.exp(np.clip(predictor, -300, 300))


def _cloglog_probability(predictor: Floats) -> Floats:
    return -np.expm1(-_hazard(predictor))


def _cloglog(probability: Floats) -> Floats:
    return np.log(-np.log1p(-probability))


def _cloglog_terms(predictor: Floats, event: Array) -> _Terms:
    hazard = _hazard(predictor)
    slope = 1 / exprel(hazard)
    of_event = np.log(-np.expm1(-hazard)), slope, slope * (hazard + slope - 1)
    return _mixed(event, of_event, (-hazard, -hazard, hazard))


def _mixed(event: Array, of_event: _Terms, of_none: _Terms) -> _Terms:
    """The terms of rows that count as an event by the share `event`."""
    value, slope, curvature = (
        event * a + (1.0 - event) * b for a, b in zip(of_event, of_none, strict=True)
    )
    return value, slope, curvature


LINKS = {
    "logit": Link(expit, logit, _logit_terms),
    "cloglog": Link(_cloglog_probability, _cloglog, _cloglog_terms),
    "probit": Link(ndtr, ndtri, _probit_terms),
}


class BinomialPoint:
    """The log likelihood and its derivatives at `coef`; concave. `X` may be sparse.

    `event` is each row's outcome, or the share of its weight that counts as an event.

    Attributes
    ----------
    predictor : array of shape (n,)
    curvature : array of shape (n,)
        Each row's weight times minus the second derivative in its predictor.
    """

    def __init__(
        self,
        link: str,
        X: Floats,
        event: Array,
        weight: Floats,
        coef: Floats,
        offset: Floats | None = None,
    ) -> None:
        self.predictor = X @ coef if offset is None else X @ coef + offset
        value, slope, curvature = LINKS[link].terms(self.predictor, event)
        self._X, self._residuals, self.curvature = X, weight * slope, weight * curvature
        self.value = float(weight @ value)

    @property
    def score(self) -> Floats:
        return self._residuals @ self._X

    @cached_property
    def information(self) -> Floats:
        information: Any = self._X.T @ by_row(self.curvature, self._X)
        return information.toarray() if sparse.issparse(information) else information

    def score_contributions(self) -> Floats:
        """Each row's term of the score."""
        return by_row(self._residuals, self._X)
