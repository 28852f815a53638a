"""A design's matched sets, as far as the rows of a `y` hold them, and their cases' weights."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sknccs._numerics.indexing import by_row, group_sum, mask_of, places, run_starts
from sknccs._numerics.risk_sets import SetTimes
from sknccs._typing import Bools, Floats, Ints
from sknccs.design._design import Design, IndexDateDesign
from sknccs.design._studies.matching import Matching
from sknccs.design._studies.study import SetMembers
from sknccs.design._views.set_rows import (
    SPLIT_FOLLOW_UP,
    USE_WEIGHTS,
    SetRows,
    read_sets,
    refuse_another_outcome,
    rows_of,
    sets_needed,
)
from sknccs.design._weights.chain import WeightChain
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
        if recipe.lag is not None and np.ptp(self._study.follow_up.start) > 0:
            # The numbers at risk as drawn include people who were still within the lag.
            return np.zeros(len(self), dtype=bool)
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


def read_design(outcome: Outcome, owner: str) -> tuple[Design, SetMembers]:
    """The design in `outcome` and its sets. `owner` names the model in errors."""
    design = outcome.design
    if not isinstance(design, Design):
        raise sets_needed(
            owner,
            "`y` is a plain outcome"
            if design is None
            else "`y` is from `full_cohort` or `with_weights`",
            "Pass the `y` of an `NCCDesign`, or put `NCCSampler` first in a pipeline; for a whole "
            "cohort or given weights use `IPWCoxRegressor`.",
        )
    recipe = design._recipe
    members = read_sets(recipe, owner)
    if recipe.reused:
        rows, subject = design._chain.rows
        refuse_another_outcome(recipe.study, recipe.subjects[subject], rows, owner)
    if outcome.has_repeats:
        raise sets_needed(
            owner,
            "`y` has repeated rows, as in a bootstrap, and a person cannot be twice in a set",
            "Use `perturb` for resampling.",
        )
    _refuse_edits(outcome, design, owner)
    return design, members


def _refuse_edits(outcome: Outcome, design: Design, owner: str) -> None:
    """Refuse events, follow-up or weights in `y` that the sets were not drawn for."""
    rows = outcome.follow_up
    if not outcome.is_as_designed:
        designed = design._row_follow_up.take(outcome.row)
        added = rows.event & (~designed.event | (rows.time < designed.time))
        added |= (rows.time > designed.time) | (rows.entry < designed.entry)
        if added.any():
            raise ValueError(
                f"`y` was edited: {np.count_nonzero(added):,} rows have an event or follow-up that "
                f"the study did not have, and for which no set was drawn. {owner} allows only "
                "earlier censoring or later entry. For another outcome use `design.with_outcome` "
                "and `IPWCoxRegressor`."
            )
    weight = design._row_weights[outcome.row]
    if not ((outcome.weight == weight).all() or np.array_equal(outcome.weight, weight, True)):
        raise ValueError(
            f"The weights in `y` were edited, and {owner} cannot follow that: it compares cases "
            f"with their own controls. {USE_WEIGHTS}"
        )
    study, person = design._recipe.study, design._recipe.subjects[outcome.subject]
    cause = study.follow_up.cause
    events, with_sets = np.flatnonzero(rows.event), np.bincount(cause[study.case]).nonzero()[0]
    undrawn = events[(cause[person[events]] != with_sets[:, None]).all(axis=0)]
    if len(undrawn):
        code = design._row_follow_up.cause[outcome.row[undrawn]].min()
        raise ValueError(
            f"`y` has events of cause {code}, for which no matched set was "
            f"drawn, so {owner} cannot estimate their hazard. Set `event` to False for them, or "
            "use `IPWCoxRegressor`."
        )


@dataclass(frozen=True, eq=False)
class CaseWeights:
    """How many of the cohort's events each case stands for, and what follows for its set.

    That is 1, unless only some events are cases or some cases' assays failed.

    Attributes
    ----------
    design : Design
    members : SetMembers
    outcome : Outcome
    person : array of shape (n_rows,)
        Each row's position among the study's people.
    case_row, case_set, case_stratum : arrays of shape (n_cases,)
        Each case's row of `outcome`, set and matching stratum.
    """

    design: Design
    members: SetMembers
    outcome: Outcome
    person: Ints
    case_row: Ints
    case_set: Ints
    case_stratum: Ints

    @cached_property
    def of_cases(self) -> Floats:
        """Each case's weight; in a replicate, the perturbed one."""
        perturbation, chain = self.design._perturbation, self._chain
        if perturbation is None:
            return self._unperturbed
        if chain is None:
            return perturbation.multiplier[self.person[self.case_row]]
        # Events that the design does not list need multipliers too, fixed by the replicate's own.
        rng = np.random.default_rng(perturbation.multiplier[:4].view(np.uint64))
        return self._at_cases(chain.weighting.replicate(perturbation.multiplier, rng), chain)

    @cached_property
    def are_equal(self) -> bool:
        """Whether the cases of a matching stratum all had the same chance of being cases."""
        return self._chain is None or bool(np.allclose(self._relative, 1, rtol=1e-9))

    @cached_property
    def of_sets(self) -> Floats:
        """The weight of each set's term in the conditional likelihood.

        Where the chance of being a case varies within a stratum, it may vary with the covariates,
        and unweighted sets would take that for an effect on the hazard. In a replicate it holds
        the case's multiplier, unless the set has several cases.
        """
        n_cases, perturbation = np.bincount(self.case_set), self.design._perturbation
        fixed = np.ones(len(n_cases))
        if not self.are_equal:
            fixed = np.bincount(self.case_set, self._relative) / n_cases
        if perturbation is None:
            return fixed
        change = perturbation.multiplier[self.person[self.case_row]]
        if not self.are_equal:
            change = self.of_cases / self._unperturbed
        return fixed * np.where(n_cases == 1, np.bincount(self.case_set, change), 1.0)

    def covariance(self, of_cases: Floats) -> Floats:
        """The covariance of sums over the sets, from terms placed in their cases' rows."""
        chain = self._chain
        if chain is None:
            return of_cases.T @ of_cases
        return chain.weighting.covariance(self._by_sampled(of_cases, chain))

    def cross_covariance(self, of_cases: Floats, weighted: Floats) -> Floats:
        """The covariance of sums over the sets with estimates that weigh all the rows.

        `weighted` is each row's weight times its influence. A set's term is correlated with its
        case's value, and with its controls' values less the expected value of a draw from its pool.
        """
        chain, members, m = self.design._chain, self.members, of_cases.shape[1]
        study, sampled, subjects = chain.recipe.study, chain.recipe.sampled, chain.recipe.subjects
        by_person = self._by_sampled(weighted, chain)
        draws, n_sets = chain.protocol.parts[0].control_draws, len(members.labels)
        surplus = group_sum(members.control_set, by_person[places(study.control, sampled)], n_sets)
        assert members.draw_set is not None and members.draw_share is not None
        in_pools = draws.pools.sum(by_row(chain.protocol.weights, by_person))
        surplus -= group_sum(members.draw_set, by_row(members.draw_share, in_pools), n_sets)
        surplus /= np.bincount(members.case_set)[:, None]  # the rest is in `shared_by_tied_cases`
        case, row = rows_of(places(study.case, subjects), self.outcome.subject, len(subjects))
        is_event = self.design._row_follow_up.event[self.outcome.row[row]]
        case, row = case[is_event], row[is_event]
        own = np.zeros_like(weighted)
        own[row] = by_person[places(study.case[case], sampled)]
        through_cases = self.covariance(np.hstack([of_cases, own]))[:m, m:]
        return through_cases + of_cases[row].T @ surplus[members.case_set[case]]

    @cached_property
    def _chain(self) -> WeightChain | None:
        """The study's weights with the events represented by the cases alone; None if all are 1."""
        recipe = self.design._recipe
        study = recipe.study
        if not study.has_weights or not (study.selection.is_partial or len(recipe.unmeasured)):
            return None
        nobody = np.empty(0, dtype=np.intp)
        return WeightChain(
            replace(
                recipe, method="km", events="case-fraction", certain=nobody, raking_variables=None
            )
        )

    @cached_property
    def _unperturbed(self) -> Floats:
        chain = self._chain
        if chain is None:
            return np.ones(len(self.case_row))
        return self._at_cases(chain.weighting.weights, chain)

    @cached_property
    def _relative(self) -> Floats:
        """Each case's unperturbed weight over the mean in its matching stratum."""
        stratum, weight = self.case_stratum, self._unperturbed
        return weight * np.bincount(stratum)[stratum] / np.bincount(stratum, weight)[stratum]

    def _at_cases(self, of_sampled: Floats, chain: WeightChain) -> Floats:
        return of_sampled[places(self.person[self.case_row], chain.recipe.sampled)]

    def _by_sampled(self, of_rows: Floats, chain: WeightChain) -> Floats:
        sampled = chain.recipe.sampled
        return group_sum(places(self.person, sampled) + 1, of_rows, len(sampled) + 1)[1:]
