"""The normal distribution: its quantiles, and the matrix that gives draws a covariance."""

from __future__ import annotations

from numbers import Real

import numpy as np
from scipy.special import ndtri

from sknccs._typing import Floats


def normal_quantile(confidence: float) -> float:
    """How many standard errors a two-sided interval reaches to each side."""
    if not isinstance(confidence, Real) or not 0 < confidence < 1:
        raise ValueError(
            f"`confidence` must be a number between 0 and 1, such as 0.95, not {confidence!r}."
        )
    return float(ndtri((1 + confidence) / 2))


def symmetric_root(covariance: Floats) -> Floats:
    """The symmetric square root. An eigenvalue that rounding has made negative counts as 0."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
