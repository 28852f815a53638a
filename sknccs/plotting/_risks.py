"""What the displays read from a fitted model: its risks at a horizon, its name, its parts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sknccs._predict import layers
from sknccs._typing import Array
from sknccs.metrics._api import HorizonScorer, predicted_cause, select_columns
from sknccs.outcome._api import Outcome, read_horizon, read_outcome


class _RiskCollector(HorizonScorer):
    """A scorer that returns the risks and options for its metric, in place of the score."""

    def _score(
        self, model: Any, X: Any, y: Array, outcome: Outcome, sample_weight: ArrayLike | None
    ) -> Any:
        options = {
            "cause": predicted_cause(self.cause, model, self.reference),
            "censoring_covariates": select_columns(
                X, self.censoring_covariates, "censoring_covariates"
            ),
            "sample_weight": sample_weight,
        }
        return self._risks(model, X, y, outcome), options


def risks_for(
    metric: Callable[..., Any],
    estimator: Any,
    X: Any,
    y: Array,
    time: float,
    cause: int | None,
    censoring_covariates: Any,
    sample_weight: ArrayLike | None,
    reference: Any = None,
) -> Any:
    """The list of risks that `metric` takes after `y`, and its shared keyword arguments."""
    collector = _RiskCollector(
        description="This plot",
        cause=cause,
        metric=metric,
        time=read_horizon(time),
        result_field=None,
        sign=1,
        reference=reference,
        censoring_covariates=censoring_covariates,
    )
    return collector(estimator, X, y, sample_weight)


def name_of(estimator: Any, name: str | None) -> str:
    """The user's name for a model, or else the class of its innermost estimator."""
    *_, final = layers(estimator)
    return type(final).__name__ if name is None else name


def unit_of(y: Array) -> str | None:
    """The unit of time of an outcome, if it has one."""
    return read_outcome(y).follow_up.unit


def inner_model(model: Any, cause: int | None) -> tuple[Any, int | None] | None:
    """The part of a `ModelPair` or `CompetingRisks` to draw, and the `cause` still to choose in it.

    None for any other model.
    """
    check_is_fitted(model)
    if hasattr(model, "extended_"):
        return model.extended_, cause
    if hasattr(model, "cause") and hasattr(model, "estimators_"):
        cause = model.cause if cause is None else cause
        if cause not in model.estimators_:
            raise ValueError(f"`cause` is {cause!r}; the model has {list(model.estimators_)}.")
        return model.estimators_[cause], None
    if cause is not None:
        raise ValueError(
            f"`cause` is for a model of competing risks, and this {type(model).__name__} has one "
            "cause. Leave it out."
        )
    return None
