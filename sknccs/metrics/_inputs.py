"""The checks that the metrics share."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sknccs._tables import read_numbers
from sknccs._typing import Array, Floats
from sknccs.outcome._api import (
    CensoringCovariates,
    Horizon,
    Outcome,
    check_aligned,
    check_same_order,
    read_horizon,
    read_outcome,
    status_at,
)


def read_risk(
    risk: Any, y: Array, outcome: Outcome, name: str = "risk", *, probability: bool = False
) -> Floats:
    """One finite number for each row of `y`."""
    values = read_numbers(risk, f"`{name}`")
    if len(values) != len(outcome):
        raise ValueError(
            f"`{name}` has {len(values):,} values but `y` has {len(outcome):,} rows. Predict for "
            "the rows of `y`; `design.align` selects the sampled ones from a table."
        )
    check_aligned(risk, y, outcome, name)
    if probability and (values.min() < 0 or values.max() > 1):
        raise ValueError(
            f"`{name}` must hold probabilities, in [0, 1], but runs from {values.min():g} to "
            f"{values.max():g}. Use `predict_cumulative_risk`, not `predict`; divide percentages "
            "by 100."
        )
    return values


def read_at_horizon(
    y: Array,
    time: float,
    cause: int | None,
    censoring_covariates: Any,
    sample_weight: ArrayLike | None,
    *,
    probability: bool,
    **risks: Any,
) -> tuple[Horizon, list[Floats]]:
    """The units' status at the horizon, and each of the named risks for those units."""
    outcome = read_outcome(y, sample_weight)
    values = [read_risk(v, y, outcome, name, probability=probability) for name, v in risks.items()]
    check_same_order(
        **risks, sample_weight=sample_weight, censoring_covariates=censoring_covariates
    )
    censoring = CensoringCovariates.read(censoring_covariates, y, outcome)
    horizon = status_at(outcome, read_horizon(time), cause=cause, censoring=censoring)
    return horizon, [risk[horizon.rows] for risk in values]


def read_cutoffs(cutoffs: ArrayLike, name: str, *, allow_zero: bool = False) -> Floats:
    """Rising probabilities below 1."""
    values = read_numbers(np.atleast_1d(cutoffs), f"`{name}`")
    valid = len(values) and (np.diff(values) > 0).all() and values[-1] < 1
    if not valid or values[0] < 0 or (values[0] == 0 and not allow_zero):
        raise ValueError(
            f"`{name}` must be rising probabilities between 0 and 1, such as (0.05, 0.20), but is "
            f"{np.array2string(values, threshold=10, separator=', ')}."
        )
    return values
