"""Influence values of an unweighted Cox model, which weights are raked on."""

from __future__ import annotations

import numpy as np

from sknccs._numerics.fitting.newton import Scaling, maximise
from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._numerics.risk_sets import SetTimes
from sknccs._typing import Bools, Floats, Ints

# The shares of the events by which the baseline is taken. Its far end rests on a few people.
_BASELINE_QUANTILES = (0.3, 0.6, 0.9)
_LARGE_STRATUM = 0.15  # of the events
_MIN_EVENTS = 50
# On standardised columns. Any variables leave calibration valid, so a rare category with no
# events need not stop it.
_RIDGE = 0.1


def cox_influence(
    matrix: Floats, names: list[str], stratum: Ints, entry: Floats, time: Floats, event: Bools
) -> Floats:
    """Each row's influence on the coefficients, and on the log baseline hazard at a few times."""
    scaling, Z = Scaling.standardise(matrix)
    ridge = _RIDGE * matrix.var(axis=0) / scaling.scale**2
    likelihood, steps = PartialLikelihood.of_cox(
        stratum, entry, time, event.astype(float), np.ones(len(Z))
    )
    _, point = maximise(lambda coef: likelihood.at(Z, coef), names, ridge)
    on_coef = point.score_contributions() @ np.linalg.inv(point.information + np.diag(ridge))
    factors = _baseline_factors(steps, point.increments, stratum[event], time[event])
    on_baseline = point.increment_contributions(factors) + on_coef @ (
        point.increment_slopes.T @ factors
    )
    return np.hstack([on_coef / scaling.scale, on_baseline])


def _baseline_factors(
    steps: SetTimes, increments: Floats, event_stratum: Ints, event_time: Floats
) -> Floats:
    """Columns that turn the baseline's increments into relative cumulative hazards.

    Strata with many events get columns of their own; the others are summed, by their events.
    """
    times = np.unique(np.quantile(event_time, _BASELINE_QUANTILES, method="higher"))
    stratum = steps.stratum
    scale = np.bincount(stratum)[stratum] / np.bincount(stratum, increments)[stratum]
    factors = scale[:, None] * (steps.time[:, None] <= times)
    n_events = np.bincount(event_stratum)
    is_large = n_events >= max(_LARGE_STRATUM * n_events.sum(), _MIN_EVENTS)
    group = np.where(is_large[stratum], stratum, -1)
    return np.hstack([factors * (group == g)[:, None] for g in np.unique(group)])
