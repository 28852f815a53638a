"""The recipe of a nested case-control study of which only the members are known."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import column_positions, examples, match_strata
from sknccs._typing import Bools, Floats, Ints
from sknccs._warnings import warn
from sknccs.design._checks.protocol import check_against_protocol
from sknccs.design._reading.case_arguments import EventGroups, read_n_controls
from sknccs.design._reading.cohort_table import read_calipers
from sknccs.design._reading.from_sets import (
    find_unmatched,
    refuse_barred_controls,
    refuse_eventless_cases,
    warn_of_unmatched,
)
from sknccs.design._reading.labelled_rows import read_mask
from sknccs.design._studies.matching import CasePools, Matching, Roster
from sknccs.design._studies.nested import NestedStudy
from sknccs.design._studies.recipe import Recipe
from sknccs.exceptions import DesignWarning
from sknccs.outcome._api import FollowUp

# The protocol is replayed until about so many controls are drawn, within these limits on replays.
_REPLAYED_CONTROLS, _REPLAYS = 100_000, (2, 25)


@dataclass(frozen=True)
class SampleMembers:
    """Who is a case and who a control, and whether the user said so."""

    case: Ints
    control: Ints
    cases_stated: bool
    controls_stated: bool

    @classmethod
    def read(
        cls, labels: pd.Index, follow_up: FollowUp, sampled: Bools, cases: Any, controls: Any
    ) -> SampleMembers:
        is_case = follow_up.event & sampled
        if cases is not None:
            is_case = read_mask(cases, labels, "`cases`")
        is_control = sampled & ~is_case
        if controls is not None:
            is_control = read_mask(controls, labels, "`controls`")
        if (differs := (is_case | is_control) != sampled).any():
            raise ValueError(
                "The sampled people must be the cases and the controls together, but "
                f"{np.count_nonzero(differs):,} people are one and not the other: "
                f"{examples(labels[differs])}. Check `cases` and `controls`."
            )
        case = np.flatnonzero(is_case)
        if not len(case):
            raise ValueError("The sample has no events, so no cases. Check `y` and the masks.")
        refuse_eventless_cases(case, follow_up, labels, "")
        return cls(case, np.flatnonzero(is_control), cases is not None, controls is not None)


def recipe_from_members(
    frame: pd.DataFrame,
    matching: Matching,
    roster: Roster,
    members: SampleMembers,
    n_controls: Any,
    groups: EventGroups,
    register: Roster | None = None,
    n_events: Floats | None = None,
) -> Recipe:
    """With a `register`, the people are its sample, and `n_events` are its events by group."""
    labels, sets = frame.index, CasePools.one_each(matching, roster, members.case)
    refuse_barred_controls(sets, members.control, labels)
    wanted = read_n_controls(n_controls, labels, sets.case)
    if register is not None:
        n_eligible = _count_in_register(sets, register, labels)
    else:
        n_eligible = sets.eligibility.n_in_pool
        if not matching.reuse_controls:
            n_eligible = _typical_pool_sizes(sets, wanted)
        if len(unmatched := find_unmatched(sets, members.control[:0], np.empty(0))):
            groups = groups.set_apart(unmatched)
            if not members.cases_stated:
                warn_of_unmatched(
                    labels[unmatched],
                    len(members.case),
                    "If their covariates are known, mark them in `sampled`. If not, name the "
                    "study's cases with `cases`, and conclude nothing about people like them.",
                )
    selection = groups.selection(members.case, n_events)
    study = NestedStudy(
        sets,
        n_eligible,
        np.minimum(wanted, n_eligible),
        int(np.count_nonzero(wanted > n_eligible)),
        selection,
        members.control,
        control_set=None,
        set_labels=None,
        knows_cases_as_controls=members.controls_stated,
        register=register,
    )
    check_against_protocol(study, frame, has_cohort=True)
    if selection.is_partial and not members.cases_stated:
        warn(
            "Some of the cohort's events were not sampled, so some sampled events may have been "
            "drawn only as controls, yet all are taken as cases. Say which are with `cases`.",
            DesignWarning,
        )
    return Recipe.of_study(labels, study, roster.follow_up, (register or roster).follow_up)


def _typical_pool_sizes(sets: CasePools, wanted: Ints) -> Ints:
    """The sizes of pools from which earlier controls are gone, when the sets are not known.

    The protocol is replayed on the cohort a few times, from a fixed seed. The sizes are harmonic
    means, which give each pool its mean sampling fraction. A pool that is nearly always taken
    whole gets its mean size instead.
    """
    eligibility, rng = sets.eligibility, np.random.default_rng(0)
    n_replays = int(np.clip(_REPLAYED_CONTROLS // max(wanted.sum(), 1), *_REPLAYS))
    sizes = np.array(
        [eligibility.n_eligible(*eligibility.draw(wanted, rng)) for _ in range(n_replays)]
    )
    harmonic = 1 / (1 / np.maximum(sizes, np.maximum(wanted, 1))).mean(axis=0)
    is_short = harmonic < wanted + 0.5
    short_size = np.minimum(sizes.mean(axis=0), wanted)
    return np.rint(np.where(is_short, short_size, harmonic)).astype(np.intp)


def _count_in_register(sets: CasePools, register: Roster, labels: pd.Index) -> Ints:
    matching = sets.matching
    case_is_counted = matching.tied_cases == matching.later_cases == "eligible"
    n_eligible = sets.eligibility.in_register(register).n_in_pool - case_is_counted
    if (fewer := n_eligible < sets.eligibility.n_in_pool).any():
        raise ValueError(
            "The cohort has fewer people at risk than the sample itself, at the times of the "
            f"cases {examples(labels[sets.case[fewer]])}. It must hold everyone, the sampled "
            "included, with times and matching values recorded as in the sample."
        )
    return n_eligible


def place_in_register(
    frame: pd.DataFrame,
    follow_up: FollowUp,
    matching: Matching,
    register: Roster,
    match: Any,
    caliper: Any,
) -> tuple[Roster, Roster]:
    """The sample in the register's strata, and the register, with their ties made exact."""
    positions = column_positions(frame.columns, match, "match")
    stratum = match_strata(frame, positions, matching.levels, "match")
    if (stratum < 0).any():
        raise ValueError(
            f"The sampled people {examples(frame.index[stratum < 0])} have values of `match` "
            "that nobody in `cohort_X` has. Code them alike in both tables."
        )
    both, n = FollowUp.concatenate(follow_up, register.follow_up), len(follow_up)
    rows = np.arange(len(both))
    roster = Roster(both.take(rows[:n]), stratum, read_calipers(frame, caliper)[2])
    return roster, replace(register, follow_up=both.take(rows[n:]))
