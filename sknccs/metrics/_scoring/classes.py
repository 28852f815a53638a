"""Scorers: objects that get risks from a fitted model and hand them to a metric."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from inspect import signature
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import MetadataRequest

from sknccs._compat import WeightedScorerMixin
from sknccs._predict import predict_score, predicts_risk
from sknccs._protocol import (
    compared_models,
    fitted_with_sample_weight,
    pair_layer,
    predicted_cause,
    unwrap,
)
from sknccs._typing import Array
from sknccs._warnings import warn
from sknccs.exceptions import NoDesignWarning
from sknccs.metrics._auc import time_dependent_auc
from sknccs.metrics._concordance import weighted_concordance_index
from sknccs.metrics._inputs import read_risk
from sknccs.metrics._scoring.model_risks import Entries, is_model, select_columns
from sknccs.outcome._api import Outcome, check_aligned, read_outcome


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
