"""What a design knows of the cohort behind a sample."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sknccs._numerics.risk_sets import SetTimes
from sknccs._typing import Array, Floats
from sknccs.design._checks.reach import Unreached
from sknccs.design._design import Design
from sknccs.design._known_weights import KnownWeights
from sknccs.design._reading.changes import cohort_table
from sknccs.outcome._api import Outcome


class CohortView:
    """The cohort of the design in an outcome. Refuses a design that is not linked to one.

    Attributes
    ----------
    person, sampled_person : arrays of int
        The member of the cohort to whom each row of `y`, and each row of the outcome, belongs.
    """

    def __init__(self, outcome: Outcome) -> None:
        design = outcome.design
        if (
            not isinstance(design, Design)
            or not design._recipe.is_cohort
            or not design._recipe.census
        ):
            raise ValueError(
                "`cohort` needs a design that is linked to its cohort and has everyone's outcome, "
                f"but `y` carries {'none' if design is None else design}. Use a sampler's design, "
                "or one made from the cohort's `X` and `y`; or leave `cohort` out."
            )
        self._design, self._census = design, design._recipe.census
        designed = design._row_follow_up.cause[outcome.row]
        if not outcome.is_as_designed or not np.array_equal(designed, outcome.follow_up.cause):
            raise ValueError(
                "`y` was edited, so it is no longer the outcome that the design has for the "
                "cohort. Edit the cohort's outcome, and attach it with `design.with_outcome`."
            )
        self.person = self._census.owner
        self.sampled_person = design._recipe.subjects[outcome.subject]

    def rows_of(self, table: Any, name: str) -> pd.DataFrame:
        """The table's row for each member of the cohort, in order."""
        return cohort_table(self._design._recipe, table, name)

    @property
    def y(self) -> Array:
        """The cohort's outcome. In a perturbed replicate, each member weighs their multiplier."""
        census, perturbation = self._census, self._design._perturbation
        everyone = Outcome(census.follow_up, np.ones(len(self.person)), None, self.person)
        weight = everyone.weight if perturbation is None else perturbation.multiplier[self.person]
        return KnownWeights.build(everyone, weight, census.person, is_cohort=True).y


def unperturbed_weights(outcome: Outcome) -> Floats | None:
    """`outcome.weight` without a replicate's random multipliers; None if the design has none."""
    return None if np.isnan(outcome.weight).any() else outcome.unperturbed_weight


def cohort_entries(outcome: Outcome) -> Floats | None:
    """Everyone's entry time, if the design has the cohort's follow-up and `y` was not edited."""
    design = outcome.design
    if not isinstance(design, Design) or design._recipe.census is None:
        return None
    if not np.array_equal(outcome.follow_up.entry, design._row_follow_up.entry[outcome.row]):
        return None
    return design._recipe.census.follow_up.entry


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
