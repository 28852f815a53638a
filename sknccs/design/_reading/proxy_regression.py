"""Predicting the expensive covariates for everyone in the cohort."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from sknccs._numerics.indexing import by_row
from sknccs._numerics.raking import independent_basis
from sknccs._tables import Covariates, examples
from sknccs._typing import Bools, Floats, Ints
from sknccs._warnings import warn
from sknccs.exceptions import DesignWarning

_MAX_LEVELS = 10  # a numeric column with no more distinct values may be a code for groups
_MIN_EXPLAINED = 0.1
_HINT = "Mark values that were not measured with NaN."


class Imputer:
    """Weighted regressions of the columns that have NaN on those that have none.

    The sampled people get predictions too, so that the result is one function of what is known
    for everyone. Values of people outside the sample are never read.

    Parameters
    ----------
    table : DataFrame
        The cohort.
    weight : array
        The weight of each row, 0 outside the sample.
    """

    def __init__(self, table: pd.DataFrame, weight: Floats) -> None:
        self._table, self._weight = table, weight
        self._known = table.notna().to_numpy()
        self.is_expensive: Bools = ~self._known.all(axis=0)
        if self.is_expensive.all():
            raise ValueError(
                "Every column of `X` has NaN, but calibration needs some that are known for the "
                "whole cohort. Add such columns, or fill the gaps in those that have only a few."
            )
        outside = self._known[weight == 0]
        if (nearly := self.is_expensive & (2 * outside.sum(axis=0) > len(outside))).any():
            warn(
                f"The columns {examples(table.columns[nearly])} are known for most of the cohort, "
                "but have some NaN, so they count as measured in the sample only. Fill their gaps "
                "first to calibrate on them.",
                DesignWarning,
            )

    @cached_property
    def _predictors(self) -> Floats:
        matrix = Covariates.learn(self._table.loc[:, ~self.is_expensive], missing_hint=_HINT)[1]
        return np.column_stack([np.ones(len(matrix)), matrix - matrix.mean(axis=0)])

    def _regress(self, measured: Bools, values: Floats) -> tuple[Floats, bool]:
        """Linear predictions for everyone, and whether they explain much of any column."""
        x, weight = self._predictors[measured], self._weight[measured]
        basis, share = independent_basis(x, weight), weight / weight.sum()
        predicted = self._predictors @ (basis @ (basis.T @ (x.T @ by_row(share, values))))
        explained = share @ (predicted[measured] - share @ values) ** 2
        total = share @ (values - share @ values) ** 2
        return predicted, bool((explained > _MIN_EXPLAINED * total + 1e-12).any())

    def _chances(self, measured: Bools, codes: Ints) -> Floats:
        """Everyone's chance of each level, by multinomial regression."""
        weight = self._weight[measured]
        x = self._predictors @ independent_basis(self._predictors[measured], weight)
        model = LogisticRegression(max_iter=1000).fit(x[measured], codes, weight / weight.mean())
        return model.predict_proba(x)

    def _measurements(self, position: int) -> tuple[Bools, pd.Series]:
        measured = self._known[:, position] & (self._weight > 0)
        return measured, self._table.iloc[:, position][measured]

    def expected(self, position: int) -> Floats:
        """A column's expected value or, for categories, the chance of each but the first."""
        measured, column = self._measurements(position)
        if not len(column):
            return np.zeros((len(measured), 1))
        values = Covariates.learn(column.to_frame(), missing_hint=_HINT)[1]
        predicted, is_predictable = self._regress(measured, values)
        # Weak predictions stay linear. They then span no more than the predictors do, so many
        # such columns cannot add many raking totals.
        if is_predictable and np.isin(values, (0, 1)).all():
            codes = values @ np.arange(1, values.shape[1] + 1)
            return self._chances(measured, codes.astype(np.intp))[:, 1:]
        return predicted

    def likely(self, position: int) -> np.ndarray | pd.api.extensions.ExtensionArray:
        """Predictions in the column's own terms: the likeliest level, or else the mean."""
        measured, column = self._measurements(position)
        codes, levels = pd.factorize(column)
        is_text = not pd.api.types.is_numeric_dtype(column) and len(levels) <= len(column) / 5
        if not len(column) or (len(levels) > _MAX_LEVELS and not is_text):
            return self.expected(position)[:, 0]
        if self._regress(measured, np.eye(len(levels))[codes])[1]:
            return levels.array.take(self._chances(measured, codes).argmax(axis=1))
        return levels.array.take(np.full(len(measured), np.bincount(codes).argmax()))
