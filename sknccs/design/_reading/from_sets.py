"""The recipe of a nested case-control study whose matched sets are known."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sknccs._numerics.indexing import EVERYONE
from sknccs._tables import as_column, check_labels, examples, read_strata
from sknccs._typing import Bools, Floats, Ints
from sknccs.design._checks.protocol import check_against_protocol, warn_if_matching_is_omitted
from sknccs.design._reading.case_arguments import EventGroups
from sknccs.design._reading.set_tables import ROW_NUMBER_HINT, UserSetTable
from sknccs.design._studies.case_selection import CaseSelection
from sknccs.design._studies.matching import CasePools, Matching, Roster
from sknccs.design._studies.nested import NestedStudy
from sknccs.design._studies.recipe import Recipe
from sknccs.design._studies.sets_only import SetsOnlyStudy
from sknccs.outcome._api import FollowUp


def recipe_from_sets(
    frame: pd.DataFrame,
    matching: Matching,
    roster: Roster,
    table: UserSetTable,
    person: Ints,
    n_at_risk: Floats | None,
    groups: EventGroups,
    case_fraction: Any,
) -> Recipe:
    labels, follow_up = frame.index, roster.follow_up
    refuse_eventless_cases(person[table.is_case], follow_up, labels, ROW_NUMBER_HINT)
    a_case = np.empty(len(table.set_labels), dtype=np.intp)
    a_case[table.member_set[table.is_case]] = person[table.is_case]
    order = np.lexsort((a_case, follow_up.time[a_case], roster.stratum[a_case]))
    number, set_labels = np.argsort(order), table.set_labels[order]
    sets = CasePools(matching, roster, *table.members(person, number, cases=True))
    control, control_set = table.members(person, number, cases=False)
    _check_tied_cases(sets, set_labels)
    _check_controls(sets, control, control_set, labels, set_labels)

    n_eligible = np.rint(sets.pools.sum()).astype(np.intp)
    has_cohort = True
    if n_at_risk is not None:
        stated = n_at_risk[order].astype(np.intp) - sets.n_cases
        has_cohort = _is_cohort(
            n_eligible, stated, len(np.unique(person)) == len(labels), set_labels
        )
        n_eligible = stated
    n_drawn = np.bincount(control_set, minlength=len(sets))
    exhausted = (n_drawn == n_eligible) & (
        n_drawn < np.median(n_drawn / sets.n_cases) * sets.n_cases
    )
    study = NestedStudy(
        sets,
        n_eligible,
        n_drawn,
        int(np.count_nonzero(exhausted | (n_drawn == 0))),
        _read_selection(groups, sets.case, has_cohort, case_fraction),
        control,
        control_set,
        set_labels,
    )
    check_against_protocol(study, labels, has_cohort)
    warn_if_matching_is_omitted(study, frame)
    return Recipe.of_study(labels, study, follow_up, follow_up if has_cohort else None)


def recipe_from_matched(table: UserSetTable, subject_column: Any) -> Recipe:
    if subject_column is None or (
        subject_column == "subject" and subject_column not in table.frame.columns
    ):
        labels, person = table.frame.index, np.arange(len(table.frame))
        check_labels(labels, "`sets`")
    else:
        column = as_column(table.subjects(subject_column), "`sets`")[0]
        person, levels = read_strata(column.to_frame(), [0], "`sets`")
        labels = pd.Index(levels.iloc[:, 0]).rename(
            None if column.name == "subject" else column.name
        )
        table.refuse_repeats(person, labels)
    number = np.arange(len(table.set_labels))
    study = SetsOnlyStudy(
        len(labels),
        *table.members(person, number, cases=True),
        *table.members(person, number, cases=False),
        table.set_labels,
    )
    return Recipe.of_study(labels, study, study.follow_up, None)


def refuse_eventless_cases(case: Ints, follow_up: FollowUp, labels: pd.Index, hint: str) -> None:
    if len(eventless := case[~follow_up.event[case]]):
        raise ValueError(
            f"{len(eventless):,} of the cases have no event in `y`: {examples(labels[eventless])}. "
            f"`y` must be the outcome that they were drawn for, row for row with `X`.{hint}"
        )


def _check_tied_cases(sets: CasePools, set_labels: pd.Index) -> None:
    roster, first = sets.roster, sets.first_case[sets.case_set]
    differs = roster.follow_up.time[sets.case] != roster.follow_up.time[first]
    differs |= roster.stratum[sets.case] != roster.stratum[first]
    differs |= (roster.measures[sets.case] != roster.measures[first]).any(axis=1)
    if differs.any():
        raise ValueError(
            "Cases that share a set must have the same time and matching values, but those of "
            f"the sets {examples(set_labels[np.unique(sets.case_set[differs])])} do not. Mark as "
            "a case only the person whom a set was drawn for, not a control who fell ill later."
        )


def _check_controls(
    sets: CasePools, control: Ints, control_set: Ints, labels: pd.Index, set_labels: pd.Index
) -> None:
    def refuse(bad: Bools, fault: str, way_out: str) -> None:
        if bad.any():
            raise ValueError(
                f"{np.count_nonzero(bad):,} of the controls {fault}: the subjects "
                f"{examples(labels[control[bad]])}, in the sets "
                f"{examples(set_labels[control_set[bad]])}. {way_out}"
            )

    roster, matching, time = sets.roster, sets.matching, sets.times.time[control_set]
    refuse(
        roster.stratum[control] != sets.times.stratum[control_set],
        f"do not match their case on {examples(matching.levels.columns)}",
        "Give `match` as it was when the sets were drawn.",
    )
    refuse(
        (roster.follow_up.entry[control] >= time) | (roster.follow_up.time[control] < time),
        "were not at risk at their case's time (entry < time <= exit)",
        "Give `y` on the time scale that the sets were drawn on. `Epi::ccwc` also draws people "
        "who enter at that very time: move all entries a little earlier to allow them.",
    )
    refuse(
        ~sets.pools.is_at_risk(control, control_set),
        "are not at risk, being cases tied with their own case",
        "Use `tied_cases='eligible'`.",
    )
    refuse(
        ~sets.pools.is_within_calipers(control, control_set),
        f"do not match their case within the caliper on {examples(matching.calipers)}",
        "Give `caliper` as it was when the sets were drawn.",
    )


def _is_cohort(counted: Ints, stated: Ints, all_sampled: bool, set_labels: pd.Index) -> bool:
    """Whether the people are the cohort that `n_at_risk` counts, rather than its sample."""
    wrong = stated < counted if all_sampled else stated != counted
    if wrong.any():
        k = int(np.argmax(wrong))
        raise ValueError(
            f"`n_at_risk` disagrees with `X` and `y` for {np.count_nonzero(wrong):,} sets: for set "
            f"{examples(set_labels[[k]])} it leaves {stated[k]:,} eligible controls, where they "
            f"have {counted[k]:,}. It counts the case and everyone eligible. Check `match`, "
            "`caliper` and `tied_cases`, and pass either the whole cohort or only the sampled "
            "people."
        )
    return bool((stated == counted).all())


def _read_selection(
    groups: EventGroups, case: Ints, has_cohort: bool, case_fraction: Any
) -> CaseSelection:
    if case_fraction is not None:
        if has_cohort:
            raise ValueError("`case_fraction` is counted from the cohort here. Leave it out.")
        return groups.selection(case, groups.count(case) / groups.fractions(case_fraction))
    selection = groups.selection(case)
    if not has_cohort and selection.is_partial:
        others = np.count_nonzero(selection.probability(EVERYONE)) - len(case)
        raise ValueError(
            f"{others:,} of the controls have the event but are the case of no set, so not every "
            "event was a case, and without the cohort their share is unknown. Give it as "
            "`case_fraction`."
        )
    return selection
