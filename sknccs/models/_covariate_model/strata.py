"""Strata as predictors of a covariate, and a check on those too small to be predictors."""

from __future__ import annotations

import numpy as np

from sknccs._numerics.fitting.newton import Scaling
from sknccs._typing import Bools, Floats, Ints

_MIN_IN_STRATUM = 5  # observed values, for a stratum to get a term of its own
_MAX_STRATA = 100
_NOTABLE_CORRELATION, _SIGNIFICANT_Z = 0.1, 3.3


def stratum_indicators(stratum: Ints, observed: Bools) -> Floats:
    """Indicators of the strata, as predictors, shape (n_indicators, n).

    The strata with too few `observed` people to say anything share the reference level.
    """
    counts = np.bincount(stratum, observed)
    large = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts >= _MIN_IN_STRATUM)]
    large = large[:_MAX_STRATA]
    return (large[int(len(large) == len(counts)) :, None] == stratum).astype(float)


def is_clustered(values: Floats, predictors: Floats, stratum: Ints) -> bool:
    """Whether people of one stratum have more similar values than the predictors explain.

    The test is of the correlation of regression residuals within strata. `values` has shape
    (n_columns, n), and `predictors` (n_predictors, n).
    """
    counts = np.bincount(stratum)
    if np.count_nonzero(counts > 1) < 2:
        return False
    X, Y = (Scaling.standardise(rows.T)[1] for rows in (predictors, values))
    for residual in (Y - X @ np.linalg.lstsq(X, Y, rcond=1e-9)[0]).T:
        total, squares, fourths = (np.bincount(stratum, residual**power) for power in (1, 2, 4))
        # The residuals add up to 0 in a stratum that has a term of its own.
        used = (counts > 1) & (np.abs(total) > 1e-6)
        others = counts[used] - 1
        products = ((total**2 - squares)[used] / others).sum()
        error = np.sqrt(2 * ((squares**2 - fourths)[used] / others**2).sum())
        if products > max(_NOTABLE_CORRELATION * squares[used].sum(), _SIGNIFICANT_Z * error):
            return True
    return False
