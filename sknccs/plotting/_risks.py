"""What the displays read from a fitted model: its risks at a horizon, and its name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from sknccs._protocol import innermost, predicted_cause
from sknccs._typing import Array
from sknccs.metrics._api import HorizonScorer, select_columns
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
    return type(innermost(estimator)).__name__ if name is None else name


def unit_of(y: Array) -> str | None:
    """The unit of time of an outcome, if it has one."""
    return read_outcome(y).follow_up.unit
