"""Confidence intervals for risks and for coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sknccs._numerics.normal import normal_quantile
from sknccs._typing import Floats


class RiskInterval(NamedTuple):
    """Absolute risks and their pointwise confidence limits, as three arrays of one shape.

    Attributes
    ----------
    risk, lower, upper : ndarray of shape (n,) or (n, n_times)
    """

    risk: Floats
    lower: Floats
    upper: Floats


def interval_from_hazard(hazard: Floats, log_variance: Floats, z: float) -> RiskInterval:
    """Risks and their limits, from cumulative hazards and the variances of their logarithms."""
    margin = z * np.sqrt(np.maximum(log_variance, 0))
    with np.errstate(divide="ignore", over="ignore"):
        log_hazard = np.log(hazard)
        lower, upper = np.exp(log_hazard - margin), np.exp(log_hazard + margin)
    return RiskInterval(-np.expm1(-hazard), -np.expm1(-lower), -np.expm1(-upper))


def coefficient_table(
    names: Sequence[str] | pd.Index,
    coef: Floats,
    standard_errors: Floats,
    confidence: float,
    *,
    ratio: str | None = "hazard_ratio",
    notes: Sequence[str] = (),
) -> pd.DataFrame:
    """Wald intervals and tests, one row for each coefficient.

    `lower` and `upper` bound the column named `ratio`, ``exp(coef)``; with no `ratio` they bound
    the coefficient. `notes`, one for each row, become a last column if any is not empty.
    """
    margin = normal_quantile(confidence) * standard_errors
    columns = {"coefficient": coef, "standard_error": standard_errors}
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if ratio is None:
            columns |= {"lower": coef - margin, "upper": coef + margin}
        else:
            columns[ratio] = np.exp(coef)
            columns |= {"lower": np.exp(coef - margin), "upper": np.exp(coef + margin)}
        columns["p_value"] = 2 * ndtr(-np.abs(coef / standard_errors))
    index = names if isinstance(names, pd.Index) else pd.Index(names, name="covariate")
    table = pd.DataFrame(np.column_stack(list(columns.values())), index, list(columns))
    return table.assign(note=list(notes)) if any(notes) else table
