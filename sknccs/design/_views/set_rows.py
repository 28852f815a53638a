"""Finding the members of a study's matched sets among rows of follow-up."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sknccs._numerics.indexing import expand_ranges, mask_of, order_by, positions_in
from sknccs._typing import Ints
from sknccs.design._studies.recipe import Recipe
from sknccs.design._studies.study import SetMembers, Study, UnsupportedError
from sknccs.outcome._api import FollowUp

USE_WEIGHTS = "Use `IPWCoxRegressor`."


def sets_needed(owner: str, found: str, way_out: str = USE_WEIGHTS) -> ValueError:
    """The error for a design whose matched sets `owner` cannot use."""
    return ValueError(f"{owner} needs the matched sets of one study, but {found}. {way_out}")


def read_sets(recipe: Recipe, owner: str) -> SetMembers:
    """The matched sets of a design, which must still be one study with its cases."""
    if len(recipe.parts) > 1:
        raise sets_needed(owner, "the design is from `combine_designs`")
    try:
        members = recipe.study.set_members()
    except UnsupportedError as error:
        raise sets_needed(owner, f"this is {error.found}", error.way_out) from None
    if recipe.parts[0].controls_only:
        raise sets_needed(owner, "`controls_only` has taken the cases out of them")
    if len(recipe.labels) > len(recipe.study.follow_up):
        raise sets_needed(owner, "`add_cases` has brought in people who were not in the study")
    return members


def refuse_another_outcome(study: Study, person: Ints, rows: FollowUp, owner: str) -> None:
    """Refuse rows from `with_outcome` that have follow-up or events that the study did not have.

    Recoding the causes, censoring some of them, and cutting follow-up short all pass.
    """
    drawn, tolerance = study.follow_up.take(person), 1e-9 * np.abs(rows.time).max()
    added = (rows.time > drawn.time + tolerance) | (rows.start < drawn.start - tolerance)
    added |= rows.event & (~drawn.event | (rows.time < drawn.time - tolerance))
    # An event with no sets may be a competing cause, but may not share a code with the cases.
    has_sets = np.isin(drawn.cause, study.follow_up.cause[study.case])
    codes = rows.cause[rows.event & has_sets]
    added |= ~has_sets & np.isin(rows.cause, codes)
    order = np.lexsort((rows.time, rows.entry, person))
    overlaps = (np.diff(person[order]) == 0) & (rows.entry[order][1:] < rows.time[order][:-1])
    if added.any() or overlaps.any() or not len(codes):
        raise sets_needed(
            owner, "the sample is reused for another outcome than the one they were drawn for"
        )


@dataclass(frozen=True, eq=False)
class SetRows:
    """The row of each member of each set whose case has the event in the rows.

    Attributes
    ----------
    case, control : arrays of int
        Positions in ``study.case`` and ``study.control``, in ascending order.
    case_row, control_row : arrays of int
        The row that each has at risk at the set's time.
    """

    case: Ints
    case_row: Ints
    control: Ints
    control_row: Ints

    @classmethod
    def find(cls, recipe: Recipe, members: SetMembers, subject: Ints, rows: FollowUp) -> SetRows:
        """Search the rows of each member; `subject` is each row's position among the subjects."""
        people = np.concatenate([recipe.study.case, recipe.study.control])
        # Everyone who is not a subject shares the position -1, which has no rows.
        position = positions_in(recipe.subjects, len(recipe.labels))
        member, row = rows_of(position[people], subject, len(recipe.subjects))
        return cls.among(members, member, row, rows)

    @classmethod
    def among(cls, members: SetMembers, member: Ints, row: Ints, rows: FollowUp) -> SetRows:
        """Of these pairs of member and row, keep the cases' events and the controls then at risk.

        `member` is ascending, and numbers the study's cases and then its controls.
        """
        n_cases, n_sets = len(members.case_set), len(members.labels)
        is_case = (member < n_cases) & rows.event[row]
        case, case_row = member[is_case], row[is_case]
        first_control = np.searchsorted(member, n_cases)
        control, control_row = member[first_control:] - n_cases, row[first_control:]
        case_set, control_set = members.case_set[case], members.control_set[control]
        if members.matching is None:
            kept = mask_of(case_set, n_sets)[control_set]
        else:
            time = np.full(n_sets, np.nan)
            time[case_set] = rows.time[case_row]
            time = time[control_set]
            kept = (rows.entry[control_row] < time) & (time <= rows.time[control_row])
            if members.matching.entry_ties == "include":
                has_row = mask_of(control[kept], len(members.control_set))[control]
                kept |= ~has_row & (rows.entry[control_row] == time)
        return cls(case, case_row, control[kept], control_row[kept])


def rows_of(wanted: Ints, owner: Ints, n_owners: int) -> tuple[Ints, Ints]:
    """Every row whose `owner` is in `wanted`: the position in `wanted`, and the row.

    An entry of -1 in `wanted` has no rows.
    """
    n_rows = np.bincount(owner, minlength=n_owners + 1)
    if n_rows.max() <= 1:
        row = np.full(n_owners + 1, -1)
        row[owner] = np.arange(len(owner))
        row = row[wanted]
        position = np.flatnonzero(row >= 0)
        return position, row[position]
    stop = np.cumsum(n_rows)
    position, place = expand_ranges((stop - n_rows)[wanted], stop[wanted])
    return position, order_by(owner, n_owners)[place]
