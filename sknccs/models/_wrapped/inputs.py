"""What another library's learner is given: its table of covariates, and its folds."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from sknccs._numerics.folds import Groups
from sknccs._tables import Covariates, as_frame, as_text
from sknccs._typing import Bools, Floats, Ints
from sknccs.models._base import MISSING_HINT
from sknccs.outcome._api import Outcome


def takes_nan(learner: Any) -> bool:
    return hasattr(learner, "__sklearn_tags__") and get_tags(learner).input_tags.allow_nan


def takes_categories(learner: Any) -> bool:
    """Whether a learner reads pandas' categorical columns.

    Few set scikit-learn's tag for it. Histogram boosting, XGBoost and LightGBM each have a
    parameter instead.
    """
    return bool(
        (hasattr(learner, "__sklearn_tags__") and get_tags(learner).input_tags.categorical)
        or getattr(learner, "categorical_features", None) is not None
        or getattr(learner, "enable_categorical", False)
        or has_fit_parameter(learner, "categorical_feature")
    )


@dataclass(frozen=True, eq=False)
class LearnerInputs:
    """Reads `X` as the regressions do, but keeps NaN and categories for a learner that takes them.

    Attributes
    ----------
    covariates : Covariates
    placeholders : list or None
        For each column, a typical value that stands in for NaN while `covariates` checks the table.
        None if NaN is refused.
    keeps_categories : bool
    """

    covariates: Covariates
    placeholders: list[Any] | None
    keeps_categories: bool

    @classmethod
    def learn(cls, X: Any, learner: Any, owner: str) -> tuple[LearnerInputs, Floats]:
        """The reader for tables like `X`, and the `matrix` of `X`."""
        frame, placeholders, gaps = as_frame(X), None, None
        if takes_nan(learner):
            placeholders = [_typical(column) for _, column in frame.items()]
            frame, gaps = _filled(frame, placeholders)
        covariates, matrix = Covariates.learn(frame, missing_hint=MISSING_HINT, owner=owner)
        inputs = cls(covariates, placeholders, takes_categories(learner))
        return inputs, inputs._with_gaps(matrix, gaps)

    @property
    def names(self) -> list[str]:
        """Those of the columns of `table`."""
        covariates = self.covariates
        return list(map(str, covariates.labels)) if self.keeps_categories else covariates.names

    def matrix(self, X: Any) -> Floats:
        """`X` as numbers and indicators. A missing category is NaN in all of its indicators."""
        gaps, labels = None, self.covariates.labels
        if self.placeholders is not None and (frame := as_frame(X)).isna().any(axis=None):
            if set(labels) <= set(frame.columns):
                frame = frame[labels]
            # With any other number of columns, `transform` says which are wrong.
            if frame.shape[1] == len(labels):
                X, gaps = _filled(frame, self.placeholders)
        return self._with_gaps(self.covariates.transform(X), gaps)

    def table(self, matrix: Floats) -> Any:
        """What the learner is given: the matrix, or a DataFrame with categorical columns."""
        if not self.keeps_categories:
            return matrix
        covariates, columns = self.covariates, {}
        blocks = np.split(matrix, np.flatnonzero(np.diff(covariates.source)) + 1, axis=1)
        for label, encoding, block in zip(
            covariates.labels, covariates.encodings, blocks, strict=True
        ):
            columns[label] = block[:, 0]
            if encoding.levels is not None:
                codes = np.nan_to_num(block @ np.arange(1, block.shape[1] + 1), nan=-1).astype(int)
                columns[label] = pd.Categorical.from_codes(
                    codes, list(map(as_text, encoding.levels))
                )
        return pd.DataFrame(columns)

    def _with_gaps(self, matrix: Floats, gaps: Bools | None) -> Floats:
        return matrix if gaps is None else np.where(gaps[:, self.covariates.source], np.nan, matrix)


def _typical(column: pd.Series) -> Any:
    """The median of a column of numbers, or else its first value; NaN if it is empty."""
    seen = column.dropna()
    if not len(seen):
        return np.nan
    return np.sort(seen.to_numpy())[len(seen) // 2] if seen.dtype.kind in "iuf" else seen.iloc[0]


def _filled(frame: pd.DataFrame, values: list[Any]) -> tuple[pd.DataFrame, Bools | None]:
    """A copy with each column's NaN replaced by its value, and where they were, if anywhere."""
    gaps = frame.isna().to_numpy(dtype=bool)
    if not gaps.any():
        return frame, None
    columns = {}
    for (label, column), missing, value in zip(frame.items(), gaps.T, values, strict=True):
        if missing.any():
            is_category = isinstance(column.dtype, pd.CategoricalDtype)
            if not (is_category and value in column.cat.categories):
                column = column.astype(object)
            cells = column.array.copy()
            cells[missing] = value
            column = pd.Series(cells).infer_objects()
        columns[label] = column.array
    return pd.DataFrame(columns), gaps


def check_cv(cv: Any) -> None:
    if cv is not None and (not isinstance(cv, Integral) or int(cv) < 2):
        raise ValueError(f"`cv` must be a number of folds from 2 up, or None, not {cv!r}.")


def deal_folds(outcome: Outcome, rows: Ints, event: Bools, time: Floats, n_folds: int) -> Ints:
    """The fold of each of `rows`, whose outcomes are given, with the events shared out evenly.

    A person's rows stay together, and so do a bootstrap's copies of them.
    """
    people = Groups.of(np.unique(outcome.subject[rows], return_inverse=True)[1], event, time)
    if (n := np.count_nonzero(people.cause)) < n_folds:
        raise ValueError(
            f"`y` has {n} people with an event in {len(rows):,} sample(s), too few for "
            f"`cv={n_folds}`. Use a smaller `cv`."
        )
    return people.deal(n_folds)
