"""Refitting an estimator many times: its checks and seeds, and the numbers read from each fit."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from sknccs._compat import is_from_sksurv
from sknccs._protocol import ends_in_fixed, final_input_names, innermost, is_fixed, layers
from sknccs._tables import as_frame, examples
from sknccs._typing import Array
from sknccs.design import full_cohort
from sknccs.outcome._api import check_aligned, read_outcome, training_outcome, warn_if_no_design
from sknccs.sampling._api import Sampler


def refit(estimator: Any, X: Any, y: Array) -> Any:
    """A clone fitted to these rows; a fixed model stays as it is."""
    if is_fixed(estimator):
        return estimator
    model = clone(estimator)
    model.fit(X, y)
    return model


def seeded(estimator: Any, rng: np.random.Generator) -> Any:
    """A clone in which every `random_state` left at None has a seed, so that fits repeat."""
    seeds = np.random.default_rng(rng.integers(2**32))
    if is_fixed(estimator):
        return estimator
    estimator = clone(estimator)
    _seed_in_place(estimator, seeds)
    return estimator


def seeded_splitter(cv: Any, rng: np.random.Generator) -> Any:
    """A seeded copy of a splitter that shuffles without a seed; anything else as it is."""
    if hasattr(cv, "get_n_splits"):
        cv = copy(cv)
        _seed_in_place(cv, rng)
    return cv


def _seed_in_place(part: Any, seeds: np.random.Generator) -> None:
    """Seed an estimator or a splitter, and those among its parameters or in a search's grid."""
    if isinstance(part, dict | list | tuple):
        for item in part.values() if isinstance(part, dict) else part:
            _seed_in_place(item, seeds)
    elif isinstance(part, type | FrozenEstimator):
        return
    elif hasattr(part, "get_params"):
        for name, value in part.get_params(deep=False).items():
            if name == "random_state" and value is None:
                part.set_params(random_state=int(seeds.integers(2**31)))
            else:
                _seed_in_place(value, seeds)
    elif hasattr(part, "get_n_splits"):
        shuffles = getattr(part, "shuffle", True)
        if shuffles and getattr(part, "random_state", 0) is None:
            part.random_state = int(seeds.integers(2**31))


def has_sampler(estimator: Any) -> bool:
    """Whether fitting this estimator draws a study."""
    return not is_fixed(estimator) and any(
        isinstance(part, Sampler) for part in estimator.get_params().values()
    )


def check_takes_design(estimator: Any, function: str, name: str = "estimator") -> None:
    """Refuse what cannot be fitted to the rows of one given study."""
    if isinstance(estimator, type) or not (is_fixed(estimator) or hasattr(estimator, "get_params")):
        raise TypeError(
            f"`{name}` must be an estimator, such as `IPWCoxRegressor()`, not {estimator!r}."
        )
    if has_sampler(estimator):
        raise ValueError(
            f"`{name}` has a sampler inside it, which would draw another study at every fit in "
            f"`{function}`. Take the sampler out; to analyse one study, draw it first with "
            "`X, y = sampler.fit_resample(cohort, y)`."
        )
    final = innermost(estimator)
    if not ends_in_fixed(estimator) and is_from_sksurv(final):
        raise TypeError(
            f"This {type(final).__name__} does not read the weights in `y`, which `{function}` "
            "relies on. Wrap it in `IPWEstimator`, or use `IPWCoxRegressor`; to score a fitted "
            "one as it is, wrap it in `FrozenEstimator`."
        )


def draw_study(
    estimator: Any, X: Any, y: Array, rng: np.random.Generator
) -> tuple[Any, Any, Array]:
    """If a pipeline starts with a sampler: the rest of it, and one study drawn from the cohort."""
    if isinstance(estimator, Pipeline) and isinstance(estimator.steps[0][1], Sampler):
        name, sampler = estimator.steps[0]
        X, y = seeded(sampler, rng).fit_resample(as_frame(X), y)
        estimator = clone(estimator).set_params(**{name: "passthrough"})
    return estimator, X, y


def designed_outcome(X: Any, y: Array, function: str) -> Array:
    """The `y` for the rows of `X`, with a design: that of a full cohort if it had none."""
    y = training_outcome(X, y)
    outcome = read_outcome(y, need_weights=False)
    check_aligned(X if hasattr(X, "shape") else as_frame(X), y, outcome)
    if outcome.design is not None:
        return y
    warn_if_no_design(outcome, f"`{function}`")
    return full_cohort(y)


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
