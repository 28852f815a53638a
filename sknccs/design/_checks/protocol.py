"""Comparing a sample that was drawn elsewhere with what its description implies.

Each check returns a message or None. One mistake often fails several checks, so they run from the
most specific to the least, and only the first message is issued.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from sknccs._numerics.indexing import EVERYONE, mask_of
from sknccs._tables import examples
from sknccs._typing import Ints
from sknccs._warnings import warn
from sknccs.design._checks import balance, counts, sets
from sknccs.design._studies.nested import NestedStudy
from sknccs.design._studies.study import Study
from sknccs.design._weights.chain import WeightChain
from sknccs.design._weights.estimated import EstimatedWeights
from sknccs.exceptions import DesignWarning

_LEVEL = 1e-4
# In simulations a risk's bias, in standard errors, is about a fifteenth of this z score.
_MISFIT = 5.0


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
            f"runs to a control's own exit. {counts.FREQUENCY_MATCHED}"
        )
    pool = balance.Pool.of_controls(study, people) if has_cohort else None
    if pool is not None and pool.is_exhausted_by_surprise:
        raise ValueError(
            "Everyone in the cohort is a case or a control, which the sampling would hardly give: "
            "this cohort looks like just the sample. Pass the whole cohort, or give each set's "
            "`n_at_risk` to `from_sets`, or use `from_unlinked` with the register."
        )
    found = _nested_fault(study, frame, pool)
    if found is None and has_cohort and study.register is None:
        found = _selected_cases(study, people, "case_strata")
    _warn(found)


def _nested_fault(study: NestedStudy, frame: pd.DataFrame, pool: balance.Pool | None) -> str | None:
    has_sets = study.control_set is not None
    taken = [] if pool is None or study.sets.roster.person is not None else pool.columns or []
    columns = taken if len(taken) == frame.shape[1] else frame.items()
    if has_sets and (found := sets.omitted_matching(study, columns) or sets.cut_follow_up(study)):
        return found
    if pool is not None and (found := pool.no_early_exits()):
        return found
    reuse = counts.Reuse.of(study)
    if pool is None:
        drift = sets.drift_from_numbers_at_risk(study)
        # Controls who had to stay event-free never become cases, but that is not the whole cause.
        if drift > 0 and not reuse.repeated.is_absent:
            return sets.describe_drift(drift)
        return reuse.never() or sets.describe_drift(drift) or reuse.unusual(has_cohort=False)
    if found := reuse.never():
        return found
    imbalance = pool.imbalance()
    unlike = None if imbalance is None else _explain(imbalance, "controls", "`match` or `caliper`")
    if has_sets:
        return unlike or reuse.unusual(has_cohort=True)
    return counts.number_of_controls(study, pool, unlike) or unlike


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
        warn(message, DesignWarning)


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
        )


def warn_if_short(study: Study) -> None:
    sizes = study.counts()
    if sizes.get("short_sets"):
        warn(
            f"{sizes['short_sets']:,} of the {sizes['sets']:,} sets are short of controls, "
            f"{sizes['empty_sets']:,} of them with none. They are kept, and the "
            "weights allow for them. Looser matching would fill them.",
            DesignWarning,
        )
