"""The joint Wald test."""

import numpy as np
from scipy.special import chdtrc

from sknccs._typing import Floats


def wald_test(coef: Floats, covariance: Floats) -> tuple[float, float]:
    """The chi-squared statistic for all of `coef` being 0, and its p-value."""
    variance = np.diag(covariance)
    if np.isfinite(covariance).all() and (variance > 0).all():
        scale = np.sqrt(variance)
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        if values[0] > 1e-12:
            statistic = float(((coef / scale) @ vectors) ** 2 @ (1 / values))
            return statistic, float(chdtrc(len(coef), statistic))
    raise ValueError(
        "The covariance of the tested coefficients is not positive definite: the study is too "
        "small to test so many at once."
    )
