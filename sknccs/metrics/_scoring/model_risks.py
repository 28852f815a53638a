"""What scoring a fitted model needs from it: its risks from entry, and the cause it predicts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import _safe_indexing

from sknccs._predict import layers, predict_cumulative_risk, unwrap
from sknccs._tables import as_frame, column_positions
from sknccs._typing import Floats, Ints
from sknccs.outcome._api import Outcome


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


def predicted_cause(cause: int | None, *models: Any) -> int | None:
    """The cause asked for, or else the one that the models predict."""
    for part in (part for model in models for part in final_models(model)):
        predicted = getattr(part, "cause", None)
        if cause is not None and predicted is not None and predicted != cause:
            raise ValueError(
                f"This {type(part).__name__} predicts cause {predicted}, but is being scored "
                f"for cause {cause}. Give the same `cause` to every model and to what scores them."
            )
        cause = predicted if cause is None else cause
    return cause


def cause_specific(fitted: Any, X: Any) -> tuple[Any, Any]:
    """The innermost estimator and its input; under competing risks, the model of the cause."""
    model, X = unwrap(fitted, X)
    if hasattr(model, "estimators_") and hasattr(model, "cause"):
        return unwrap(model.estimators_[model.cause], X)
    return model, X


def is_model(reference: Any) -> bool:
    """Whether a reference is a fitted model, and not a function of `X`."""
    return hasattr(reference, "fit") or hasattr(reference, "predict_cumulative_risk")


def is_pair(model: Any) -> bool:
    return hasattr(model, "base_") and hasattr(model, "extended_")


def final_models(model: Any) -> Iterator[Any]:
    """The innermost estimator and, if that is a pair, those of its members."""
    *_, final = layers(model)
    yield final
    if is_pair(final):
        yield from final_models(final.base_)
        yield from final_models(final.extended_)


def select_columns(X: Any, columns: Any, argument: str) -> Any:
    """The table that an option takes from `X`, so that it follows `X` into every fold."""
    if columns is None:
        return None
    if callable(columns):
        return columns(X)
    frame = as_frame(X)
    return frame.iloc[:, column_positions(frame.columns, columns, argument)]
