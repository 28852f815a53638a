"""The recipe of a nested case-control study whose matched sets are known."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sknccs._numerics.indexing import EVERYONE
from sknccs._tables import as_column, check_labels, examples, read_strata
from sknccs._typing import Floats, Ints
from sknccs.design._checks.protocol import check_against_protocol
from sknccs.design._reading.case_arguments import EventGroups
from sknccs.design._reading.cohort_table import CohortTable
from sknccs.design._reading.nested import set_checks
from sknccs.design._reading.nested.unmatched_events import find_unmatched, warn_of_unmatched
from sknccs.design._reading.row_numbers import with_matched_file
from sknccs.design._reading.set_tables import ROW_NUMBER_HINT, UserSetTable
from sknccs.design._studies.case_selection import CaseSelection
from sknccs.design._studies.counter_matched import CounterMatchedStudy, LevelDraws
from sknccs.design._studies.matching import CasePools, Matching, Roster
from sknccs.design._studies.nested import NestedStudy
from sknccs.design._studies.recipe import Recipe
from sknccs.design._studies.sets_only import SetsOnlyStudy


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
        set_checks.refuse_eventless_cases(case, roster.by_person.follow_up, labels, ROW_NUMBER_HINT)
        a_case = np.empty(len(table.set_labels), dtype=np.intp)
        a_case[table.member_set[table.is_case]] = roster.last_row(case)
        # Without reuse the order of tied sets changes their pools, and their labels give it.
        tie_break = a_case if matching.reuse_controls else np.arange(len(a_case))
        order = np.lexsort((tie_break, roster.follow_up.time[a_case], roster.stratum[a_case]))
        number, set_labels = np.argsort(order), table.set_labels[order]
        cases, controls = (table.member_rows(person, number, flag) for flag in (True, False))
        case_set, control_set = number[table.member_set[cases]], number[table.member_set[controls]]
        sets = CasePools(matching, roster, roster.last_row(person[cases]), case_set)
        set_checks.check_tied_cases(sets, set_labels)
        row = roster.row_at(person[controls], sets.times.time[control_set])
        set_checks.check_controls(sets, row, control_set, labels, set_labels)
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
        set_checks.check_levels(draws, counted * (not all_sampled), control_draw, given.labels)
        labels = given.labels[draws.draw_set]
        has_cohort = _is_cohort(counted, n_eligible, all_sampled, labels, "The column of offsets")
    else:
        set_checks.check_levels(draws, n_eligible, control_draw, given.labels)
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
            "column is not needed."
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
