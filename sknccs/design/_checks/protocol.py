"""Signs that a sample is not what its description says, or cannot stand for its cohort."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sknccs._numerics.indexing import EVERYONE, mask_of
from sknccs._tables import examples
from sknccs._typing import Floats, Ints
from sknccs._warnings import warn
from sknccs.design._studies.nested import NestedStudy
from sknccs.design._studies.study import Study
from sknccs.design._weights.chain import WeightChain
from sknccs.design._weights.estimated import EstimatedWeights
from sknccs.exceptions import DesignWarning

# Beyond this share of the cohort's person-time, the bias of an absolute risk can be seen.
UNREPRESENTED_LIMIT = 0.03
_SURPRISE = 1e-4
# How many sets must show a column to be matched on. Chance gives k of them about once in 2**k,
# and a table may have thousands of columns that could have had a caliper.
_SETS_FOR_EXACT, _SETS_FOR_CALIPER = 15, 20
# In simulations a risk's bias, in standard errors, is about a fifteenth of this z score.
_MISFIT = 5.0


def unrepresented_share(chain: WeightChain) -> float:
    """The share of the cohort's person-time that could never be sampled; NaN if not known."""
    recipe = chain.recipe
    census, study = recipe.census, recipe.study
    if recipe.is_cohort and (census is not None or len(recipe.parts) == 1):
        follow_up = chain.protocol.parts[0].study.follow_up if census is None else census.follow_up
        owner = EVERYONE if census is None or census.person is None else census.person
        chance = chain.protocol.inclusion_probability()[owner]
    elif study.register is not None:
        follow_up = study.register.follow_up
        chance = study.register_probability()
        if not recipe.parts[0].controls_only:
            chance += np.isin(follow_up.cause, study.follow_up.cause[study.case])
    else:
        return np.nan
    person_time = follow_up.time - follow_up.start
    return float(person_time @ (chance == 0) / max(person_time.sum(), 1e-300))


def warn_if_unrepresented(chain: WeightChain) -> None:
    share = unrepresented_share(chain)
    if share > UNREPRESENTED_LIMIT:
        warn(
            f"{share:.1%} of the cohort's person-time belongs to people who could never be "
            "sampled, so nobody stands for them: the matching or stratification is too fine to "
            "trust absolute risks and scores for the whole cohort. Restrict conclusions to people "
            "like the cases, or for a caliper try `design.reweight('gam')`.",
            DesignWarning,
        )


def warn_if_glm_misfits(chain: WeightChain) -> None:
    weighting = chain.drawn
    if chain.recipe.method != "glm" or not isinstance(weighting, EstimatedWeights):
        return
    if (z := weighting.lack_of_fit()) > _MISFIT:
        warn(
            f"The logistic model fits the sampling badly (z = {z:.1f}): the chance of being a "
            "control is not linear in time on its scale, which biases absolute risks. Use method "
            "'gam', or add the log of the follow-up time to `auxiliary`.",
            DesignWarning,
        )


def warn_if_short(study: Study) -> None:
    counts = study.counts()
    if counts.get("short_sets"):
        warn(
            f"{counts['short_sets']:,} of the {counts['sets']:,} sets are short of controls, "
            f"{counts['empty_sets']:,} of them with none. They are kept, and the "
            "weights allow for them. Looser matching would fill them.",
            DesignWarning,
        )


def check_against_protocol(study: NestedStudy, frame: Any, has_cohort: bool) -> None:
    """Compare a sample that was drawn elsewhere with what its description would give."""
    labels = frame.index if isinstance(frame, pd.DataFrame) else frame
    p0, is_case = study.control_probability(False), mask_of(study.case, len(labels))
    if len(impossible := study.control[p0[study.control] == 0]):
        raise ValueError(
            f"{len(impossible):,} of the controls could not have been drawn: "
            f"{examples(labels[impossible])}. They were not at risk at the time of any case, or "
            "do not match one. Check `match`, `caliper`, the cases and the follow-up, which runs "
            "to a control's own exit."
        )
    if not has_cohort:
        return
    n_controls = np.count_nonzero(mask_of(study.control, len(labels)) & ~is_case)
    chances = p0[~is_case]
    if study.register is not None:
        chances = study.register_probability()
        chances = chances[~np.isin(study.register.follow_up.cause, study.follow_up.cause[is_case])]
        n_controls -= int((~is_case & (study.selection.probability(EVERYONE) > 0)).sum())
    if n_controls >= len(chances) and np.log(chances + 1e-300).sum() < np.log(_SURPRISE):
        raise ValueError(
            "Everyone in the cohort is a case or a control, which the sampling would hardly give: "
            "this cohort looks like just the sample. Pass the whole cohort, or give each set's "
            "`n_at_risk` to `from_sets`, or use `from_unlinked` with the register."
        )
    expected = chances.sum()
    if abs(n_controls - expected) > 4 * np.sqrt(expected - chances @ chances) + 2:
        warn(
            f"The sample has {n_controls:,} controls who are not cases, where this sampling from "
            f"this cohort gives about {expected:,.0f}, so the weights may be wrong. Check the "
            "number of controls, the matching, and that the cohort is complete. If the sampling "
            "strayed from its protocol, use `design.reweight('gam')`.",
            DesignWarning,
        )
    if study.register is None:
        _warn_if_cases_are_selected(study)
    if isinstance(frame, pd.DataFrame) and study.control_set is not None:
        warn_if_matching_is_omitted(study, frame)


def _warn_if_cases_are_selected(study: NestedStudy) -> None:
    """The weights take the cases to be a simple random sample of their group's events."""
    selection = study.selection
    chance = selection.probability(EVERYONE)
    events = np.flatnonzero((chance > 0) & (chance < 1))
    if not len(events):
        return
    surplus = np.isin(events, study.case) - chance[events]
    variance = chance[events] * (1 - chance[events])
    time = study.follow_up.time[events]
    groupings: dict[str, Ints] = {
        "matching strata": study.stratum[events],
        "early and late events": np.searchsorted(np.quantile(time, [0.25, 0.5, 0.75]), time),
    }
    for name, group in groupings.items():
        spread = np.bincount(group, variance)
        large = spread >= 2
        statistic = (np.bincount(group, surplus)[large] ** 2 / spread[large]).sum()
        if large.sum() > 1 and stats.chi2.sf(statistic, large.sum()) < _SURPRISE:
            warn(
                f"The share of events that are cases differs between {name}, but the weights "
                "assume that cases were picked at random. Name the columns within which they "
                "were with `case_strata`; if cases were collected up to some date, end the "
                "follow-up there.",
                DesignWarning,
            )
            return


def warn_if_matching_is_omitted(study: NestedStudy, frame: pd.DataFrame) -> None:
    """Sets whose members are all alike in a column were matched on it, and weights must know."""
    assert study.control_set is not None
    sets, control = study.sets, study.control
    # Null reference: compare each set's controls with the previous set's case.
    before = np.maximum(study.control_set - 1, 0)
    comparable = study.stratum[control] == sets.times.stratum[before]
    comparable &= sets.pools.is_within_calipers(control, before)
    rows = np.r_[control, sets.first_case[study.control_set], sets.first_case[before]]
    suspects = []
    for name, column in frame.items():
        own, same_set, other_set = np.split(_comparable_values(column.take(rows)), 3)
        widest = np.nan_to_num(np.abs(own - same_set)).max(initial=0)
        wider = comparable & (np.abs(own - other_set) > widest * (1 + 1e-6))
        n_unlike = len(np.unique(study.control_set[wider]))
        needed = _SETS_FOR_EXACT if widest == 0 else _SETS_FOR_CALIPER
        if n_unlike >= needed and (widest == 0 or column.dtype.kind in "iufM"):
            suspects.append((n_unlike, name, widest, " days" * (column.dtype.kind == "M")))
    if not suspects:
        return
    # Matching on one column also narrows those that go with it, but less.
    _, name, widest, unit = max(suspects, key=lambda suspect: suspect[0])
    if widest == 0:
        found, way_out = f"has the same {name!r} as", f"Add {name!r} to `match`."
    else:
        found = f"has a value of {name!r} within {widest:.6g}{unit} of that of"
        way_out = "Give the `caliper` that the sets were drawn with."
    warn(
        f"Every control {found} their case, so the sets look matched on it, but the design does "
        f"not say so and the weights would be wrong. {way_out}",
        DesignWarning,
    )


def _comparable_values(column: pd.Series) -> Floats:
    """Numbers, days, or codes that are equal where the values are; NaN for a gap."""
    if column.dtype.kind == "M":
        column = (column - column.min()) / pd.Timedelta(days=1)
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
        return np.where(np.isfinite(values), values, np.nan)
    try:
        codes = pd.factorize(column)[0]
    except (TypeError, NotImplementedError):  # lists and the like, which nobody matches on
        return np.full(len(column), np.nan)
    return np.where(codes < 0, np.nan, codes)
