"""Serving scikit-learn's feature selectors, which take `coef_` to be one number for each column.

That is not so with strata, categories or a formula, and they have no protocol for saying so. They
fall back on `feature_importances_` if `coef_` is absent, so the models withhold it from them.
"""

from __future__ import annotations

import sys
from types import FrameType
from typing import Any

import numpy as np

from sknccs._typing import Bools, Floats

_SELECTORS = "sklearn.feature_selection"
_DROPPING_COLUMNS = (f"{_SELECTORS}._rfe", f"{_SELECTORS}._sequential")


def withhold_from_selectors() -> None:
    """Raise AttributeError if a feature selector is reading the property that calls this."""
    if sys._getframe(2).f_globals.get("__name__", "").startswith(_SELECTORS):
        raise AttributeError(
            "`coef_` is not one number for each column of `X`, because of strata, categories or a "
            "formula. Give the selector's `importance_getter` the `feature_importances_` instead."
        )


def refuse_shifting_columns(estimator: Any, name: str) -> None:
    """Refuse a parameter that refers to columns, inside a selector that renumbers them."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_globals.get("__name__") in _DROPPING_COLUMNS:
            raise ValueError(
                f"`RFE` and `SequentialFeatureSelector` hand {type(estimator).__name__} a bare "
                f"array whose columns change at each step, so `{name}` would refer to the wrong "
                "ones. Use `SelectFromModel`, which fits on all of `X`."
            )
        frame = frame.f_back


def importances(coef: Floats, uses: Bools) -> Floats:
    """For each column of `X`, the largest absolute coefficient that is made from it."""
    size = np.abs(np.atleast_2d(coef)).sum(axis=0)
    size[np.isnan(size)] = np.nextafter(np.nan_to_num(size).max(), np.inf)
    return np.array([size[column].max(initial=0.0) for column in uses.T])
