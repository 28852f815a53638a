"""Recognising columns that were standardised on the sample, without its weights."""

from __future__ import annotations

import numpy as np

from sknccs._typing import Floats
from sknccs.models._formula.population import Population
from sknccs.outcome._api import Outcome

_NEGLIGIBLE = 0.05  # a relative difference between the two SDs that is not worth a note


def sample_scale_notes(matrix: Floats, outcome: Outcome) -> list[tuple[int, str]]:
    """A note for each column with a mean of 0 and an SD of 1 in the sample, but not in the cohort.

    Predictions are right on any scale, so this is no warning. Only "per SD" would be wrong.
    """
    n = len(matrix)
    weights_vary = outcome.weight.min() < outcome.weight.max()  # False for NaN: no weights at all
    if n != len(outcome) or not outcome.is_sample or not weights_vary:
        return []
    centred = np.flatnonzero(np.abs(np.ones(n) @ matrix) < 1e-6 * n)
    if not len(centred):
        return []
    columns, weight = matrix[:, centred], Population(outcome).weights("cohort")
    mean = np.average(columns, axis=0, weights=weight)
    cohort_sd = np.sqrt(np.average((columns - mean) ** 2, axis=0, weights=weight))
    # The divisor of the variance may have been n or n - 1.
    is_unit = np.abs(columns.var(axis=0) - 1) < 1 / n + 1e-6
    return [
        (int(j), f"per SD of the sample, {1 / sd:.2f} times the cohort's: see `IPWTransformer`")
        for j, sd in zip(centred[is_unit], cohort_sd[is_unit], strict=True)
        if sd > 0 and abs(1 / sd - 1) > _NEGLIGIBLE
    ]
