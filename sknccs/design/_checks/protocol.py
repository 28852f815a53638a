"""Comparing a sample that was drawn elsewhere with what its description implies.

Each check returns a message or None. One mistake often fails several checks, so they run from the
most specific to the least, and only the first message is issued.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import bdtr, bdtrc

from sknccs._numerics.indexing import EVERYONE, mask_of
from sknccs._tables import examples
from sknccs._typing import Ints
from sknccs._warnings import warn
from sknccs.design._checks import balance, nested
from sknccs.design._studies.nested import NestedStudy
from sknccs.design._studies.stratified import SubcohortStudy
from sknccs.design._studies.study import Study
from sknccs.design._weights.chain import WeightChain
from sknccs.design._weights.estimated import EstimatedWeights
from sknccs.exceptions import DesignWarning
from sknccs.outcome._api import FollowUp

_LEVEL = 1e-4
# In simulations a risk's bias, in standard errors, is about a fifteenth of this z score.
_MISFIT = 5.0

# Short sets cause no bias. Up to this share they cost too little precision to warn of.
_FEW_SHORT_SETS = 0.02
_FEWEST_CASES = 3
# A follow-up shorter than this share of the subcohort's median is "just before the event".
_INSTANT = 0.01


def check_against_protocol(study: NestedStudy, frame: pd.DataFrame, has_cohort: bool) -> None:
    """Check a nested study. `frame` has a row for each row of its roster."""
    roster, people = study.sets.roster, frame
    if roster.person is not None:
        people = frame.take(roster.last_row(np.arange(len(study.stratum))))
    p0 = study.control_probability(False)
    if len(impossible := study.control[p0[study.control] == 0]):
        raise ValueError(
            f"{len(impossible):,} of the controls could not have been drawn: "
            f"{examples(people.index[impossible])}. They were not at risk at the time of any case, "
            "or do not match one. Check `match`, `caliper`, the cases and the follow-up, which "
            f"runs to a control's own exit. {nested.FREQUENCY_MATCHED}"
        )
    pool = balance.Pool.of_controls(study, people) if has_cohort else None
    if pool is not None and pool.is_implausibly_exhausted:
        raise ValueError(
            "Everyone in the cohort is a case or a control, which the sampling would hardly give: "
            "this cohort looks like just the sample. Pass the whole cohort, or give each set's "
            "`n_at_risk` to `from_sets`, or use `from_unlinked` with the register."
        )
    found = _register_is_newer(study) if has_cohort and study.register is None else None
    found = found or _nested_fault(study, frame, pool)
    if found is None and has_cohort and study.register is None:
        found = _selected_cases(study, people, "case_strata")
    _warn(found)


def _register_is_newer(study: NestedStudy) -> str | None:
    """Test whether the events that have no set come later in follow-up than the cases."""
    chance = study.selection.probability(EVERYONE)
    events = np.flatnonzero((chance > 0) & (chance < 1))
    if not len(events):
        return None
    is_case, chance = mask_of(study.case, len(chance))[events], chance[events]
    rank = stats.rankdata(study.follow_up.duration[events]) - (len(events) + 1) / 2
    variance = (chance * (1 - chance)) @ rank**2
    if not variance or stats.norm.sf((chance - is_case) @ rank / np.sqrt(variance)) >= _LEVEL:
        return None
    return (
        f"{np.count_nonzero(~is_case):,} events have no set, and they come later in follow-up than "
        "the cases, as when the register was updated after the draw. The weights assume that cases "
        "were picked at random from early and late events, so risks would be wrong. Describe the "
        "study with follow-up ended as it was at the draw. To add sets for the newer cases, pass "
        "that design to `NCCSampler.fit(X, y, keep=design)`."
    )


def _nested_fault(study: NestedStudy, frame: pd.DataFrame, pool: balance.Pool | None) -> str | None:
    has_sets = study.control_set is not None
    taken = [] if pool is None or study.sets.roster.person is not None else pool.columns or []
    columns = taken if len(taken) == frame.shape[1] else frame.items()
    if has_sets and (
        found := nested.omitted_matching(study, columns) or nested.cut_follow_up(study)
    ):
        return found
    if pool is not None and (found := pool.no_early_exits()):
        return found
    reuse = nested.Reuse.of(study)
    if pool is None:
        drift = nested.drift_from_numbers_at_risk(study)
        # If controls had to stay event-free, both checks fail, and the drift names the cause.
        if drift > 0 and not reuse.repeated.is_absent:
            return nested.describe_drift(drift)
        return reuse.never() or nested.describe_drift(drift) or reuse.unusual(has_cohort=False)
    if found := reuse.never():
        return found
    imbalance = pool.imbalance()
    unlike = None if imbalance is None else _explain(imbalance, "controls", "`match` or `caliper`")
    if has_sets:
        return unlike or reuse.unusual(has_cohort=True)
    return nested.number_of_controls(study, pool, unlike) or unlike


def check_stratified_draw(study: Study, frame: pd.DataFrame, noun: str) -> bool:
    """Check a subcohort or a two-phase sample of the cohort `frame`.

    Returns whether it warned of the sampled non-cases, whom its messages call `noun`.
    """
    pool = balance.Pool.of_controls(study, frame, noun)
    found = pool.no_early_exits()
    if found is None and (imbalance := pool.imbalance()) is not None:
        found = _explain(imbalance, noun, "`strata`")
    _warn(found or _selected_cases(study, frame, "strata"))
    return found is not None


def _explain(imbalance: balance.Imbalance, noun: str, argument: str) -> str:
    """The finding, with the ways to describe a draw that would give it."""
    start = f"{imbalance.finding} So the weights would be wrong."
    restrict = "restrict the cohort to those who could be drawn, cases included"
    if imbalance.column is None:
        return (
            f"{start} Check that `y` has the time scale of the draw, and follows everyone to their "
            f"own exit. If the {noun} had to stay alive or in the study, {restrict}, or use "
            "`design.reweight('gam')`. If they were frequency matched, use "
            f"`TwoPhaseDesign.from_indicator`; otherwise check {argument}."
        )
    name = repr(imbalance.column)
    return (
        f"{start} If only some people could be drawn, such as those with stored blood, {restrict}. "
        f"If they were drawn within values of {name}, add it to {argument}. Otherwise use "
        f"`design.reweight('gam', auxiliary=X[[{name}]])`."
    )


def _selected_cases(study: Study, frame: pd.DataFrame, argument: str) -> str | None:
    """Test that the cases are a simple random sample of their group's events."""
    if not study.selection.is_partial:
        return None
    chance = study.selection.probability(EVERYONE)
    events = np.flatnonzero((chance > 0) & (chance < 1))
    is_case, chance = mask_of(study.case, len(chance))[events], chance[events]
    way_out = (
        "the weights assume that cases were picked at random. Name the columns within which they "
        f"were with `{argument}`; if cases were collected up to some date, end the follow-up "
        "there; if only some people could be sampled, restrict the cohort to them."
    )
    time = study.follow_up.time[events]
    groupings: dict[str, Ints] = {
        "matching strata": study.stratum[events],
        "early and late events": np.searchsorted(np.quantile(time, [0.25, 0.5, 0.75]), time),
    }
    for name, group in groupings.items():
        spread = np.bincount(group, chance * (1 - chance))
        large = spread >= 2
        statistic = (np.bincount(group, is_case - chance)[large] ** 2 / spread[large]).sum()
        if large.sum() > 1 and stats.chi2.sf(statistic, large.sum()) < _LEVEL:
            return f"The share of events that are cases differs between {name}, but {way_out}"
    imbalance = balance.Pool.of_cases(study, frame).imbalance()
    return None if imbalance is None else f"{imbalance.finding} But {way_out}"


def _warn(message: str | None) -> None:
    if message is not None:
        warn(message, DesignWarning, key="unlike its description")


def warn_if_glm_misfits(chain: WeightChain) -> None:
    weighting = chain.drawn
    if chain.recipe.method != "glm" or not isinstance(weighting, EstimatedWeights):
        return
    if (z := weighting.lack_of_fit()) > _MISFIT:
        warn(
            f"The logistic model fits the sampling badly (z = {z:.1f}): the chance of being a "
            "control is not linear in time on its scale, which biases absolute risks. Use method "
            "'gam'.",
            DesignWarning,
            key="sampling model",
        )


def warn_if_short(study: Study) -> None:
    sizes = study.counts()
    if sizes.get("short_sets", 0) > _FEW_SHORT_SETS * sizes.get("sets", 0):
        warn(
            f"{sizes['short_sets']:,} of the {sizes['sets']:,} sets are short of controls, "
            f"{sizes['empty_sets']:,} of them with none. They are kept, and the "
            "weights allow for them. Looser matching would fill them.",
            DesignWarning,
            key="short sets",
        )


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
            key="late entries",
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
    none = seen == 0 and bdtr(0, n_cases, fraction) < nested.LEVEL_OF_NONE
    too_many = seen > 0 and bdtrc(seen - 1, n_cases, fraction) < nested.LEVEL_OF_COUNT
    if none or (too_many and seen == n_cases and has_cohort):
        warn(
            f"{found}: `subcohort` seems to {'leave out its cases' if none else 'mark every case'}."
            " The weights are right without knowing which cases are members, but the other "
            "classical methods are not, so `CaseCohortCox` gives 'borgan-ii' whatever its `method`."
            " Mark the subcohort as it was drawn, or use `TwoPhaseDesign.from_indicator`.",
            DesignWarning,
            key="cases in the subcohort",
        )
        study, too_many = replace(study, knows_cases_as_controls=False), False
    if has_cohort and check_stratified_draw(study, frame, "subcohort's non-cases"):
        return study
    if too_many or (seen > 0 and bdtr(seen, n_cases, fraction) < nested.LEVEL_OF_COUNT):
        warn(
            f"{found}, so the estimates may be wrong. Check that `subcohort` marks the people who "
            "were drawn at the start, whether or not they became cases; that `strata` names what "
            "they were drawn within; and that "
            + ("`X` is the cohort." if has_cohort else "`X` has every case of `cohort_size`."),
            DesignWarning,
            key="cases in the subcohort",
        )
    return study
