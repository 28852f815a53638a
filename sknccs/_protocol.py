"""The protocol of models: all that reports, tests, scorers and displays may ask of one.

A model answers through the members of `Model`, and a wrapper by naming the estimators that it
holds. Other packages call the functions of this module and of `_predict`, never those members. The
functions see through pipelines, searches and `FrozenEstimator`, and give the defaults of `Model`
for an estimator from another library.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sknccs._compat import SCORE_WRAPPERS, predicts_log_hazard
from sknccs._numerics.normal import symmetric_root
from sknccs._tables import as_frame
from sknccs._typing import Floats


class Model:
    """What a model may define, with the answers for one that does not.

    Its predictions are public methods: `predict` for a score, higher being riskier, and
    `predict_cumulative_risk` and `predict_risk_interval` if it has them. A model of one cause among
    several has the parameter `cause`.
    """

    # Whether it is a proportional hazards regression, and so defines `_hazards`.
    _has_hazards = False
    # Whether this fit shrinks its own coefficients, which rules out Wald intervals and tests.
    _is_penalised = False
    # Whether its fit to other weights follows from its influence values, or from its parts'.
    _is_reweightable = False
    # Whether `fit` got `sample_weight`, so that scoring without weights can warn.
    _was_weighted = False
    # The `Outcome` of the training rows.
    _outcome: Any = None
    # The unit of the training times, if known, and whether they are ages.
    _time_scale: tuple[str | None, bool] = (None, False)

    def _stands_for(self) -> Any:
        """The estimator whose predictions this one passes on unchanged, fitted if this one is."""
        return None

    def _parts(self) -> list[Any]:
        """The fitted estimators that this one holds. By default, `_cause_models`."""
        return list(self._cause_models().values())

    def _compared(self) -> tuple[Any, Any] | None:
        """The base and the extended model, if this is a fitted pair."""
        return None

    def _cause_models(self) -> dict[int, Any]:
        """The model of each cause's hazard, its own cause first, if the risks are made of several.

        Before fitting, it holds only the model of its own cause.
        """
        return {}

    def _hazards(self) -> Any:
        """The `FittedHazards` of a proportional hazards regression."""
        return None

    def _terms(self) -> Any:
        """The `ModelCovariates` of a regression: its reader of `X`, and its terms."""
        return None

    def _log_hazard(self, X: Any) -> Floats | None:
        """Each row's log hazard up to a constant, if the hazards are proportional."""
        return None

    def _with_columns(self, columns: pd.Index, added: list[str]) -> Any:
        """An unfitted copy for a table that has these `columns` and then the `added` ones.

        Each added column must get a coefficient of its own, under its name.
        """
        raise TypeError(f"{type(self).__name__} is no regression, so it cannot take more terms.")

    def _imputations(self, X: Any) -> list[tuple[Any, Any]] | None:
        """If it pools imputations: the fit to each, and the training `X` as each filled it."""
        return None

    def _noisy_fits(self) -> list[Any]:
        """Its own fits that have an allowance for a small study: see `SmallSampleNoise`."""
        return []

    def _follow_fits(self) -> None:
        """Recompute what depends on `_noisy_fits`, its own or its parts', after they moved."""


_DEFAULTS = Model()


def _ask(estimator: Any) -> Model:
    return estimator if isinstance(estimator, Model) else _DEFAULTS


def layers(model: Any) -> Iterator[Any]:
    """The model, fitted or not, and each estimator nested in it, down to the one that predicts."""
    while True:
        yield model
        if isinstance(model, FrozenEstimator):
            model = model.estimator
        elif isinstance(model, Pipeline) and len(model.steps):
            model = model.steps[-1][1]
        elif isinstance(model, SCORE_WRAPPERS):
            model = getattr(model, "estimator_", model.estimator)
        elif is_search(model):
            model = getattr(model, "best_estimator_", model.estimator)
        elif (inner := _ask(model)._stands_for()) is not None:
            model = inner
        else:
            return


def innermost(model: Any) -> Any:
    """The last of `layers`."""
    *_, final = layers(model)
    return final


def is_search(model: Any) -> bool:
    """Whether this estimator chooses among candidates, as `GridSearchCV` does."""
    return hasattr(model, "estimator") and (
        hasattr(model, "refit") or hasattr(model, "best_estimator_")
    )


def unwrap(model: Any, X: Any, until: Any = None) -> tuple[Any, Any]:
    """The innermost estimator of a fitted model, or the layer `until`, and `X` as it gets there."""
    *wrappers, final = layers(model)
    for wrapper in wrappers:
        if wrapper is until:
            return wrapper, X
        if isinstance(wrapper, Pipeline):
            for _, step in wrapper.steps[:-1]:
                # Resamplers with no `transform` act only in training.
                skipped = step is None or isinstance(step, str)
                if not skipped and (
                    hasattr(step, "transform") or not hasattr(step, "fit_resample")
                ):
                    X = step.transform(X)
        elif not isinstance(wrapper, FrozenEstimator):
            check_is_fitted(wrapper)
            if is_search(wrapper) and not hasattr(wrapper, "best_estimator_"):
                raise ValueError(
                    f"This {type(wrapper).__name__} was run with `refit=False`, so it holds no "
                    "fitted model. Run it with `refit=True`, or the name of a scorer."
                )
    return final, X


def final_input_names(wrappers: list[Any], names: Any = None) -> Any:
    """The names of the columns that reach the innermost estimator through these wrappers.

    `names` are those that enter the outermost one, if known. None if a step cannot name its output.
    """
    for pipeline in wrappers:
        if isinstance(pipeline, Pipeline) and len(pipeline) > 1:
            try:
                names = pipeline[:-1].get_feature_names_out(names)
            except (AttributeError, ValueError):
                names = None
    return names


def is_fixed(estimator: Any) -> bool:
    """Whether this is a finished model, such as a published equation, that is never refitted."""
    return isinstance(estimator, FrozenEstimator) or not hasattr(estimator, "fit")


def ends_in_fixed(model: Any) -> bool:
    """Whether the estimator that predicts is never refitted, whatever it is wrapped in."""
    return any(map(is_fixed, layers(model)))


def fitted_parts(model: Any, *, frozen: bool = True) -> Iterator[Any]:
    """Every estimator in a fitted model but the pipelines and searches, each after its own parts.

    With `frozen` False, those that a refit would leave as they are do not count.
    """
    for layer in layers(model):
        if is_fixed(layer) and not frozen:
            return
        if parts := _ask(layer)._parts():
            for part in parts:
                yield from fitted_parts(part, frozen=frozen)
            break
    yield layer


def predicted_cause(cause: int | None, *models: Any) -> int | None:
    """The cause asked for, or else the one that the models predict. They need not be fitted."""
    for model in models:
        for part in map(innermost, compared_models(model) or [model]):
            predicted = getattr(part, "cause", None)
            if cause is not None and predicted is not None and predicted != cause:
                raise ValueError(
                    f"This {type(part).__name__} predicts cause {predicted}, but is being scored "
                    f"for cause {cause}. Give the same `cause` to every model and to what scores "
                    "them."
                )
            cause = predicted if cause is None else cause
    return cause


def pair_layer(model: Any) -> Any:
    """The fitted pair among the model's layers, or None."""
    return next((layer for layer in layers(model) if _ask(layer)._compared()), None)


def compared_models(model: Any) -> tuple[Any, Any] | None:
    """The base and the extended model of a fitted pair, or None."""
    return _ask(pair_layer(model))._compared()


def cause_models(model: Any) -> dict[int, Any]:
    """`Model._cause_models` of the innermost estimator: empty unless it joins several causes."""
    return _ask(innermost(model))._cause_models()


def cause_specific(fitted: Any, X: Any) -> tuple[Any, Any]:
    """The innermost estimator and its input; under competing risks, the model of the cause."""
    model, X = unwrap(fitted, X)
    if causes := cause_models(model):
        return unwrap(next(iter(causes.values())), X)
    return model, X


def has_hazards(model: Any) -> bool:
    """Whether the innermost estimator, fitted or not, is a proportional hazards regression."""
    return _ask(innermost(model))._has_hazards


def fitted_hazards(model: Any) -> Any:
    """The `FittedHazards` of the innermost estimator, or None if it is no such regression.

    They give its fit, with influence values if it has them, and read the `X` that `unwrap` gives.
    """
    return _ask(innermost(model))._hazards()


def fitted_covariates(model: Any) -> Any:
    """The `ModelCovariates` of the innermost estimator, or None if it is no regression."""
    return _ask(innermost(model))._terms()


def log_hazard(fitted: Any, X: Any) -> Floats | None:
    """Each row's log hazard of the model's cause, up to a constant; None if not proportional."""
    model, X = cause_specific(fitted, X)
    if predicts_log_hazard(model):
        return np.asarray(model.predict(X), dtype=float)
    return _ask(model)._log_hazard(X)


def add_columns(
    estimator: Any, X: Any, values: Floats, names: Sequence[str]
) -> tuple[Any, pd.DataFrame, list[str]]:
    """An unfitted copy of a regression with more terms, the table to fit it to, and their names.

    `estimator` and `X` are as `unwrap` gives them. `values` has a column for each of `names`. A
    name that `X` already has is lengthened; the names returned are also those in `coef_names_`.
    """
    frame, added = as_frame(X).copy(deep=False), []
    columns = frame.columns
    for name, column in zip(names, np.asarray(values).T, strict=True):
        while name in frame.columns:
            name += "+"
        frame[name] = column
        added.append(name)
    return with_columns(estimator, columns, added), frame, added


def with_columns(estimator: Any, columns: pd.Index, added: list[str]) -> Any:
    """`Model._with_columns`, for a wrapper that passes the request on to what it holds."""
    if not isinstance(estimator, Model):
        raise TypeError(f"{type(estimator).__name__} is no regression of this package.")
    return estimator._with_columns(columns, added)


def is_penalised(fitted: Any) -> bool:
    """Whether a refit of this model shrinks the coefficients of a regression in it."""
    return any(_ask(part)._is_penalised for part in fitted_parts(fitted, frozen=False))


def imputations(fitted: Any, X: Any) -> list[tuple[Any, Any]] | None:
    """`Model._imputations` of the innermost estimator, for the model's training table `X`."""
    model, X = unwrap(fitted, X)
    return _ask(model)._imputations(X)


def is_reweightable(fitted: Any) -> bool:
    """Whether `Model._is_reweightable` holds throughout, so that replicates need no refit."""
    return all(_ask(part)._is_reweightable for part in fitted_parts(fitted))


def fitted_with_sample_weight(fitted: Any) -> bool:
    """Whether any estimator in this model got `sample_weight`."""
    return any(_ask(part)._was_weighted for part in fitted_parts(fitted))


def training_outcomes(fitted: Any) -> list[Any]:
    """The `Outcome` of the rows that each estimator in this model was fitted to, where known."""
    outcomes = (_ask(part)._outcome for part in fitted_parts(fitted))
    return [outcome for outcome in outcomes if outcome is not None]


def fitted_time_scale(fitted: Any) -> tuple[str | None, bool]:
    """The unit of the model's time scale, if known, and whether that scale is age."""
    return _ask(innermost(fitted))._time_scale


class SmallSampleNoise:
    """Adds a fitted model's allowance for a small study to its perturbed replicates.

    Perturbation reweights the people who were sampled, so it cannot show the controls who were
    not. `add_to` moves a replicate's coefficients by a normal draw with the missing covariance.
    A fit in `Model._noisy_fits` has `unseen`, that covariance for its `n_free` standardised
    columns or None, and `move(step)`, which adds a step to their coefficients.
    """

    def __init__(self, fitted: Any) -> None:
        self._roots = [
            [_root(fit.unseen) for fit in _ask(part)._noisy_fits()]
            for part in fitted_parts(fitted, frozen=False)
        ]

    def add_to(self, replicate: Any, rng: np.random.Generator) -> None:
        """Change, in place, a clone of the model that was fitted to a replicate."""
        parts = map(_ask, fitted_parts(replicate, frozen=False))
        for part, roots in zip(parts, self._roots, strict=False):
            for fit, root in zip(part._noisy_fits(), roots, strict=False):
                if root is None:
                    continue
                # A step that selects columns may have kept another number of them.
                own = root if len(root) == fit.n_free else _root(fit.unseen)
                if own is not None:
                    fit.move(own @ rng.standard_normal(len(own)))
            part._follow_fits()


def _root(covariance: Floats | None) -> Floats | None:
    return None if covariance is None else symmetric_root(covariance)
