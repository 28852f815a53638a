"""Support for scikit-learn's feature selectors.

They take `coef_` to hold one number for each column of `X`, which is not so with strata,
categories or a formula. They read it just as a user does, and scikit-learn has no tag or hook by
which an estimator could object. So the models look at who is calling, by public names only:
the package `sklearn.feature_selection`, and the `fit` methods of its classes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from sknccs._typing import Bools, Floats
from sknccs.models._callers import library_callers

_RENUMBERING = ("RFE.fit", "RFECV.fit", "SequentialFeatureSelector.fit")


def withhold_from_selectors() -> None:
    """Raise AttributeError if a selector is reading `coef_`; it then uses the importances."""
    if any(module.startswith("sklearn.feature_selection") for module, _ in library_callers()):
        raise AttributeError(
            "`coef_` is not one number for each column of `X`, because of strata, categories or a "
            "formula. Give the selector's `importance_getter` the `feature_importances_` instead."
        )


def refuse_renumbered_columns(estimator: Any) -> None:
    """Refuse to be cloned by a selector that renumbers columns, if a parameter refers to some.

    Cloning is checked because it happens in the selector's own process, whatever its `n_jobs`.
    """
    strata = getattr(estimator, "strata", None)
    refers_to_columns = {
        "formula": getattr(estimator, "formula", None) is not None,
        "strata": strata is not None and not (isinstance(strata, str) and strata == "auto"),
        "proxies": getattr(estimator, "proxies", None) is not None,
        "auxiliary": getattr(estimator, "auxiliary", None) is not None,
        "alpha": hasattr(getattr(estimator, "alpha", None), "keys"),
    }
    names = [name for name, refers in refers_to_columns.items() if refers]
    if names and any(function in _RENUMBERING for _, function in library_callers()):
        raise ValueError(
            f"`RFE` and `SequentialFeatureSelector` hand {type(estimator).__name__} a bare array "
            f"whose columns change at each step, so `{names[0]}` would refer to the wrong ones. "
            "Use `SelectFromModel`, which fits on all of `X`."
        )


def importances(coef: Floats, uses: Bools) -> Floats:
    """For each column of `X`, the largest absolute coefficient that is made from it."""
    size = np.abs(np.atleast_2d(coef)).sum(axis=0)
    size[np.isnan(size)] = np.nextafter(np.nan_to_num(size).max(), np.inf)
    return np.array([size[column].max(initial=0.0) for column in uses.T])
