"""Getting an estimator and its data ready to be refitted many times."""

from __future__ import annotations

from copy import copy
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from sknccs._compat import is_from_sksurv
from sknccs._protocol import ends_in_fixed, innermost, is_fixed
from sknccs._tables import as_frame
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
