"""Base class of the models that are fitted to a table with missing values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sknccs._tables import MissingCovariatesError, as_frame
from sknccs._typing import Floats, Ints
from sknccs.models._covariate_model.gaps import Gaps, set_cells
from sknccs.models._hazards.model import ProportionalHazardsModel
from sknccs.models._terms.levels import Levels


class IncompleteDataModel(ProportionalHazardsModel):
    """A model whose `X` may have gaps, and columns that serve only to predict what is missing.

    A subclass sets `_kept`, the positions in `X` of the columns that `_covariates` reads, and calls
    `_note_gaps`. Its `_gaps_hint` is the advice for new rows with gaps that it cannot use.
    """

    _kept: Ints
    _gaps_hint: str

    def _note_gaps(self, gaps: Gaps, matrix: Floats) -> None:
        """Keep what predictions need of the training table, whose filled `matrix` is given.

        `summary` then counts at each level only the people whose value is known.
        """
        self._note_columns(gaps.frame)
        self._labels, self._blank_groups = gaps.frame.columns, gaps.groups
        matrix, uses = matrix.copy(), self._covariates.uses
        for j, rows in (*gaps.missing.items(), *gaps.inapplicable.items()):
            matrix[np.ix_(rows, uses[:, self._kept == j].any(axis=1))] = np.nan
        self._levels = Levels(self._covariates.terms, matrix)

    @contextmanager
    def _hinting(self) -> Iterator[None]:
        """Replace the advice in the error for NaN, which would tell the user to impute."""
        try:
            yield
        except MissingCovariatesError as error:
            raise MissingCovariatesError(error.finding, self._gaps_hint, error.columns) from None

    def _locate(self, frame: pd.DataFrame, positions: Sequence[int] | Ints) -> Ints | None:
        """Where a new table has these columns of the training `X`; None if it lacks any."""
        labels, columns = self._labels[list(positions)], frame.columns
        are_named = "integer" not in (self._labels.inferred_type, columns.inferred_type)
        if are_named or set(columns) == set(self._labels):
            is_found = columns.is_unique and labels.isin(columns).all()
            return columns.get_indexer(labels) if is_found else None
        if len(columns) == self.n_features_in_:
            return np.asarray(positions)
        if len(columns) == len(self._kept) and np.isin(positions, self._kept).all():
            return np.searchsorted(self._kept, positions)
        return None

    def _with_groups_filled(self, X: Any) -> Any:
        """`X` with the training value in each cell of a `BlankGroup`, whatever the cell held."""
        for group in self._blank_groups:
            frame = as_frame(X).copy(deep=False)
            if (found := self._locate(frame, [group.position, group.by])) is not None:
                set_cells(frame, found[0], group.members(frame, found[1]), group.value)
                X = frame
        return X

    def _covariates_of(self, X: Any) -> Any:
        """`X` without the other columns, unless the covariates can be found by their names."""
        check_is_fitted(self)
        X = self._with_groups_filled(X)
        if len(self._kept) == self.n_features_in_:
            return X
        frame = as_frame(X)
        by_name = hasattr(self, "feature_names_in_") and frame.columns.inferred_type == "string"
        if by_name or frame.shape[1] != self.n_features_in_:
            return X
        return frame.iloc[:, self._kept]

    def _matrix(self, X: Any) -> Floats:
        with self._hinting():
            return super()._matrix(self._covariates_of(X))

    def _strata_of(self, matrix: Floats, X: Any) -> Ints:
        return super()._strata_of(matrix, self._covariates_of(X))

    @property
    def feature_importances_(self) -> Floats:
        """For each column of `X`, the largest absolute coefficient that is made from it.

        A column that defines strata, or only predicts missing values, ranks above all others.
        """
        own = super().feature_importances_
        importances = np.full(self.n_features_in_, 2 * own.max() + 1)
        importances[self._kept] = own
        return importances

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
