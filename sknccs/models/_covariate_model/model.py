"""Base class of the models that are fitted to a table with missing values."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sknccs._tables import as_frame
from sknccs._typing import Floats, Ints
from sknccs.models._base import MISSING_HINT
from sknccs.models._covariate_model.gaps import Gaps
from sknccs.models._hazards.model import ProportionalHazardsModel
from sknccs.models._terms.levels import Levels

_PREDICTION_HINT = (
    "This model allows missing values in `fit` only, and predicts for rows that have every "
    "covariate. To score, cross-validate or compare models, use `IPWCoxRegressor` on the sample, "
    "after `design.drop_unmeasured(subjects)` if some of it has gaps. Scoring just the complete "
    "rows would be biased."
)


@contextmanager
def prediction_hint() -> Iterator[None]:
    """Replace the advice in the error for NaN, which would tell the user to impute."""
    try:
        yield
    except ValueError as error:
        if MISSING_HINT not in str(error):
            raise
        raise ValueError(str(error).replace(MISSING_HINT, _PREDICTION_HINT)) from None


class IncompleteDataModel(ProportionalHazardsModel):
    """A model whose `X` may have gaps, and columns that serve only to predict what is missing.

    A subclass sets `_kept`, the positions in `X` of the columns that `_covariates` reads.
    """

    _kept: Ints

    def _count_observed(self, matrix: Floats, gaps: Gaps) -> None:
        """Make `summary` count, at each level, only the people whose value is known."""
        matrix, uses = matrix.copy(), self._covariates.uses
        for place, j in enumerate(self._kept.tolist()):
            if j in gaps.missing:
                matrix[np.ix_(gaps.missing[j], uses[:, place])] = np.nan
        self._levels = Levels(self._covariates.terms, matrix)

    def _covariates_of(self, X: Any) -> Any:
        """`X` without the other columns, unless the covariates can be found by their names."""
        check_is_fitted(self)
        if len(self._kept) == self.n_features_in_:
            return X
        frame = as_frame(X)
        by_name = hasattr(self, "feature_names_in_") and frame.columns.inferred_type == "string"
        if by_name or frame.shape[1] != self.n_features_in_:
            return X
        return frame.iloc[:, self._kept]

    def _matrix(self, X: Any) -> Floats:
        with prediction_hint():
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
