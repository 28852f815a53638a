"""A design's matched sets, as far as the rows of a `y` hold them."""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np

from sknccs._numerics.indexing import by_row, group_sum, mask_of, run_starts
from sknccs._numerics.risk_sets import SetTimes
from sknccs._typing import Bools, Floats, Ints
from sknccs.design._design import IndexDateDesign
from sknccs.design._studies.matching import Matching
from sknccs.design._views.case_weights import CaseWeights
from sknccs.design._views.index_dates import SPLIT_FOLLOW_UP
from sknccs.design._views.matched_outcome import read_design
from sknccs.design._views.set_rows import SetRows, sets_needed
from sknccs.outcome._api import FollowUp, Outcome, Units


class MatchedSetsView:
    """The sets whose case is among the rows and has the event, with the controls who are there.

    Sets are numbered from 0. A member is represented by their row at risk at the set's time or,
    with covariates as of the index dates, by their row for that set.

    Attributes
    ----------
    case_row, case_set, control_row, control_set : arrays of int
        Rows of the outcome and their sets, in order of set.
    case_offset, control_offset : arrays of float
        Under counter-matching, the log of the number at risk that each stands for; otherwise 0.
    case_level, control_level : arrays of int or None
        Each one's level of the counter-matching variable, if that is known.
    person : array of shape (n_rows,)
        Each row's position among the study's people.
    at_index_dates : bool
        Whether the outcome has one row for each member of each set.
    """

    def __init__(self, outcome: Outcome, owner: str) -> None:
        self.outcome = outcome
        self._design, self._members = design, members = read_design(outcome, owner)
        recipe, rows = design._recipe, outcome.follow_up
        self._study, self._subject = recipe.study, outcome.subject
        self.person = recipe.subjects[self._subject]
        self.at_index_dates = isinstance(design, IndexDateDesign)
        if isinstance(design, IndexDateDesign):
            member = design._rows.member[outcome.row]
            order = np.argsort(member)
            found = SetRows.among(members, member[order], order, rows)
        else:
            found = SetRows.find(recipe, members, self._subject, rows)
        if not len(found.case):
            raise ValueError(
                f"`y` has no events that are the case of a matched set in its {len(outcome):,} "
                f"rows, and {owner} needs some. In cross-validation use fewer folds, or "
                "`DesignKFold`."
            )
        self._found = found
        present = mask_of(members.case_set[found.case], len(members.labels))
        self._drawn_set, number = np.flatnonzero(present), np.cumsum(present) - 1
        self.case_row, self.case_set = found.case_row, number[members.case_set[found.case]]
        self.control_row = found.control_row
        self.control_set = number[members.control_set[found.control]]
        self.case_offset, self.control_offset = (
            np.zeros(len(found.case)),
            np.zeros(len(found.control)),
        )
        if members.case_offset is not None and members.control_offset is not None:
            self.case_offset = members.case_offset[found.case]
            self.control_offset = members.control_offset[found.control]
        self.case_level = self.control_level = None
        if members.case_level is not None and members.control_level is not None:
            self.case_level = members.case_level[found.case]
            self.control_level = members.control_level[found.control]
        can_move = members.roster is not None and members.roster.person is not None
        if (
            can_move
            and (self.stratum[self.control_row] != self._set_stratum[self.control_set]).any()
        ):
            raise sets_needed(
                owner,
                "some rows of `y` span a change in a matching variable",
                "Give `with_outcome` rows that are split wherever the cohort's were.",
            )

    def __len__(self) -> int:
        return len(self._drawn_set)

    @cached_property
    def first_case(self) -> Ints:
        """The position in `case_row` of each set's first case."""
        return run_starts(self.case_set)

    @cached_property
    def n_cases(self) -> Ints:
        return np.bincount(self.case_set)

    @cached_property
    def n_controls(self) -> Ints:
        return np.bincount(self.control_set, minlength=len(self))

    @property
    def matching(self) -> Matching | None:
        """The rule of matching; None for sets that came without follow-up."""
        return self._members.matching

    @cached_property
    def stratum(self) -> Ints:
        """Each row's position in ``matching.levels``."""
        return self._stratum_at(self.person, self.outcome.follow_up.time)

    @property
    def measures(self) -> Floats:
        """Each row's values of the caliper variables."""
        roster = self._members.roster
        if roster is None:
            return self._study.measures[self.person]
        return roster.measures[roster.row_at(self.person, self.outcome.follow_up.time)]

    @property
    def excludes_cases(self) -> bool:
        """Whether people who become cases were in no pool."""
        return self._members.excludes_cases

    def allowing_for_no_reuse(self) -> MatchedSetsView | None:
        """These sets with offsets that remove the bias of never reusing controls; else None.

        Someone who has been at risk for longer is likelier to have left the pools, but no less
        likely to be a case. If cases were in no pool either, no offset removes the bias.
        """
        if self._members.depletion is None or self.excludes_cases:
            return None
        of_cases, of_controls = np.split(self._members.depletion, [len(self._members.case_set)])
        view = copy(self)
        view.case_offset = self.case_offset + of_cases[self._found.case]
        view.control_offset = self.control_offset + of_controls[self._found.control]
        return view

    @property
    def has_every_row(self) -> bool:
        return len(self.outcome) == len(self._design._row_person)

    @cached_property
    def followed(self) -> Outcome:
        """The outcome with each row's whole follow-up, which rows at index dates do not hold."""
        design = self._design
        if not isinstance(design, IndexDateDesign):
            return self.outcome
        units, row = Units.join(*design._chain.rows), self.outcome.row
        follow_up = units.follow_up.take(units.of_row[design._rows.source[row]])
        return Outcome(follow_up, np.ones(len(row)), None, row)

    def why_no_risks(self, pooled: bool) -> str | None:
        """The reason why the sets give no baseline hazard, if there is one."""
        if self.matching is None:
            return (
                "A design from `NCCDesign.from_matched` gives hazard ratios only: absolute risks "
                "need the subjects' follow-up, and the cohort or the number at risk for each set. "
                "Give those to `NCCDesign.from_sets`."
            )
        if not self.at_index_dates:
            return None
        if self.matching.calipers:
            need = "the effects of the caliper variables, which only a weighted fit can estimate"
        elif np.isnan(self.counted_at_risk(pooled)).any():
            need = (
                "the numbers at risk, which must be estimated with weights in a fold or subgroup, "
                "or where the design does not have them"
            )
        else:
            return None
        return (
            f"These covariates are as of the index dates, so this fit gives hazard ratios only. "
            f"Absolute risks need {need}. For them, split follow-up: {SPLIT_FOLLOW_UP}."
        )

    @cached_property
    def multiplier(self) -> Floats | None:
        """In a perturbed replicate, that of each row's person."""
        perturbation = self._design._perturbation
        return None if perturbation is None else perturbation.multiplier[self.person]

    @cached_property
    def weights(self) -> CaseWeights:
        case, stratum = self.case_row, self.stratum[self.case_row]
        return CaseWeights(
            self._design, self._members, self.outcome, self.person, case, self.case_set, stratum
        )

    @property
    def case_weight(self) -> Floats:
        """How many of the cohort's events each case stands for."""
        return self.weights.of_cases

    @cached_property
    def is_tied_case(self) -> Bools:
        """Whether each row is one of several cases in a set."""
        return mask_of(self.case_row[self.n_cases[self.case_set] > 1], len(self.outcome))

    def shared_by_tied_cases(self, of_controls: Floats) -> Floats:
        """The part of the controls' influences that the cases' own terms do not hold.

        The terms of a set's d cases, taken as independent, hold 1 / d of the variance that comes
        from its controls. The rest is the controls' spread about their mean.
        """
        owner, m = self.control_set, self.n_controls[self.control_set]
        spread = of_controls - by_row(1 / m, group_sum(owner, of_controls, len(self))[owner])
        return by_row(np.sqrt((1 - 1 / self.n_cases[owner]) * m / np.maximum(m - 1, 1)), spread)

    def counted_at_risk(self, pooled: bool) -> Floats:
        """For each set, the cohort's number at risk in its stratum, or in all strata if `pooled`.

        It is NaN where that is not known, and where the rows are only a part of the stratum's
        sample, so that the cases among them did not arise from that number.
        """
        counts = self._study.stratum_at_risk(pooled, self._design._recipe.is_cohort)
        if counts is None:
            return np.full(len(self), np.nan)
        return np.where(self._is_whole(pooled), counts[self._drawn_set], np.nan)

    def _stratum_at(self, person: Ints, time: Floats) -> Ints:
        roster = self._members.roster
        if roster is None:
            return self._study.stratum[person]
        return roster.stratum[roster.row_at(person, time)]

    @property
    def _set_stratum(self) -> Ints:
        return self.stratum[self.case_row[self.first_case]]

    def _is_whole(self, pooled: bool) -> Bools:
        """Whether each set's stratum has all its rows, at risk at its sets' times as drawn."""
        design, outcome, recipe = self._design, self.outcome, self._design._recipe
        if self.has_every_row and outcome.is_as_designed and not recipe.reused:
            return np.ones(len(self), dtype=bool)
        roster, designed = self._members.roster, design._row_follow_up
        assert roster is not None

        def strata(subject: Ints, rows: FollowUp) -> Ints:
            return self._stratum_at(recipe.subjects[subject], rows.time) * (not pooled)

        n, of_sets = len(self._study.levels), self._set_stratum * (not pooled)
        rows, subject, kept = outcome.follow_up, self._subject, np.ones(len(outcome))
        if self.at_index_dates:
            own = designed.take(outcome.row)
            kept = (rows.time == own.time) & (rows.entry == own.entry)
            rows, subject = design._chain.rows
        n_designed = np.bincount(strata(design._row_person, designed), minlength=n)
        whole = np.bincount(self.stratum * (not pooled), kept, n) == n_designed

        def n_at_risk(time: Floats, stratum: Ints, rows: FollowUp) -> Floats:
            steps, step = SetTimes.of_events(of_sets, time)
            return steps.risk_sets(stratum, rows.entry, rows.time).sum()[step]

        sampled = mask_of(recipe.subjects, len(recipe.labels))[roster.owner(np.arange(len(roster)))]
        case, drawn = self.case_row[self.first_case], roster.take(sampled)
        in_study = n_at_risk(
            self._study.follow_up.time[self.person[case]],
            drawn.stratum * (not pooled),
            drawn.follow_up,
        )
        in_rows = n_at_risk(outcome.follow_up.time[case], strata(subject, rows), rows)
        whole[of_sets[in_rows != in_study]] = False
        return whole[of_sets]
