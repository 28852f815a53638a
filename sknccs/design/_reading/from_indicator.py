"""The recipe of a nested case-control study of which only the members are known."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import column_positions, examples, match_strata
from sknccs._typing import Bools, Ints
from sknccs._warnings import warn
from sknccs.design._checks.protocol import check_against_protocol
from sknccs.design._reading.case_arguments import read_n_controls
from sknccs.design._reading.from_sets import refuse_eventless_cases
from sknccs.design._reading.labelled_rows import read_mask
from sknccs.design._reading.people import read_calipers
from sknccs.design._studies.case_selection import CaseSelection
from sknccs.design._studies.matching import CasePools, Matching, Roster
from sknccs.design._studies.nested import NestedStudy
from sknccs.design._studies.recipe import Recipe
from sknccs.exceptions import DesignWarning
from sknccs.outcome._api import FollowUp


@dataclass(frozen=True)
class Roles:
    """Who is a case and who a control, and whether the user said so."""

    case: Ints
    control: Ints
    cases_stated: bool
    controls_stated: bool

    @classmethod
    def read(
        cls, labels: pd.Index, follow_up: FollowUp, sampled: Bools, cases: Any, controls: Any
    ) -> Roles:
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


def recipe_from_roles(
    labels: pd.Index,
    matching: Matching,
    roster: Roster,
    roles: Roles,
    n_controls: Any,
    selection: CaseSelection,
    register: Roster | None = None,
) -> Recipe:
    sets = CasePools.one_each(matching, roster, roles.case)
    if register is None:
        n_eligible = np.rint(sets.pools.sum()).astype(np.intp)
    else:
        n_eligible = _count_in_register(sets, register, labels)
    wanted = read_n_controls(n_controls, labels, sets.case)
    study = NestedStudy(
        sets,
        n_eligible,
        np.minimum(wanted, n_eligible),
        int(np.count_nonzero(wanted > n_eligible)),
        selection,
        roles.control,
        control_set=None,
        set_labels=None,
        knows_cases_as_controls=roles.controls_stated,
        register=register,
    )
    check_against_protocol(study, labels, has_cohort=True)
    if selection.is_partial and not roles.cases_stated:
        warn(
            "Some of the cohort's events were not sampled, so some sampled events may have been "
            "drawn only as controls, yet all are taken as cases. Say which are with `cases`.",
            DesignWarning,
        )
    return Recipe.of_study(labels, study, roster.follow_up, (register or roster).follow_up)


def _count_in_register(sets: CasePools, register: Roster, labels: pd.Index) -> Ints:
    nobody = np.empty(0, dtype=np.intp)
    n_eligible = np.rint(sets.pools_in(register, nobody, nobody).sum()).astype(np.intp)
    n_eligible -= sets.matching.tied_cases == "eligible"
    if (fewer := n_eligible < np.rint(sets.pools.sum())).any():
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
