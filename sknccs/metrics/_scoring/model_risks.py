"""What scoring a fitted model needs from it: its risks from entry, and the cause it predicts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import _safe_indexing

from sknccs._predict import predict_cumulative_risk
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
