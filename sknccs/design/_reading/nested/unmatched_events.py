"""Events that a study left out because nobody was eligible as their control."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from sknccs._numerics.indexing import mask_of
from sknccs._tables import examples
from sknccs._typing import Floats, Ints
from sknccs._warnings import warn
from sknccs.design._studies.matching import CasePools
from sknccs.exceptions import DesignWarning

_UNLIKELY = 0.01


def find_unmatched(sets: CasePools, control_row: Ints, control_time: Floats) -> Ints:
    """The people of the cohort who have the event, no set, and no eligible control.

    ``Epi::ccwc`` leaves these out. Where cases were picked at random from the events, such a
    person may simply not have been picked; nobody is returned if that explains them.
    The controls' rows and times matter only if controls are not reused.
    """
    roster, matching = sets.roster, sets.matching
    cause = roster.by_person.follow_up.cause
    is_case = mask_of(roster.owner(sets.case), len(cause))
    others = np.flatnonzero((cause > 0) & ~is_case)
    others = others[np.isin(cause[others], sets.eligibility.causes)]
    if not len(others):
        return others
    # Tied cases are no controls for each other in `ccwc`.
    would_be = CasePools.one_each(replace(matching, tied_cases="exclude"), roster, others)
    eligibility = replace(would_be.eligibility, causes=sets.eligibility.causes)
    just_before = np.nextafter(control_time, -np.inf)
    last_set = would_be.times.count_through(roster.stratum[control_row], just_before) - 1
    unmatched = np.sort(
        roster.owner(would_be.case[eligibility.n_eligible(control_row, last_set) == 0])
    )
    if len(unmatched) < len(others):
        not_picked = len(others) / (len(others) + len(sets.case))
        kept_some = (sets.eligibility.n_in_pool == 0).any()
        if kept_some or not_picked ** len(unmatched) > _UNLIKELY:
            return others[:0]
    return unmatched


def warn_of_unmatched(unmatched: pd.Index, n_cases: int, way_out: str) -> None:
    warn(
        f"{len(unmatched):,} of the {len(unmatched) + n_cases:,} events ({examples(unmatched, 3)}) "
        "had no eligible control and were left out of the study, as `Epi::ccwc` does. They are not "
        "a random part of the events, so the other cases do not stand for them, and risks may be "
        f"too low. {way_out}",
        DesignWarning,
    )
