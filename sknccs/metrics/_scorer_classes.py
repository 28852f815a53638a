"""Scorers: objects that get predictions from a fitted model and hand them to a metric."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from inspect import signature
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import _safe_indexing
from sklearn.utils.metadata_routing import MetadataRequest

from sknccs._compat import WeightedScorerMixin
from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._predict import predict_cumulative_risk, predict_score, predicts_risk
from sknccs._protocol import (
    compared_models,
    fitted_with_sample_weight,
    innermost,
    log_hazard,
    pair_layer,
    predicted_cause,
    unwrap,
)
from sknccs._tables import as_frame, column_positions, read_strata
from sknccs._typing import Array, Floats, Ints
from sknccs._warnings import warn
from sknccs.exceptions import NoDesignWarning
from sknccs.metrics._auc import time_dependent_auc
from sknccs.metrics._concordance import weighted_concordance_index
from sknccs.metrics._inputs import read_risk
from sknccs.outcome._api import Outcome, check_aligned, choose_cause, read_outcome


@dataclass(frozen=True, eq=False)
class Entries:
    """For each row, the first of its person's consecutive rows and, if entry is delayed, when."""

    first: Ints
    start: Floats | None

    @classmethod
    def of(cls, outcome: Outcome) -> Entries:
        first = outcome.units.first[outcome.units.of_row]
        return cls(first, outcome.follow_up.start[first] if outcome.has_delayed_entry else None)

    def risk(self, model: Any, X: Any, rows: Ints | None, times: ArrayLike) -> Floats:
        """The risks of these rows of `X`, or with None of all, from entry."""
        chosen = slice(None) if rows is None else rows
        first, start = self.first[chosen], None if self.start is None else self.start[chosen]
        if rows is not None or (first != np.arange(len(first))).any():
            X = _safe_indexing(X, first)
        return np.asarray(predict_cumulative_risk(model, X, times, start=start))


def is_model(reference: Any) -> bool:
    """Whether a reference is a fitted model, and not a function of `X`."""
    return hasattr(reference, "fit") or hasattr(reference, "predict_cumulative_risk")


def select_columns(X: Any, columns: Any, argument: str) -> Any:
    """The table that an option takes from `X`, so that it follows `X` into every fold."""
    if columns is None:
        return None
    if callable(columns):
        return columns(X)
    frame = as_frame(X)
    return frame.iloc[:, column_positions(frame.columns, columns, argument)]


@dataclass(eq=False, repr=False, kw_only=True)
class Scorer(WeightedScorerMixin):
    """What scikit-learn expects of a scorer, and the checks of a model against `y`."""

    description: str
    cause: int | None
    # Unlike scikit-learn's scorers, these ask for weights unless told not to.
    weight_request: bool | str | None = True

    def __call__(
        self, estimator: Any, X: Any, y: Array, sample_weight: ArrayLike | None = None
    ) -> float:
        outcome = read_outcome(y, sample_weight)
        check_aligned(X, y, outcome)
        weighted = fitted_with_sample_weight(estimator)
        if weighted and sample_weight is None and outcome.design is None:
            warn(
                "The model was fitted with `sample_weight`, but the scorer got no weights, so it "
                "scores these rows as a full cohort. Put the weights in the outcome with "
                "`with_weights(y, weights)`; if the rows are a full cohort, use `full_cohort(y)`.",
                NoDesignWarning,
            )
        return self._score(estimator, X, y, outcome, sample_weight)

    def _score(
        self, model: Any, X: Any, y: Array, outcome: Outcome, sample_weight: ArrayLike | None
    ) -> float:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.description

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether, or under which name, metadata routing passes weights to this scorer."""
        self.weight_request = sample_weight
        self.get_metadata_routing()  # refuses a bad value
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """The metadata that this scorer asks for."""
        request = MetadataRequest(owner=self.description)
        request.score.add_request(param="sample_weight", alias=self.weight_request)
        return request


@dataclass(eq=False, repr=False, kw_only=True)
class ConcordanceScorer(Scorer):
    """The C-index of a model's `predict`."""

    tau: float | None
    method: str
    strata: Any

    def _score(
        self, model: Any, X: Any, y: Array, outcome: Outcome, sample_weight: ArrayLike | None
    ) -> float:
        return weighted_concordance_index(
            y,
            predict_score(model, X),
            tau=self.tau,
            method=self.method,
            strata=select_columns(X, self.strata, "strata"),
            cause=predicted_cause(self.cause, model),
            sample_weight=sample_weight,
        )


@dataclass(eq=False, repr=False, kw_only=True)
class HorizonScorer(Scorer):
    """A metric of one model's risks at a horizon, or of two models' risks."""

    metric: Callable[..., Any]
    time: float
    result_field: str | None
    sign: int
    reference: Any
    censoring_covariates: Any
    options: dict[str, Any] = field(default_factory=dict)

    def _score(
        self, model: Any, X: Any, y: Array, outcome: Outcome, sample_weight: ArrayLike | None
    ) -> float:
        shared = {
            "cause": predicted_cause(self.cause, model, self.reference),
            "censoring_covariates": select_columns(
                X, self.censoring_covariates, "censoring_covariates"
            ),
            "sample_weight": sample_weight,
        }
        given = {name: value for name, value in shared.items() if value is not None}
        risks = self._risks(model, X, y, outcome)
        result = self.metric(y, *risks, self.time, **given, **self.options)
        return self.sign * self._number(result)

    def _risks(self, model: Any, X: Any, y: Array, outcome: Outcome) -> list[Any]:
        if not compares_models(self.metric):
            if self.metric is time_dependent_auc and not predicts_risk(model):
                return [predict_score(model, X)]
            return [self._predict(model, X, outcome)]
        if self.reference is None:
            pair, X = unwrap(model, X, until=pair_layer(model))
            if (members := compared_models(pair)) is None:
                raise TypeError(
                    f"{self!r} compares two models, but got one {type(pair).__name__}. Score a "
                    "fitted `ModelPair(base, extended)`, or give the scorer a `reference`."
                )
            return [self._predict(member, X, outcome) for member in members]
        if is_model(self.reference):
            base = self._predict(self.reference, X, outcome)
        else:
            base = read_risk(self.reference(X), y, outcome, "reference(X)", probability=True)
        return [base, self._predict(model, X, outcome)]

    def _predict(self, model: Any, X: Any, outcome: Outcome) -> Any:
        return Entries.of(outcome).risk(model, X, None, self.time)

    def _number(self, result: Any) -> float:
        value = result
        if self.result_field is not None:
            value = getattr(result, self.result_field, None)
        if hasattr(value, "shape") and np.size(value) == 1:
            value = np.ravel(value)[0]
        if np.ndim(value) == 0 and hasattr(value, "__float__"):
            return float(value)
        names = getattr(result, "_fields", getattr(result, "columns", None))
        names = getattr(result, "__dict__", ()) if names is None else names
        fields = [name for name in names if not str(name).startswith("_")]
        raise ValueError(
            f"{self!r} needs one number, but the metric returned a {type(result).__name__}"
            + (f" with the fields {fields}" if fields else "")
            + ". Set `field` to one that holds a single number, or leave it out for a float."
        )


def compares_models(metric: Callable[..., Any]) -> bool:
    """Whether the metric takes the risks of two models."""
    return "risk_extended" in signature(metric).parameters


@dataclass(eq=False, repr=False, kw_only=True)
class LikelihoodScorer(Scorer):
    """The weighted partial log-likelihood per event."""

    strata: Any

    def _score(
        self, model: Any, X: Any, y: Array, outcome: Outcome, sample_weight: ArrayLike | None
    ) -> float:
        rows, weight = outcome.follow_up, outcome.weight
        cause = choose_cause(outcome, predicted_cause(self.cause, model))
        event_weight = weight * (rows.cause == cause)
        if not event_weight.any():
            raise ValueError("`y` has no events with a positive weight. Check the weights.")
        if (predictor := log_hazard(model, X)) is None:
            raise TypeError(
                "`make_log_likelihood_scorer` needs a proportional hazards model, and this "
                f"{type(innermost(model)).__name__} is not one. Tune it with `make_brier_scorer`, "
                "which also depends on the size of the risks."
            )
        stratum = np.zeros(len(weight), dtype=np.intp)
        if (keys := select_columns(X, self.strata, "strata")) is not None:
            keys = as_frame(keys if np.ndim(keys) == 2 else np.asarray(keys)[:, None])
            stratum = read_strata(keys, range(keys.shape[1]), "strata")[0]
        likelihood, _ = PartialLikelihood.of_cox(
            stratum, rows.entry, rows.time, event_weight, weight
        )
        return likelihood.at(predictor[:, None], np.ones(1)).value / float(event_weight.sum())
