"""Tables with missing values, and the base class of the models that are fitted to them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sknccs._tables import MissingCovariatesError, as_column, as_frame, examples, missing_cells
from sknccs._typing import Bools, Floats, Ints
from sknccs.models._hazards.model import ProportionalHazardsModel
from sknccs.models._terms.levels import Levels

_MIN_OBSERVED = 5
_PREDICTION_HINT = (
    "This model allows missing values in `fit` only, and predicts for rows that have every "
    "covariate. To score, cross-validate or compare models, use `IPWCoxRegressor` on the sample, "
    "after `design.drop_unmeasured(subjects)` if some of it has gaps. Scoring just the complete "
    "rows would be biased."
)


@dataclass(frozen=True, eq=False)
class Gaps:
    """A table, and which cells of its incomplete columns are missing.

    Attributes
    ----------
    frame : DataFrame
    missing : dict
        A mask of rows for the position of each incomplete column.
    """

    frame: pd.DataFrame
    missing: dict[int, Bools]

    @classmethod
    def find(cls, frame: pd.DataFrame, positions: Ints | None = None) -> Gaps:
        """The gaps in the columns at these positions, or in all."""
        masks = {
            j: _missing(frame, j)
            for j in (range(frame.shape[1]) if positions is None else positions.tolist())
        }
        gaps = cls(frame, {j: mask for j, mask in masks.items() if mask.any()})
        if empty := [j for j, mask in gaps.missing.items() if mask.all()]:
            raise ValueError(
                f"`X` has no value at all in {gaps.names(empty)}. Check how the measurements were "
                "joined to the table, or drop the column."
            )
        return gaps

    def names(self, positions: Sequence[int]) -> str:
        return examples(self.frame.columns[list(positions)], 10)

    def require_complete(self, positions: Sequence[int], argument: str, way_out: str) -> None:
        if incomplete := [j for j in positions if j in self.missing]:
            raise ValueError(
                f"The columns in {argument} must be known for everyone, but "
                f"{self.names(incomplete)} has missing values. {way_out}"
            )

    def require_observed(self, positions: Sequence[int], event: Bools) -> None:
        """Refuse incomplete columns that too few of the cases, or of the others, have all of.

        Their hazard ratios would then come from the starting values alone.
        """
        observed = ~np.any([self.missing[j] for j in positions], axis=0)
        for group, noun in ((event, "with"), (~event, "without")):
            n = np.count_nonzero(observed & group)
            if n < _MIN_OBSERVED and n < np.count_nonzero(group):
                raise ValueError(
                    f"Only {n} rows {noun} the event have {self.names(positions)}, and at least "
                    f"{_MIN_OBSERVED} are needed to estimate an effect. Check how the measurements "
                    "were joined to `X`, or drop a column."
                )

    def filled(self, donor: dict[int, Ints] | None = None) -> pd.DataFrame:
        """A copy in which each row of an incomplete column has the value of the row `donor` gives.

        By default a missing cell gets the column's median, or its first value if it is no number.
        """
        frame = self.frame.copy(deep=False)
        for j, mask in self.missing.items():
            rows = donor[j] if donor else np.where(mask, self._typical(j), np.arange(len(mask)))
            frame.isetitem(j, frame.iloc[:, j].array.take(rows))
        return frame

    def _typical(self, position: int) -> int:
        observed = np.flatnonzero(~self.missing[position])
        values = self.frame.iloc[observed, position]
        if values.dtype.kind not in "iuf":
            return int(observed[0])
        return int(observed[values.array.argsort()[len(observed) // 2]])


def _missing(frame: pd.DataFrame, position: int) -> Bools:
    column = as_column(frame.iloc[:, position], f"`X` column {frame.columns[position]!r}")[0]
    try:
        return missing_cells(column)
    except TypeError:  # cells that are neither numbers nor text; encoding them gives the error
        return column.isna().to_numpy()


@contextmanager
def prediction_hint() -> Iterator[None]:
    """Replace the advice in the error for NaN, which would tell the user to impute."""
    try:
        yield
    except MissingCovariatesError as error:
        raise MissingCovariatesError(error.finding, _PREDICTION_HINT, error.columns) from None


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
