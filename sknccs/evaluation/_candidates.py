"""Reading the models that a report evaluates, and finding out what they learn from."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.pipeline import Pipeline

from sknccs._protocol import (
    cause_models,
    cause_specific,
    fitted_covariates,
    fitted_hazards,
    innermost,
    is_fixed,
    is_search,
    layers,
    training_outcomes,
    unwrap,
)
from sknccs._tables import Covariates, as_frame
from sknccs._typing import Array, Floats
from sknccs._warnings import silenced, warn
from sknccs.evaluation._refitting import check_takes_design, seeded
from sknccs.metrics._api import is_model, select_columns
from sknccs.models import CompetingRisks, IPWCoxRegressor
from sknccs.outcome._api import Outcome, rewrite

_FEWEST_MATCHES = 5  # fewer events at the same times could be chance


class Candidate(NamedTuple):
    """A model to evaluate, the columns that it gets, and a description for the report.

    `saw_test_rows` says that a frozen part of it was fitted to people who are scored.
    """

    estimator: Any
    X: Any
    description: str = ""
    saw_test_rows: bool = False


def read_candidate(
    model: Any,
    X: Any,
    outcome: Outcome,
    cause: int,
    rng: np.random.Generator,
    *,
    function: str,
    argument: str,
) -> Candidate:
    """Read an estimator, a formula or a list of columns. Errors name the user's `argument`."""
    if is_model(model):
        check_takes_design(model, function, argument)
        final = innermost(model)
        if isinstance(final, BaseEstimator) and is_classifier(final):
            raise TypeError(
                f"`{argument}` is a classifier, which knows neither the follow-up nor the design's "
                "weights. Wrap it, as in `TimeSpecificClassifier(classifier, times)`."
            )
        # A repr could hold data, such as a splitter's rows or a table of weights.
        description = " of ".join(type(layer).__name__ for layer in layers(model))
        if isinstance(formula := getattr(final, "formula", None), str):
            description += f" on {' '.join(formula.split())}"
        saw_test_rows = warn_if_frozen_on(outcome, model, f"`{argument}`")
        return Candidate(seeded(model, rng), X, description, saw_test_rows)
    if isinstance(model, str) and model not in as_frame(X).columns:
        estimator: Any = IPWCoxRegressor(formula=model)
        terms = " ".join(model.split())
    else:
        X = select_columns(X, [] if model is None else model, argument)
        if not X.shape[1]:
            raise ValueError(
                f"`{argument}` has no columns. Give a list of at least one, a formula or an "
                "estimator."
            )
        estimator = IPWCoxRegressor()
        terms = ", ".join(f"x{c}" if isinstance(c, int) else str(c) for c in X.columns)
    if len(outcome.causes()) > 1:
        estimator = CompetingRisks(estimator, cause=cause)
    return Candidate(estimator, X, f"Cox model on {terms}")


def warn_if_frozen_on(outcome: Outcome, estimator: Any, name: str) -> bool:
    """Warn, and return True, if a frozen part of the estimator was fitted to these people."""
    if not any(_share_people(outcome, seen) for seen in _frozen_outcomes(estimator)):
        return False
    warn(
        f"{name} is frozen, in whole or in part, and was fitted to people who are scored here. No "
        "fold refits it, so its risks are not out of fold, and it looks better than it is. Take "
        "away `FrozenEstimator`, or score it on other people.",
        key=("frozen on these people", name),
    )
    return True


def _frozen_outcomes(part: Any, is_frozen: bool = False) -> Iterator[Outcome]:
    """The training outcomes of whatever is frozen in an estimator, its steps or a search's grid."""
    inner: Any = ()
    if isinstance(part, dict | list | tuple):
        inner = part.values() if isinstance(part, dict) else part
    elif hasattr(part, "get_params") and not isinstance(part, type):
        if is_frozen:
            yield from training_outcomes(part)
        is_frozen = is_frozen or is_fixed(part)
        inner = vars(part).values()
    for each in inner:
        yield from _frozen_outcomes(each, is_frozen)


def _share_people(first: Outcome, second: Outcome) -> bool:
    """Whether two outcomes have rows of one design in common, or else the same events.

    The same events show a cohort and a study drawn from it, or two such studies. They count only if
    most of their times are untied, since times in whole months would agree by chance.
    """
    if first.design is not None and first.design == second.design:
        return bool(np.isin(first.subject, second.subject).any())
    few, many = sorted((o.follow_up.time[o.follow_up.event] for o in (first, second)), key=len)
    many = np.sort(many)
    matches = np.searchsorted(many, few, "right") - np.searchsorted(many, few, "left")
    return bool(matches.all() and np.sum(matches == 1) >= max(len(few) / 2, _FEWEST_MATCHES))


class Inputs(NamedTuple):
    """The numeric columns that a model's last step gets; `is_linear` if it is a regression."""

    names: list[str]
    matrix: Floats
    is_linear: bool = False


def model_inputs(fitted: Any, X: Any) -> Inputs | None:
    """The inputs of a fitted model, if they are known. A learner's lack the columns with gaps."""
    model, X = cause_specific(fitted, X)
    if (hazards := fitted_hazards(model)) is not None:
        return Inputs(list(model.coef_names_), hazards.matrix(X), True)
    if is_fixed(model) or issparse(X):
        return None
    if hasattr(model, "coef_"):
        reader = fitted_covariates(model)
        with suppress(ValueError):
            reader, matrix = (reader, reader.transform(X)) if reader else Covariates.learn(X)
            return Inputs(list(reader.names), matrix, True)
    numbers = as_frame(X).select_dtypes(["number", "bool"], "timedelta")
    matrix = numbers.to_numpy(float, na_value=np.nan)
    is_complete = np.isfinite(matrix).all(axis=0)
    return Inputs(list(map(str, numbers.columns[is_complete])), matrix[:, is_complete])


def chooses_by_outcome(fitted: Any, X: Any, y: Array) -> bool:
    """Whether a search, or a step before the final estimator, learns from the outcome.

    The final estimator's influence values and tests do not allow for such a choice.
    """
    for layer in layers(fitted):
        if is_fixed(layer):
            return False
        if is_search(layer):
            return True
        is_pipeline = isinstance(layer, Pipeline) and len(layer) > 1
        if is_pipeline and _is_supervised(layer[:-1], unwrap(fitted, X, until=layer)[1], y):
            return True
    parts = cause_models(fitted).values()
    return any(chooses_by_outcome(part, unwrap(fitted, X)[1], y) for part in parts)


def _is_supervised(steps: Pipeline, X: Any, y: Array) -> bool:
    """Whether transformers need the events. They may need `y` for its weights alone."""

    def output(outcome: Array | None) -> pd.DataFrame | None:
        try:
            with silenced():
                result = clone(steps).fit_transform(X, outcome)
        except Exception:  # without their outcome, other libraries' steps raise all kinds
            return None
        return pd.DataFrame(result.toarray() if issparse(result) else result)

    if (original := output(y)) is None:
        return True
    if (blind := output(None)) is not None and blind.shape == original.shape:
        return False
    alternate = np.arange(len(y)) % 2
    return not original.equals(output(rewrite(y, event=alternate, cause=alternate)))
