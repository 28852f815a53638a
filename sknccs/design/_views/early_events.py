"""The cohort's events that come before anyone could be sampled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sknccs._numerics.risk_sets import SetTimes
from sknccs._typing import Floats
from sknccs.design._checks.reach import Unreached
from sknccs.design._design import Design
from sknccs.outcome._api import Outcome


@dataclass(frozen=True)
class EarlyEvents:
    """One cause's steps of the cohort's hazard, and the number of events in each."""

    times: Floats
    hazard: Floats
    n_events: Floats


def early_events(outcome: Outcome) -> dict[int, EarlyEvents]:
    """For each cause, the cohort's hazard before the sample's first event.

    People who have a competing event before the first case are in no pool, so the weighted sample
    shows no hazard then. Only causes that lose enough events for the design to warn are given.
    """
    design = outcome.design
    if not isinstance(design, Design) or not outcome.is_as_designed:
        return {}
    sample, unreached = design._row_follow_up, Unreached.of(design._chain)
    if unreached is None or not np.array_equal(sample.cause[outcome.row], outcome.follow_up.cause):
        return {}
    cohort, found = unreached.follow_up, {}
    multiplier = np.ones(len(cohort))
    if design._perturbation is not None and design._perturbation.census_multiplier is not None:
        multiplier = design._perturbation.census_multiplier
    first, stratum = sample.time[sample.event].min(), np.zeros(len(cohort), dtype=np.intp)
    lost = cohort.take(unreached.rows)
    for cause in unreached.lost_causes.tolist():
        early = unreached.rows[(lost.cause == cause) & (lost.time < first)]
        if len(early):
            steps, step = SetTimes.of_events(stratum[early], cohort.time[early])
            at_risk = steps.risk_sets(stratum, cohort.entry, cohort.time).sum(multiplier)
            share = np.minimum(np.bincount(step, multiplier[early]) / at_risk, 1 - 1e-9)
            n_events = np.bincount(step).astype(float)
            found[cause] = EarlyEvents(steps.time, -np.log1p(-share), n_events)
    return found
