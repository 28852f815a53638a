"""The `cohort` argument of `CompetingRisks`, read into data for the competing causes' models."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sknccs._numerics.indexing import group_sum
from sknccs._tables import as_frame, examples
from sknccs._typing import Array, Floats, Ints
from sknccs.design._api import CohortView, is_full_cohort
from sknccs.outcome._api import Outcome


@dataclass(frozen=True, eq=False)
class CohortLink:
    """Which member of the cohort each of the cohort's rows, and each sampled row, belongs to."""

    of_cohort_row: Ints
    of_sampled_row: Ints

    def added_variance(self, in_cohort: Floats, in_sample: Floats) -> Floats:
        """What estimates gain in variance from contributions of the cohort's rows.

        The sampled people are in the cohort too. Their contributions hold their weights, so the
        products estimate the whole cohort's covariance of the two parts. Terms of matched sets,
        below the rows' in `in_sample`, are left out: under the model, different causes' events
        are uncorrelated.
        """
        by_person = group_sum(self.of_cohort_row, in_cohort, self.of_cohort_row.max() + 1)
        shared = (in_sample[: len(self.of_sampled_row)] * by_person[self.of_sampled_row]).sum(
            axis=0
        )
        return (by_person**2).sum(axis=0) + 2 * shared


def cohort_columns(table: Any) -> pd.Index:
    """The names of the columns known for everyone."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"`cohort` must be a pandas DataFrame, labelled by subject, not {type(table).__name__}."
            " Give the columns known for everyone; the outcome comes from the design."
        )
    return table.columns


def cohort_model_columns(X: Any, columns: pd.Index) -> pd.DataFrame:
    """The columns of `X` that the cohort's model takes."""
    frame = as_frame(X)
    absent = columns.difference(frame.columns)
    if len(absent):
        raise ValueError(
            f"`X` lacks the columns {examples(absent)} of `cohort`; it has "
            f"{examples(frame.columns)}. Predictions need them, under the same names. Put steps "
            "that select or transform columns inside `estimator`."
        )
    return frame[columns]


def is_whole_cohort(outcome: Outcome, weighted: bool) -> bool:
    """Whether the rows are no sample, so that there is nobody else to learn from."""
    if outcome.design is None:
        return not weighted
    return is_full_cohort(outcome.design)


def read_cohort(
    table: pd.DataFrame, X: Any, outcome: Outcome
) -> tuple[pd.DataFrame, Array, CohortLink]:
    """The `X` and `y` of the cohort that the design in `outcome` was drawn from."""
    cohort = CohortView(outcome)
    table, link = cohort.rows_of(table, "cohort"), CohortLink(cohort.person, cohort.sampled_person)
    _check_same_values(cohort_model_columns(X, table.columns), table.take(link.of_sampled_row))
    return table.take(cohort.person), cohort.y, link


def _check_same_values(sampled: pd.DataFrame, known: pd.DataFrame) -> None:
    """A model fitted on the cohort's columns must not be asked about rescaled ones."""
    for name in known.columns:
        given, wanted = sampled[name], known[name]
        if pd.api.types.is_numeric_dtype(given) and pd.api.types.is_numeric_dtype(wanted):
            a, b = (v.to_numpy(dtype=float, na_value=np.nan) for v in (given, wanted))
            same = np.isclose(a, b, rtol=1e-6, atol=0, equal_nan=True)
        else:
            a, b = (v.to_numpy(dtype=object, na_value=None) for v in (given, wanted))
            same = a == b
        if not same.all():
            raise ValueError(
                f"Column {name!r} differs between `X` and `cohort` in {(~same).sum():,} rows, of "
                f"the subjects {examples(known.index[~same].unique())}. The two must hold the same "
                "values: put steps that scale, encode or impute inside `estimator` and "
                "`competing_estimator`, and leave columns that vary over time out of `cohort`."
            )
