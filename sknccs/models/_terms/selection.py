"""Support for scikit-learn's feature selectors."""

from __future__ import annotations

import numpy as np

from sknccs._compat import withhold_from_selectors  # noqa: F401  TEMPORARY
from sknccs._typing import Bools, Floats


def importances(coef: Floats, uses: Bools) -> Floats:
    """For each column of `X`, the largest absolute coefficient that is made from it."""
    size = np.abs(np.atleast_2d(coef)).sum(axis=0)
    size[np.isnan(size)] = np.nextafter(np.nan_to_num(size).max(), np.inf)
    return np.array([size[column].max(initial=0.0) for column in uses.T])
