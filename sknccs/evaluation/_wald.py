"""The joint Wald test of added columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from sknccs._typing import Floats
from sknccs.models._api import chi_squared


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
    if not np.isnan(statistic := chi_squared(coef, covariance)):
        return WaldTest(statistic, len(coef), float(chdtrc(len(coef), statistic)))
    raise ValueError(
        "The covariance of the tested coefficients is not positive definite: the study is too "
        "small to test so many at once."
    )


def residuals(columns: Floats, others: Floats) -> Floats:
    """What is left of the columns after least squares on the others."""
    others = others / np.maximum(np.abs(others).max(axis=0), 1e-300)
    return columns - others @ np.linalg.lstsq(others, columns)[0]
