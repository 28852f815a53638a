"""What a design says of the cohort behind an outcome's rows: their weights, and its entries."""

from __future__ import annotations

import numpy as np

from sknccs._typing import Floats
from sknccs.design._design import Design
from sknccs.design._known_weights import KnownWeights
from sknccs.outcome._api import Outcome


def unperturbed_weights(outcome: Outcome) -> Floats | None:
    """`outcome.weight` without a replicate's random multipliers; None if the design has none."""
    design = outcome.design
    if np.isnan(outcome.weight).any():
        return None
    if isinstance(design, Design) and design._perturbation is not None:
        original = design._chain.weights[design._row_person]
    elif isinstance(design, KnownWeights) and design._multiplier is not None:
        original = design._rows.weight
    else:
        return outcome.weight
    perturbed = design._row_weights[outcome.row]
    sample_weight = np.divide(
        outcome.weight, perturbed, out=np.ones(len(outcome)), where=perturbed != 0
    )
    return original[outcome.row] * sample_weight


def cohort_entries(outcome: Outcome) -> Floats | None:
    """Everyone's entry time, if the design has the cohort's follow-up and `y` was not edited."""
    design = outcome.design
    if not isinstance(design, Design) or design._recipe.census is None:
        return None
    if not np.array_equal(outcome.follow_up.entry, design._row_follow_up.entry[outcome.row]):
        return None
    return design._recipe.census.follow_up.entry
