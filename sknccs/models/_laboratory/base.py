"""What the transformers of assayed columns share: reading the table, and writing it back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from sknccs._compat import RedactedReprMixin
from sknccs._tables import (
    as_column,
    as_frame,
    as_text,
    column_positions,
    examples,
    missing_cells,
    read_assay,
    read_assays,
    warn_if_table_has_codes,
)
from sknccs._typing import Array, Floats, Ints
from sknccs.outcome._api import (
    Outcome,
    check_aligned,
    read_outcome,
    training_outcome,
    warn_if_no_design,
)

_ROWS_PER_LEVEL = 5  # a text column with fewer rows for each value is taken for labels


class AssayTransformer(TransformerMixin, RedactedReprMixin):
    """Base class of the transformers that change the assayed `columns` of a table.

    A subclass's `fit` calls `_read_training` and sets `_dropped`, the positions of the columns
    that it consumes. Its `transform` calls `_read_new` and ends with `_written`.
    """

    columns: Any
    covariates: Any
    _dropped: Sequence[int]
    _fewest_columns = 1

    def _read_training(self, X: Any, y: Any) -> tuple[pd.DataFrame, Outcome | None]:
        """The table, and the outcome of its rows if there is one. It sets `_markers`."""
        frame = as_frame(X)
        if 0 in frame.shape:
            unit = "sample(s)" if frame.shape[1] else "feature(s)"
            raise ValueError(
                f"`X` has 0 {unit} (shape={frame.shape}) while a minimum of 1 is required."
            )
        if any(dtype.kind == "c" for dtype in set(frame.dtypes)):
            raise ValueError("Complex data not supported: `X` holds complex numbers.")
        if frame.shape[1] < self._fewest_columns:
            raise ValueError("`X` has 1 feature(s), but needs the batches and a marker.")
        validate_data(self, frame, skip_check_array=True)
        self._markers = np.array(column_positions(frame.columns, self.columns, "columns"), np.intp)
        if not len(self._markers):
            raise ValueError("`columns` is empty. Give the names of the assayed columns.")
        self._labels = frame.columns[self._markers]
        # Once it has been changed, a code such as -9 can no longer be recognised.
        warn_if_table_has_codes(frame.iloc[:, self._markers])
        if y is None and (y := training_outcome(X, y)) is None:
            return frame, None
        y = training_outcome(X, y)
        outcome = read_outcome(y, need_weights=False)
        check_aligned(X if hasattr(X, "shape") else frame, y, outcome)
        warn_if_no_design(outcome, type(self).__name__)
        return frame, outcome

    def _read_new(self, X: Any) -> pd.DataFrame:
        check_is_fitted(self)
        frame, names = as_frame(X), getattr(self, "feature_names_in_", None)
        if names is not None:
            # New people may come without the plate or the limits, which then count as blank.
            absent = set(names).difference(frame.columns)
            if absent and absent <= set(names[list(self._dropped)]):
                frame = frame.reindex(columns=names)
        validate_data(self, frame, skip_check_array=True, reset=False)
        return frame

    def _results(self, frame: pd.DataFrame) -> tuple[Floats, Array]:
        """`read_assays` of the assayed columns."""
        values, side = read_assays(frame.iloc[:, self._markers], "`X`")
        if (infinite := np.isinf(values).any(axis=1)).any():
            raise ValueError(
                f"`X` has infinite values (inf) in {examples(self._labels[infinite])}. If they are "
                "logarithms of 0, give the results themselves, with `log=True`."
            )
        return values, side

    def _learn_predictors(self, frame: pd.DataFrame) -> Predictors:
        """The columns in `covariates` or, by default, all that are not otherwise used."""
        used = [*self._markers, *self._dropped]
        if len(set(used)) < len(used):
            raise ValueError(
                "`columns` must list the assayed columns only, but includes "
                f"{examples(frame.columns[np.intersect1d(self._markers, self._dropped)])}."
            )
        positions = range(frame.shape[1])
        if self.covariates is not None:
            positions = column_positions(frame.columns, self.covariates, "covariates")  # type: ignore[assignment]
        predictors = Predictors.learn(frame, np.setdiff1d(positions, used).astype(np.intp))
        if predictors.width > max(20, len(frame) / 2):
            raise ValueError(
                f"The other columns of `X` make {predictors.width:,} terms, too many to adjust for "
                f"with {len(frame):,} rows. List every assayed column in `columns`, or name a few "
                "others in `covariates`."
            )
        return predictors

    def _written(self, X: Any, frame: pd.DataFrame, values: Floats) -> Any:
        """The table with the markers' new values, without the `_dropped` columns."""
        others = np.setdiff1d(np.arange(frame.shape[1]), [*self._markers, *self._dropped])
        markers = pd.DataFrame(values.T, frame.index, frame.columns[self._markers], copy=False)
        table = pd.concat([frame.iloc[:, others], markers], axis=1)
        table = table.iloc[:, np.argsort(np.r_[others, self._markers])]
        return table if hasattr(X, "columns") or isinstance(X, pd.Series) else table.to_numpy()

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the output's columns.

        Parameters
        ----------
        input_features : array-like of str, optional

        Returns
        -------
        ndarray of str
        """
        names = OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        return np.delete(names, list(self._dropped))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags


@dataclass(frozen=True, eq=False)
class Predictors:
    """Encodes the columns that help to predict a marker.

    Unlike a model's covariates they may have gaps, and new levels later: these count as the
    average. Dates and columns of labels are passed over.

    Attributes
    ----------
    numbers : dict
        The mean and the SD of each numeric column, by its position.
    levels : dict
        The values of each other column, as text. Each gets an indicator.
    """

    numbers: dict[int, tuple[float, float]]
    levels: dict[int, pd.Index]

    @classmethod
    def learn(cls, frame: pd.DataFrame, positions: Ints) -> Predictors:
        numbers, levels = {}, {}
        for j in positions.tolist():
            column, _ = as_column(frame.iloc[:, j], "`X`")
            if column.dtype.kind in "mM":
                continue
            try:
                values, side = read_assay(column, "`X`")
                is_number = not side.any() and not isinstance(column.dtype, pd.CategoricalDtype)
            except ValueError:
                is_number = False
            if not is_number:
                found = pd.Index(_texts(column[~missing_cells(column)]).unique())
                if 1 < len(found) <= max(2, len(frame) / _ROWS_PER_LEVEL):
                    levels[j] = found.sort_values()
            elif len(known := values[np.isfinite(values)]) and np.ptp(known) > 0:
                numbers[j] = known.mean(), known.std()
        return cls(numbers, levels)

    @property
    def width(self) -> int:
        return len(self.numbers) + sum(map(len, self.levels.values()))

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """A column of ones, the standardised numbers, and the indicators less their mean."""
        columns = [np.ones((len(frame), 1))]
        for j, (mean, sd) in self.numbers.items():
            values, _ = read_assay(frame.iloc[:, j], "`X`")
            columns.append(np.where(np.isfinite(values), (values - mean) / sd, 0)[:, None])
        for j, levels in self.levels.items():
            code = levels.get_indexer(_texts(frame.iloc[:, j]))[:, None]
            columns.append((code >= 0) * ((code == np.arange(len(levels))) - 1 / len(levels)))
        return np.hstack(columns)


def _texts(column: pd.Series) -> pd.Index:
    codes, values = pd.factorize(column, use_na_sentinel=False)
    return pd.Index([as_text(value).casefold() for value in values], dtype=object)[codes]
