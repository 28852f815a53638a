"""Reading `alpha`, `l1_ratio` and `unpenalized`."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sknccs._tables import column_positions, examples, read_numbers
from sknccs._typing import Floats
from sknccs.models._terms.covariates import ModelCovariates


class Penalty(NamedTuple):
    """``sum(lasso * |b|) + sum(ridge * b**2) / 2``, over the columns of the encoded matrix."""

    lasso: Floats
    ridge: Floats

    @classmethod
    def read(
        cls, alpha: Any, l1_ratio: float, unpenalized: Any, covariates: ModelCovariates
    ) -> Penalty:
        """Check an estimator's parameters against the columns that it was given."""
        if not isinstance(l1_ratio, Real) or not 0 <= l1_ratio <= 1:
            raise ValueError(
                f"`l1_ratio` must be a number from 0 (ridge) to 1 (lasso), not {l1_ratio!r}."
            )
        strength = _per_column(alpha, covariates)
        if strength.min() < 0:
            raise ValueError(f"`alpha` must be 0 or more, but has {strength.min():g}.")
        if unpenalized is not None:
            is_penalised = np.ones(covariates.n_features)
            is_penalised[
                column_positions(pd.Index(covariates.labels), unpenalized, "unpenalized")
            ] = 0
            strength = strength * covariates.largest_of_sources(is_penalised)
        return cls(strength * l1_ratio, strength * (1 - l1_ratio))


def is_by_name(alpha: Any) -> bool:
    """Whether `alpha` gives its strengths by the names of columns."""
    return isinstance(alpha, Mapping) or (
        isinstance(alpha, pd.Series) and not isinstance(alpha.index, pd.RangeIndex)
    )


def _per_column(alpha: Any, covariates: ModelCovariates) -> Floats:
    if is_by_name(alpha):
        return _by_name(dict(alpha), covariates)
    if isinstance(alpha, str | bool) or alpha is None:
        raise ValueError(f"`alpha` must be a number, or one for each column, not {alpha!r}.")
    if np.ndim(alpha) == 0:
        return np.repeat(read_numbers(np.atleast_1d(alpha), "`alpha`"), len(covariates.names))
    values = read_numbers(alpha, "`alpha`")
    if len(values) != covariates.n_features:
        raise ValueError(
            f"`alpha` has {len(values):,} values but `X` has {covariates.n_features:,} columns. "
            "Give one number, one for each column, or a dict by column name."
        )
    return covariates.largest_of_sources(values)


def _by_name(alpha: dict[Any, Any], covariates: ModelCovariates) -> Floats:
    """What is not named goes unpenalised. A level overrides its term, and a term its columns."""
    columns = pd.Index(covariates.feature_names or range(covariates.n_features))
    given = pd.Series(read_numbers(list(alpha.values()), "`alpha`"), index=list(alpha))
    terms = {term.name: term.columns for term in covariates.terms}
    unknown = given.index[~given.index.isin([*columns, *terms, *covariates.names])]
    if len(unknown):
        raise ValueError(
            f"`alpha` names {examples(unknown)}, but the columns of `X` are "
            f'{examples(columns, 20)}. In a pipeline, `set_output(transform="pandas")` keeps names.'
        )
    strength = covariates.largest_of_sources(given.reindex(columns, fill_value=0.0).to_numpy())
    for name in given.index[given.index.isin(terms)]:
        strength[terms[name]] = given[name]
    of_level = given.reindex(covariates.names).to_numpy()
    return np.where(np.isnan(of_level), strength, of_level)
