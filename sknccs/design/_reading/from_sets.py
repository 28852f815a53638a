"""The recipe of a nested study whose sets are known, and errors for impossible sets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sknccs._numerics.indexing import EVERYONE, mask_of
from sknccs._tables import as_column, check_labels, examples, read_strata
from sknccs._typing import Bools, Floats, Ints
from sknccs._warnings import warn
from sknccs.design._checks.protocol import check_against_protocol
from sknccs.design._reading.case_arguments import EventGroups
from sknccs.design._reading.cohort_table import CohortTable
from sknccs.design._reading.labelled_rows import with_matched_file
from sknccs.design._reading.set_tables import ROW_NUMBER_HINT, UserSetTable
from sknccs.design._studies.counter_matched import CounterMatchedStudy, LevelDraws
from sknccs.design._studies.draws import CaseSelection
from sknccs.design._studies.matching import CasePools, Matching, Roster
from sknccs.design._studies.nested import NestedStudy
from sknccs.design._studies.recipe import Recipe
from sknccs.design._studies.sets_only import SetsOnlyStudy
from sknccs.exceptions import DesignWarning
from sknccs.outcome._api import FollowUp

_UNLIKELY = 0.01


@dataclass(frozen=True)
class SortedSets:
    """A user's sets in a study's order, checked against the matching rule.

    Attributes
    ----------
    sets : CasePools
    labels : Index
        The user's label of each set.
    order : array of int
        The number of each set in the user's table.
    control_row, control_set : arrays of int
        Each control's row of the roster, and their set.
    table_row : array of int
        The row in the user's table of each case, and then of each control.
    """

    sets: CasePools
    labels: pd.Index
    order: Ints
    control_row: Ints
    control_set: Ints
    table_row: Ints

    @classmethod
    def read(
        cls, table: UserSetTable, person: Ints, labels: pd.Index, matching: Matching, roster: Roster
    ) -> SortedSets:
        """`person` is the position in `labels` of each row of the table."""
        case = person[table.is_case]
        refuse_eventless_cases(case, roster.by_person.follow_up, labels, ROW_NUMBER_HINT)
        a_case = np.empty(len(table.set_labels), dtype=np.intp)
        a_case[table.member_set[table.is_case]] = roster.last_row(case)
        # Without reuse the order of tied sets changes their pools, and their labels give it.
        tie_break = a_case if matching.reuse_controls else np.arange(len(a_case))
        order = np.lexsort((tie_break, roster.follow_up.time[a_case], roster.stratum[a_case]))
        number, set_labels = np.argsort(order), table.set_labels[order]
        cases, controls = (table.member_rows(person, number, flag) for flag in (True, False))
        case_set, control_set = number[table.member_set[cases]], number[table.member_set[controls]]
        sets = CasePools(matching, roster, roster.last_row(person[cases]), case_set)
        check_tied_cases(sets, set_labels)
        row = roster.row_at(person[controls], sets.times.time[control_set])
        check_controls(sets, row, control_set, labels, set_labels)
        return cls(sets, set_labels, order, row, control_set, np.r_[cases, controls])


def recipe_from_sets(
    cohort: CohortTable,
    matching: Matching,
    roster: Roster,
    table: UserSetTable,
    person: Ints,
    *,
    n_at_risk: Floats | None,
    offsets: Floats | None,
    counter_match: Any,
    groups: EventGroups,
    case_fraction: Any,
    unmatched_events: str,
    set_columns: tuple[Any, ...],
) -> Recipe:
    """`set_columns` name the columns of `table` that describe a set rather than a person."""
    if unmatched_events not in ("warn", "omit", "add"):
        raise ValueError(
            f"`unmatched_events` must be 'warn', 'omit' or 'add', not {unmatched_events!r}."
        )
    given = SortedSets.read(table, person, cohort.labels, matching, roster)
    draws = _read_level_draws(cohort, given, counter_match, offsets)
    all_sampled = np.count_nonzero(np.bincount(person)) == len(cohort.labels)
    n_eligible, has_cohort = _read_pool_sizes(given, draws, n_at_risk, offsets, all_sampled)

    if has_cohort:
        time = given.sets.times.time[given.control_set]
        unmatched = find_unmatched(given.sets, given.control_row, time)
        if len(unmatched) and unmatched_events == "add":
            table, person = table.with_lone_cases(len(unmatched)), np.r_[person, unmatched]
            given = SortedSets.read(table, person, cohort.labels, matching, roster)
            draws = _read_level_draws(cohort, given, counter_match, None)
            n_eligible, _ = _read_pool_sizes(given, draws, None, None, all_sampled)
        else:
            groups = groups.set_apart(unmatched)
            if len(unmatched) and unmatched_events == "warn":
                warn_of_unmatched(
                    cohort.labels[unmatched],
                    len(given.sets.case),
                    "If their covariates are known, pass `unmatched_events='add'`, which makes "
                    "them cases. If not, pass 'omit', and conclude nothing about people like them.",
                )

    sets = given.sets
    by_set = n_eligible if draws is None else draws.by_set(n_eligible)
    n_drawn = np.bincount(given.control_set, minlength=len(sets))
    is_small = n_drawn < np.median(n_drawn / sets.n_cases) * sets.n_cases
    # A counter-matched set is short when one level runs out, with others left in the pool.
    exhausted = is_small & ((n_drawn == by_set) | (draws is not None))
    fields = (
        sets,
        by_set,
        n_drawn,
        int(np.count_nonzero(exhausted | (n_drawn == 0))),
        _read_selection(groups, roster.owner(sets.case), has_cohort, case_fraction),
        roster.owner(given.control_row),
        given.control_set,
        given.labels,
    )
    if draws is None:
        study = NestedStudy(*fields)
    else:
        study = CounterMatchedStudy(*fields, draws=draws, n_eligible_by_draw=n_eligible)
    frame = cohort.frame
    if not has_cohort:
        # The people were probably taken from the file of sets, whose own columns look matched on.
        names = [name for name in set_columns if isinstance(name, str)]
        frame = frame.drop(columns=names, errors="ignore")
    check_against_protocol(study, frame, has_cohort)
    return cohort.recipe(study, is_cohort=has_cohort)


def recipe_from_matched(table: UserSetTable, subject_column: Any, offsets: Floats | None) -> Recipe:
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
    table.warn_if_numbers_are_shared()
    number = np.arange(len(table.set_labels))
    cases, controls = (table.member_rows(person, number, flag) for flag in (True, False))
    if offsets is not None:
        _refuse_shared_sets(table.member_set[cases], table.set_labels)
    study = SetsOnlyStudy(
        len(labels),
        person[cases],
        table.member_set[cases],
        person[controls],
        table.member_set[controls],
        table.set_labels,
        None if offsets is None else offsets[cases],
        None if offsets is None else offsets[controls],
    )
    recipe = Recipe.of_study(labels, study, study.follow_up, None)
    return with_matched_file(recipe, table.frame, person)


def _refuse_shared_sets(case_set: Ints, set_labels: pd.Index) -> None:
    if (shared := np.bincount(case_set) > 1).any():
        raise ValueError(
            f"The sets {examples(set_labels[shared])} have several cases, but a counter-matched "
            "set is drawn around the level of one. Give each case a set of its own."
        )


def _read_level_draws(
    cohort: CohortTable, given: SortedSets, counter_match: Any, offsets: Floats | None
) -> LevelDraws | None:
    if counter_match is None:
        if offsets is not None:
            raise ValueError(
                "`sets` has a column of offsets, so the study was counter-matched, and its weights "
                "depend on the levels. Name that variable with `counter_match`."
            )
        return None
    _refuse_shared_sets(given.sets.case_set, given.labels)
    return cohort.level_draws(given.sets, counter_match)


def _read_pool_sizes(
    given: SortedSets,
    draws: LevelDraws | None,
    n_at_risk: Floats | None,
    offsets: Floats | None,
    all_sampled: bool,
) -> tuple[Ints, bool]:
    """The eligible controls of each draw, and whether the people are the cohort that has them."""
    sets, row = given.sets, given.control_row
    stated = None if n_at_risk is None else n_at_risk[given.order].astype(np.intp) - sets.n_cases
    if draws is None:
        counted = sets.eligibility.n_eligible(row, given.control_set)
        if stated is None:
            return counted, True
        return stated, _is_cohort(counted, stated, all_sampled, given.labels, "`n_at_risk`")

    control_draw = draws.draw_of(row, given.control_set)
    n_eligible, has_cohort = draws.eligibility.n_eligible(row, control_draw), True
    if offsets is not None:
        # Each of a level's m members has the offset log(n / m).
        member_draw = np.r_[draws.eligibility.case_draw, control_draw]
        n_in_level = np.bincount(member_draw, np.exp(offsets[given.table_row]), len(n_eligible))
        # That n also counts earlier controls who, never being reused, have left the pool.
        counted, n_gone = n_eligible, draws.eligibility.n_in_pool - n_eligible
        n_eligible = np.rint(n_in_level).astype(np.intp) - draws.n_cases - n_gone * (n_in_level > 0)
        check_levels(draws, counted * (not all_sampled), control_draw, given.labels)
        labels = given.labels[draws.draw_set]
        has_cohort = _is_cohort(counted, n_eligible, all_sampled, labels, "The column of offsets")
    else:
        check_levels(draws, n_eligible, control_draw, given.labels)
    if stated is not None and not _is_cohort(
        draws.by_set(n_eligible), stated, all_sampled, given.labels, "`n_at_risk`"
    ):
        raise ValueError(
            "Without the cohort, a counter-matched study needs the number at risk in each level, "
            "and `n_at_risk` has only their sum. Give each member's log(n / m), for m of the n at "
            "risk in their level, in the column that `offset_column` names."
        )
    return n_eligible, has_cohort


def _is_cohort(counted: Ints, stated: Ints, all_sampled: bool, labels: pd.Index, name: str) -> bool:
    """Whether the people are the cohort whose pools have the stated sizes, or only its sample."""
    wrong = stated < counted if all_sampled else stated != counted
    if wrong.any():
        k = int(np.argmax(wrong))
        raise ValueError(
            f"{name} disagrees with `X` and `y` for {labels[wrong].nunique():,} sets: for set "
            f"{examples(labels[[k]])} it leaves {stated[k]:,} eligible controls, where they "
            f"have {counted[k]:,}. It counts the case and everyone eligible. Check `match`, "
            "`caliper`, `tied_cases`, `entry_ties`, `reuse_controls` and `later_cases`, and pass "
            "either the whole cohort or only the sampled people. With the whole cohort, the "
            "column is not needed. If the register was updated after the draw, describe the study "
            "with the old one, and extend it with `NCCSampler.fit(X, y, keep=design)`."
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


def refuse_eventless_cases(case: Ints, follow_up: FollowUp, labels: pd.Index, hint: str) -> None:
    if len(eventless := case[~follow_up.event[case]]):
        raise ValueError(
            f"{len(eventless):,} of the cases have no event in `y`: {examples(labels[eventless])}. "
            f"`y` must be the outcome that they were drawn for, row for row with `X`.{hint}"
        )


def refuse_barred_controls(sets: CasePools, control: Ints, labels: pd.Index) -> None:
    if len(barred := np.unique(control[sets.eligibility.is_barred[control]])):
        raise ValueError(
            f"{len(barred):,} of the controls have the event in `y` ({examples(labels[barred])}), "
            "but `later_cases='exclude'` says that no such person was eligible. Leave it out. If "
            "they fell ill after the controls were chosen, end the follow-up in `y` at that date, "
            "and add the rest with `design.with_outcome`."
        )


def check_tied_cases(sets: CasePools, set_labels: pd.Index) -> None:
    roster, first = sets.roster, sets.first_case[sets.case_set]
    differs = roster.follow_up.time[sets.case] != roster.follow_up.time[first]
    differs |= roster.stratum[sets.case] != roster.stratum[first]
    differs |= (roster.measures[sets.case] != roster.measures[first]).any(axis=1)
    if differs.any():
        raise ValueError(
            "Cases that share a set must have the same time and matching values, but those of "
            f"the sets {examples(set_labels[np.unique(sets.case_set[differs])])} do not. Mark as "
            "a case only the person whom a set was drawn for, not a control who fell ill later. "
            "If each centre numbered its own sets, pass both columns as `set_column`."
        )


def check_controls(
    sets: CasePools, row: Ints, control_set: Ints, labels: pd.Index, set_labels: pd.Index
) -> None:
    """Refuse controls who were not eligible. `row` holds their rows at their sets' times."""
    roster, matching, time = sets.roster, sets.matching, sets.times.time[control_set]
    control, entry = roster.owner(row), roster.follow_up.entry[row]

    def refuse(bad: Bools, fault: str, way_out: str) -> None:
        if bad.any():
            raise ValueError(
                f"{np.count_nonzero(bad):,} of the controls {fault}: the subjects "
                f"{examples(labels[control[bad]])}, in the sets "
                f"{examples(set_labels[control_set[bad]])}. {way_out}"
            )

    refuse(
        roster.stratum[row] != sets.times.stratum[control_set],
        f"do not match their case on {examples(matching.levels.columns)}",
        "Give `match` as it was when the sets were drawn.",
    )
    refuse(
        (entry > time) | (roster.follow_up.time[row] < time),
        "were not at risk at their case's time (entry < time <= exit)",
        "Give `y` on the time scale that the sets were drawn on.",
    )
    refuse(
        (entry == time) & (matching.entry_ties == "exclude"),
        "enter at their case's very time, and so were not at risk (entry < time <= exit)",
        "R's `Epi::ccwc` and Stata's `sttocc` draw such people: pass `entry_ties='include'`.",
    )
    refuse_barred_controls(sets, control, labels)
    refuse(
        ~sets.pools.is_at_risk(row, control_set),
        "are not at risk, being cases tied with their own case",
        "Use `tied_cases='eligible'`.",
    )
    refuse(
        ~sets.pools.is_within_calipers(row, control_set),
        f"do not match their case within the caliper on {examples(matching.calipers)}",
        "Give `caliper` as it was when the sets were drawn.",
    )
    if not matching.reuse_controls:
        refuse(
            pd.Index(control).duplicated(),
            "are controls in another set too",
            "So controls were reused: leave out `reuse_controls=False`.",
        )


def check_levels(draws: LevelDraws, n_eligible: Ints, control_draw: Ints, labels: pd.Index) -> None:
    """Refuse counter-matched sets that lack a level in which somebody was eligible."""
    lacking = (n_eligible > 0) & (draws.count(control_draw) + draws.n_cases == 0)
    if lacking.any():
        bad = mask_of(draws.draw_set[lacking], len(labels))
        raise ValueError(
            f"{np.count_nonzero(bad):,} of the {len(bad):,} sets ({examples(labels[bad])}) have "
            f"nobody from a level of {examples(draws.levels.columns)} in which people were "
            "eligible, so they are not counter-matched on it. Give `counter_match` with the levels "
            "that the sets were drawn with, or leave it out. Keep every sampled person in `sets`, "
            "and use `drop_unmeasured` for failed assays."
        )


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
        key="unmatched events",
    )
