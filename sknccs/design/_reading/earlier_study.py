"""Carrying the sets of an earlier study into a new draw, for `NCCSampler.fit(keep=...)`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sknccs._numerics.drawing import draw_from_groups
from sknccs._numerics.indexing import mask_of, positions_in
from sknccs._tables import examples, locate
from sknccs._typing import Bools, Floats, Ints
from sknccs._warnings import warn
from sknccs.design._design import Design
from sknccs.design._reading.case_arguments import EventGroups
from sknccs.design._reading.changes import require_cohort
from sknccs.design._reading.cohort_table import CohortTable
from sknccs.design._reading.labelled_rows import find_people, is_mask, read_mask
from sknccs.design._reading.set_tables import with_more_labels
from sknccs.design._studies.matching import CasePools, KeptControls, Matching, Roster
from sknccs.design._studies.study import SetMembers, Study
from sknccs.design._views.set_rows import read_sets
from sknccs.exceptions import DesignWarning


def read_unavailable(unavailable: Any, labels: pd.Index) -> Bools:
    """A flag for each person of the cohort, from their labels or from a mask."""
    if not pd.api.types.is_list_like(unavailable):
        unavailable = [] if unavailable is None else [unavailable]
    if is_mask(unavailable, "`unavailable`", (len(labels),)):
        return read_mask(unavailable, labels, "`unavailable`")
    given = unavailable.index if isinstance(unavailable, pd.DataFrame) else unavailable
    return mask_of(locate(given, labels, name="`unavailable`", within="the cohort"), len(labels))


def warn_of_unavailable_cases(case: Ints, unavailable: Bools, labels: pd.Index) -> None:
    if len(gone := case[unavailable[case]]):
        warn(
            f"{len(gone):,} of the people in `unavailable` are cases ({examples(labels[gone])}). "
            "Nobody can replace a case, so they stay in the design, as no set's control. Call "
            "`design.drop_unmeasured` with their labels before the analysis.",
            DesignWarning,
            key="unavailable cases",
        )


@dataclass(frozen=True, eq=False)
class EarlierStudy:
    """A study whose sets are to be kept, and where its people are in today's cohort.

    Attributes
    ----------
    study : Study
    members : SetMembers
    person : array of int
        For each of the study's people, their position in today's cohort, or -1.
    cohort : CohortTable
        Today's.
    """

    study: Study
    members: SetMembers
    person: Ints
    cohort: CohortTable

    @classmethod
    def read(
        cls, keep: Any, cohort: CohortTable, matching: Matching, is_counter_matched: bool
    ) -> EarlierStudy:
        if not isinstance(keep, Design):
            raise TypeError(
                f"`keep` must be a design, not {type(keep).__name__}. Pass an earlier sampler's "
                "`design_`, or describe the old sets with `NCCDesign.from_sets` and the register "
                "as it was when they were drawn."
            )
        recipe = keep._recipe
        members = read_sets(recipe, "`keep`")
        require_cohort(recipe, "`keep` needs")
        assert members.matching is not None
        rules = [
            _rule(members.matching, members.case_offset is not None),
            _rule(matching, is_counter_matched),
        ]
        if differing := [name for name in rules[0] if rules[0][name] != rules[1][name]]:
            raise ValueError(
                f"`keep` was drawn with another `{differing[0]}` than this sampler has "
                f"({recipe.study.describe()}). One study has one rule: give the sampler the same "
                "arguments, or draw a second study and join the two with `combine_designs`."
            )
        return cls(recipe.study, members, find_people(cohort.at_entry, recipe, "`X`"), cohort)

    def draw_cases(
        self, groups: EventGroups, events: Ints, fraction: Floats, rng: np.random.Generator
    ) -> Ints:
        """The earlier cases among `events`, and enough others to make up each group's `fraction`.

        Events that the earlier register showed and new ones each get that fraction.
        """
        is_kept = np.isin(events, self.person[self.study.case])
        cell = 2 * groups.group[events] + np.isin(events, self.person[self.study.follow_up.event])
        n_cells = 2 * len(fraction)
        wanted = np.floor(np.repeat(fraction, 2) * np.bincount(cell, minlength=n_cells) + 0.5)
        needed = wanted - np.bincount(cell[is_kept], minlength=n_cells)
        drawn = draw_from_groups(cell[~is_kept], needed.astype(np.intp), rng)
        return np.union1d(events[is_kept], events[~is_kept][drawn])

    def extend(
        self, matching: Matching, roster: Roster, case: Ints, unavailable: Bools
    ) -> tuple[CasePools, Ints, KeptControls]:
        """The sets of these cases, each one's earlier set or -1, and the controls who stay."""
        members, n_old = self.members, len(self.members.labels)
        row, key = roster.last_row(case), self._earlier_sets(roster, case)
        key[key < 0] = n_old + np.arange(np.count_nonzero(key < 0))
        order = np.lexsort((key, roster.follow_up.time[row], roster.stratum[row]))
        begins = np.diff(key[order], prepend=-1) != 0
        sets = self._in_waves(CasePools(matching, roster, row[order], np.cumsum(begins) - 1))
        old_set = np.where(key[order][begins] < n_old, key[order][begins], -1)

        new_set = np.full(n_old, -1)
        new_set[old_set[old_set >= 0]] = np.flatnonzero(old_set >= 0)
        person, control_set = self.person[self.study.control], new_set[members.control_set]
        is_eligible = (person >= 0) & (control_set >= 0)
        control_row = roster.row_at(np.maximum(person, 0), sets.times.time[control_set])
        is_eligible &= sets.pools.contains(control_row, np.maximum(control_set, 0))
        self._report(new_set < 0, ~is_eligible & (control_set >= 0))
        stays = is_eligible & ~unavailable[person]

        number, fresh = old_set.copy(), np.flatnonzero(old_set < 0)
        number[fresh[np.argsort(sets.times.time[fresh], kind="stable")]] = n_old + np.arange(
            len(fresh)
        )
        labels = with_more_labels(members.labels, len(fresh), "new")[number]
        return (
            sets,
            old_set,
            KeptControls(control_row[stays], control_set[stays], unavailable, labels),
        )

    def n_wanted(self, old_set: Ints, requested: Ints) -> Ints:
        """Earlier sets keep their size, unless they had used up their pool and got too few."""
        members, n = self.members, len(self.members.labels)
        size = np.bincount(members.control_set, minlength=n)
        took_all = size + np.bincount(members.case_set) == members.columns["n_at_risk"]
        own = np.where(took_all[old_set], np.maximum(size[old_set], requested), size[old_set])
        return np.where(old_set < 0, requested, own)

    def _earlier_sets(self, roster: Roster, case: Ints) -> Ints:
        """Each case's earlier set, or -1. Cases go on sharing a set only while they are tied."""
        place = np.append(positions_in(case, len(self.cohort.labels)), -1)[
            self.person[self.study.case]
        ]
        old_set, place = self.members.case_set[place >= 0], place[place >= 0]
        now = roster.take(roster.last_row(case[place]))
        then = self.study.follow_up.time[self.study.case][
            np.isin(self.person[self.study.case], case)
        ]
        n_same = np.count_nonzero(np.isclose(now.follow_up.time, then, rtol=0.01))
        if n_same < len(self.study.case) / 2:
            raise ValueError(
                f"Only {n_same:,} of the {len(self.study.case):,} cases of `keep` have an event at "
                "about the same time in `y`. `X` and `y` must be a later version of the same "
                "register: with the same labels, outcome, `cause` and time scale."
            )
        first = np.searchsorted(old_set, old_set)
        values = np.column_stack([now.follow_up.time, now.stratum, now.measures])
        key = np.full(len(case), -1)
        key[place] = np.where((values == values[first]).all(axis=1), old_set, -1)
        return key

    def _in_waves(self, sets: CasePools) -> CasePools:
        """The sets with `Roster.known_until`, for each earlier register that changes some pool."""
        study, old, roster = self.study, self.members.roster, sets.roster
        assert old is not None
        # An earlier case stays with its own register, even if its date has been corrected since.
        columns = [np.where(mask_of(study.case, len(self.person)), np.inf, study.follow_up.time)]
        if old.known_until is not None:
            columns[:0] = old.known_until[old.last_row(np.arange(len(self.person)))].T
        found = np.flatnonzero(self.person >= 0)
        for column in columns:
            known = np.full(len(self.cohort.labels), -np.inf)
            known[self.person[found]] = column[found]
            earlier = () if sets.roster.known_until is None else (sets.roster.known_until,)
            known = np.column_stack([*earlier, known[roster.owner(np.arange(len(roster)))]])
            split = replace(sets, roster=replace(roster, known_until=known))
            if not np.array_equal(split.eligibility.n_in_pool, sets.eligibility.n_in_pool):
                sets = split
        return sets

    def _report(self, is_set_lost: Bools, is_control_lost: Bools) -> None:
        labels, of_control = self.members.labels, self.members.control_set
        findings = []
        if is_set_lost.any():
            findings.append(
                f"{is_set_lost.sum():,} of its sets ({examples(labels[is_set_lost], 3)}) are left "
                "out, since their case is not a case in `y`"
            )
        if is_control_lost.any():
            sets = labels[np.unique(of_control[is_control_lost])]
            findings.append(
                f"{is_control_lost.sum():,} of its {len(of_control):,} controls, in the sets "
                f"{examples(sets, 3)}, are replaced, since they are not eligible by `X` and `y`"
            )
        if findings:
            warn(
                f"The register contradicts `keep`: {'; and '.join(findings)}. If its records were "
                "corrected, the new design is right. If not, check the labels, the follow-up and "
                "the matching variables.",
                DesignWarning,
                key="corrected register",
            )


def _rule(matching: Matching, is_counter_matched: bool) -> dict[str, Any]:
    """The sampler's arguments that say who is eligible."""
    protocol = ("tied_cases", "entry_ties", "later_cases", "reuse_controls")
    return {
        "match": set(matching.levels.columns),
        "caliper": dict(zip(matching.calipers, matching.widths.tolist(), strict=True)),
        "counter_match": is_counter_matched,
        **{name: getattr(matching, name) for name in protocol},
    }
