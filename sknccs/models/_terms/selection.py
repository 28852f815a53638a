"""Support for scikit-learn's feature selectors."""

from __future__ import annotations

import numpy as np

from sknccs._compat import called_by_selector
from sknccs._typing import Bools, Floats


def withhold_from_selectors() -> None:
    """Raise AttributeError if a selector is reading `coef_`; it then uses the importances."""
    if called_by_selector():
        raise AttributeError(
            "`coef_` is not one number for each column of `X`, because of strata, categories or a "
            "formula. Give the selector's `importance_getter` the `feature_importances_` instead."
        )


def importances(coef: Floats, uses: Bools) -> Floats:
    """For each column of `X`, the largest absolute coefficient that is made from it."""
    size = np.abs(np.atleast_2d(coef)).sum(axis=0)
    size[np.isnan(size)] = np.nextafter(np.nan_to_num(size).max(), np.inf)
    return np.array([size[column].max(initial=0.0) for column in uses.T])
