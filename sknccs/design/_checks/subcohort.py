"""Recognising case-cohort files that were prepared for other software."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc

from sknccs._numerics.indexing import mask_of
from sknccs._typing import Ints
from sknccs._warnings import warn
from sknccs.design._checks.protocol import check_stratified_draw
from sknccs.design._studies.subcohort import SubcohortStudy
from sknccs.exceptions import DesignWarning
from sknccs.outcome._api import FollowUp

_LEVEL_OF_NONE, _LEVEL = 1e-3, 5e-5
_FEWEST_CASES = 3
# A follow-up shorter than this share of the subcohort's median is "just before the event".
_INSTANT = 0.01


def restore_entries(follow_up: FollowUp, case: Ints, members: Ints) -> FollowUp:
    """Undo the convention that cases outside the subcohort enter just before their event.

    It makes ordinary Cox software give Prentice's estimate. Here a case has the weight 1 from
    their real entry, and `CaseCohortCox` applies the convention itself. The real entry is known
    if the subcohort's other members all enter together; if not, this warns.
    """
    if np.isinf(follow_up.entry[case]).all():
        return follow_up
    n, start = len(follow_up), follow_up.start
    outside, others = case[~mask_of(members, n)[case]], members[~mask_of(case, n)[members]]
    if len(outside) < _FEWEST_CASES or not len(others):
        return follow_up
    length = follow_up.time - start
    usual, lead = np.median(length[others]), np.median(length[outside])
    # With coarse times the lead may be longer, such as half a year, but is the same for all.
    is_fixed = np.ptp(length[outside]) <= 1e-6 * lead < np.ptp(start[outside])
    is_fixed &= len(outside) >= 10 and lead < 0.5 * usual
    limit = max(_INSTANT * usual, is_fixed * lead * (1 + 1e-6))
    if np.mean(length[outside] <= limit) < 0.9:
        return follow_up
    if np.ptp(start[others]) > 0:
        warn(
            f"The {len(outside):,} cases outside the subcohort enter just before their event, as "
            "other software needs for Prentice's method. Weights need their real entry, which "
            "differs from person to person here: give it to `make_outcome`. Until then only "
            "`CaseCohortCox` is right, with a method other than 'borgan-ii'.",
            DesignWarning,
        )
        return follow_up
    entry, late = follow_up.entry.copy(), case[length[case] <= limit]
    entry[late] = np.minimum(entry[late], entry[others[0]])
    return follow_up.with_rows(entry, follow_up.time, follow_up.cause)


def check_subcohort(study: SubcohortStudy, frame: pd.DataFrame) -> SubcohortStudy:
    """Warn if the subcohort is no random sample; return the study as it is best analysed.

    If the flag does not tell which cases are members, the returned study says so. Its weights are
    right all the same, since they use only the members who are not cases.
    """
    has_cohort = study.cohort_size == len(frame)
    n_cases = len(study.case)
    seen = int(np.count_nonzero(study.selection.group[study.control] >= 0))
    fraction = study.control_probability(True)[study.case].mean()
    found = (
        f"{seen:,} of the {n_cases:,} cases are in the subcohort, where a random one would hold "
        f"about {study.control_probability(False)[study.case].sum():,.0f}"
    )
    none = seen == 0 and bdtr(0, n_cases, fraction) < _LEVEL_OF_NONE
    too_many = seen > 0 and bdtrc(seen - 1, n_cases, fraction) < _LEVEL
    if none or (too_many and seen == n_cases and has_cohort):
        warn(
            f"{found}: `subcohort` seems to {'leave out its cases' if none else 'mark every case'}."
            " The weights are right without knowing which cases are members, but the other "
            "classical methods are not, so `CaseCohortCox` gives 'borgan-ii' whatever its `method`."
            " Mark the subcohort as it was drawn, or use `TwoPhaseDesign.from_indicator`.",
            DesignWarning,
        )
        study, too_many = replace(study, knows_cases_as_controls=False), False
    if has_cohort and check_stratified_draw(study, frame, "subcohort's non-cases"):
        return study
    if too_many or (seen > 0 and bdtr(seen, n_cases, fraction) < _LEVEL):
        warn(
            f"{found}, so the estimates may be wrong. Check that `subcohort` marks the people who "
            "were drawn at the start, whether or not they became cases; that `strata` names what "
            "they were drawn within; and that "
            + ("`X` is the cohort." if has_cohort else "`X` has every case of `cohort_size`."),
            DesignWarning,
        )
    return study
