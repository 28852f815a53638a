"""Influence values of an unweighted Cox model, which weights are raked on."""

from __future__ import annotations

import numpy as np

from sknccs._numerics.fitting.newton import Scaling, maximise
from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._numerics.risk_sets import SetTimes
from sknccs._typing import Bools, Floats, Ints

# The baseline is taken at these quantiles of the event times. Later, few people remain at risk.
_BASELINE_QUANTILES = (0.3, 0.6, 0.9)
_LARGE_STRATUM = 0.15  # of the events
_MIN_EVENTS = 50
# A ridge on standardised columns keeps the fit finite when a rare category has no events. Raking
# is valid on any variables, so the shrinkage causes no bias.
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

    Strata with many events get columns of their own. The others share columns, in which each is
    weighted by its number of steps.
    """
    times = np.unique(np.quantile(event_time, _BASELINE_QUANTILES, method="higher"))
    stratum = steps.stratum
    scale = np.bincount(stratum)[stratum] / np.bincount(stratum, increments)[stratum]
    factors = scale[:, None] * (steps.time[:, None] <= times)
    n_events = np.bincount(event_stratum)
    is_large = n_events >= max(_LARGE_STRATUM * n_events.sum(), _MIN_EVENTS)
    group = np.where(is_large[stratum], stratum, -1)
    return np.hstack([factors * (group == g)[:, None] for g in np.unique(group)])
