"""The joint Wald test of added columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from sknccs._typing import Floats


class WaldTest(NamedTuple):
    """A test that several coefficients are all 0.

    Attributes
    ----------
    statistic : float
        Chi-squared if they are.
    df : int
    p_value : float
    """

    statistic: float
    df: int
    p_value: float


def wald_test(coef: Floats, covariance: Floats) -> WaldTest:
    variance = np.diag(covariance)
    if np.isfinite(covariance).all() and (variance > 0).all():
        scale = np.sqrt(variance)
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        if values[0] > 1e-12:
            statistic = float(((coef / scale) @ vectors) ** 2 @ (1 / values))
            return WaldTest(statistic, len(coef), float(chdtrc(len(coef), statistic)))
    raise ValueError(
        "The covariance of the tested coefficients is not positive definite: the study is too "
        "small to test so many at once."
    )


def residuals(columns: Floats, others: Floats) -> Floats:
    """What is left of the columns after least squares on the others."""
    others = others / np.maximum(np.abs(others).max(axis=0), 1e-300)
    return columns - others @ np.linalg.lstsq(others, columns)[0]
