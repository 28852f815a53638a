"""The whole cohort behind a sample, as data to fit a model on."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sknccs._typing import Array
from sknccs.design._design import Design
from sknccs.design._known_weights import KnownWeights
from sknccs.design._reading.reweighting import cohort_table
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
