"""Labelled numbers from a fitted model: its coefficients, and what scorers return."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from sknccs._protocol import final_input_names, layers
from sknccs._tables import examples
from sknccs._typing import Array


def read_statistics(statistics: Any, name: str) -> dict[str | None, Any]:
    """Scorers by name; one that was given alone has the name None."""
    named = dict(statistics) if isinstance(statistics, Mapping) else {None: statistics}
    if not named:
        raise ValueError(f"`{name}` is empty. Give at least one scorer, or leave it out.")
    for key, scorer in named.items():
        if isinstance(scorer, str) and scorer == "coefficients":
            named[key] = coefficients
        elif not callable(scorer):
            raise TypeError(
                f"`{name}` must be a dict of scorers, each called as `scorer(estimator, X, y)`, "
                f"such as `{{'auc': make_auc_scorer(10)}}`, but holds {scorer!r}."
            )
    return {None if key is None else str(key): scorer for key, scorer in named.items()}


def evaluate(statistics: dict[str | None, Any], model: Any, X: Any, y: Array) -> dict[str, float]:
    """Every number that the scorers give; those of a vector are named ``name[label]``."""
    pairs = []
    for name, scorer in statistics.items():
        for label, value in _labelled(scorer(model, X, y), name):
            if name is None:
                pairs.append(("score" if label is None else label, value))
            else:
                pairs.append((name if label is None else f"{name}[{label}]", value))
    values = dict(pairs)
    if len(values) < len(pairs):
        labels = pd.Index([label for label, _ in pairs])
        raise ValueError(
            f"Several statistics have the name {examples(labels[labels.duplicated()])}. Give each "
            "its own."
        )
    return values


def has_coefficients(model: Any) -> bool:
    *_, final = layers(model)
    return hasattr(final, "coef_")


def coefficients(model: Any, X: Any = None, y: Any = None) -> dict[str, float]:
    """The coefficients of the innermost estimator, by name."""
    *wrappers, final = layers(model)
    if not hasattr(final, "coef_"):
        raise TypeError(
            f"This {type(final).__name__} has no coefficients. Say what to compute, as in "
            "`statistics={'auc': make_auc_scorer(10)}`."
        )
    coef = np.atleast_1d(final.coef_)
    names = coefficient_names(wrappers, final, coef.shape[-1])
    if coef.ndim == 2:
        rows = getattr(final, "times_", range(len(coef)))
        names = [f"{name} at {row:g}" for row, name in product(rows, names)]
    return dict(zip(names, coef.ravel().tolist(), strict=True))


def coefficient_names(wrappers: list[Any], final: Any, n: int) -> list[str]:
    """The estimator's names for them or, if it saw a bare array, its pipeline's."""
    if not hasattr(final, "feature_names_in_"):
        names = final_input_names(wrappers)
        if names is not None and len(names) == n == getattr(final, "n_features_in_", n):
            return list(map(str, names))
    names = getattr(final, "coef_names_", getattr(final, "feature_names_in_", ()))
    return list(map(str, names)) if len(names) == n else [f"x{j}" for j in range(n)]


def _labelled(result: Any, name: str | None) -> list[tuple[str | None, float]]:
    if hasattr(result, "_asdict"):
        result = result._asdict()
    try:
        if isinstance(result, Mapping | pd.Series):
            return [(str(label), float(value)) for label, value in result.items()]
        if np.ndim(result) == 0:
            return [(None, float(result))]
        if np.ndim(result) == 1:
            return [(str(label), float(value)) for label, value in enumerate(result)]
    except (TypeError, ValueError):
        pass
    which = "The scorer" if name is None else f"The scorer {name!r}"
    raise TypeError(
        f"{which} returned a {type(result).__name__}. It must return one number, or a Series, "
        "dict or 1-D array of numbers."
    )
