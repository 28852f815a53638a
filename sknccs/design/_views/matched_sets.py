"""A design's matched sets, as far as the rows of a `y` hold them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from sknccs._numerics.indexing import (
    by_row,
    expand_ranges,
    group_sum,
    mask_of,
    order_by,
    places,
    run_starts,
)
from sknccs._numerics.risk_sets import SetTimes
from sknccs._typing import Bools, Floats, Ints
from sknccs.design._design import Design
from sknccs.design._studies.matching import Matching
from sknccs.design._studies.study import SetMembers, UnsupportedError
from sknccs.design._weights.chain import WeightChain
from sknccs.outcome._api import Outcome

_USE_WEIGHTS = "Use `IPWCoxRegressor`."


class MatchedSetsView:
    """The sets whose case is among the rows and has the event, with the controls who are there.

    Sets are numbered from 0, and a member is represented by their row at risk at the set's time.

    Attributes
    ----------
    case_row, case_set, control_row, control_set : arrays of int
        Rows of the outcome and their sets, in order of set.
    person : array of shape (n_rows,)
        Each row's position among the study's people.
    """

    def __init__(self, outcome: Outcome, owner: str) -> None:
        self.outcome = outcome
        self._design, self._members = design, members = _read_design(outcome, owner)
        self._study = study = design._recipe.study
        self._subject = design._row_person[outcome.row]
        self.person = design._recipe.subjects[self._subject]
        _refuse_edits(outcome, design, study.case, self.person, owner)
        rows, case_set = outcome.follow_up, members.case_set

        case, row = self._rows_of(study.case)
        case, self.case_row = case[rows.event[row]], row[rows.event[row]]
        if not len(case):
            raise ValueError(
                f"`y` has no events that are the case of a matched set in its {len(outcome):,} "
                f"rows, and {owner} needs some. In cross-validation use fewer folds, or "
                "`DesignKFold`."
            )
        self._drawn_set, self.case_set = np.unique(case_set[case], return_inverse=True)

        number = np.full(case_set[-1] + 1, -1)
        number[self._drawn_set] = np.arange(len(self))
        control, row = self._rows_of(study.control)
        control_set = number[members.control_set[control]]
        kept = control_set >= 0
        if self.matching is not None:
            time = rows.time[self.case_row[self.first_case]][control_set]
            kept &= (rows.entry[row] < time) & (time <= rows.time[row])
        order = order_by(control_set[kept], len(self))
        self.control_row, self.control_set = row[kept][order], control_set[kept][order]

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
        return self._study.stratum[self.person]

    @property
    def measures(self) -> Floats:
        """Each row's values of the caliper variables."""
        return self._study.measures[self.person]

    @property
    def has_every_row(self) -> bool:
        return len(self.outcome) == len(self._design._row_person)

    @cached_property
    def multiplier(self) -> Floats | None:
        """In a perturbed replicate, that of each row's person."""
        perturbation = self._design._perturbation
        return None if perturbation is None else perturbation.multiplier[self.person]

    @cached_property
    def case_weight(self) -> Floats:
        """How many of the cohort's events each case stands for."""
        perturbation, chain = self._design._perturbation, self._case_chain
        if perturbation is None:
            return self._unperturbed_case_weight
        if chain is None:
            return perturbation.multiplier[self.person[self.case_row]]
        # Events that the design does not list need multipliers too, fixed by the replicate's own.
        rng = np.random.default_rng(perturbation.multiplier[:4].view(np.uint64))
        return self._of_cases(chain.weighting.replicate(perturbation.multiplier, rng), chain)

    @cached_property
    def has_equal_cases(self) -> bool:
        """Whether the cases of a matching stratum all had the same chance of being cases."""
        if self._case_chain is None:
            return True
        return bool(np.allclose(self._unperturbed_case_weight, self._mean_case_weight, rtol=1e-9))

    @cached_property
    def set_weight(self) -> Floats:
        """The weight of each set's term in the conditional likelihood.

        Where the chance of being a case varies within a stratum, it may vary with the covariates,
        and unweighted sets would take that for an effect on the hazard. In a replicate it holds
        the case's multiplier, unless the set has several cases.
        """
        fixed = np.ones(len(self))
        if not self.has_equal_cases:
            relative = self._unperturbed_case_weight / self._mean_case_weight
            fixed = np.bincount(self.case_set, relative) / self.n_cases
        if self.multiplier is None:
            return fixed
        change = self.multiplier[self.case_row]
        if not self.has_equal_cases:
            change = self.case_weight / self._unperturbed_case_weight
        return fixed * np.where(self.n_cases == 1, change[self.first_case], 1.0)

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

    def case_covariance(self, of_cases: Floats) -> Floats:
        """The covariance of sums over the sets, from terms placed in their cases' rows."""
        chain = self._case_chain
        if chain is None:
            return of_cases.T @ of_cases
        return chain.weighting.covariance(self._by_sampled(of_cases, chain))

    def cross_covariance(self, of_cases: Floats, weighted: Floats) -> Floats:
        """The covariance of sums over the sets with estimates that weigh all the rows.

        `weighted` is each row's weight times its influence. A set's term goes with that of its
        case, and with its controls' less what controls drawn from its pool give on average.
        """
        study, chain, m = self._study, self._design._chain, of_cases.shape[1]
        by_person = self._by_sampled(weighted, chain)
        sampled, members = chain.recipe.sampled, self._members
        draws, n_sets = chain.protocol.parts[0].control_draws, len(members.labels)
        surplus = group_sum(members.control_set, by_person[places(study.control, sampled)], n_sets)
        surplus -= by_row(
            draws.n_drawn / np.maximum(draws.n_eligible, 1),
            draws.pools.sum(by_row(chain.protocol.weights, by_person)),
        )
        surplus /= np.bincount(members.case_set)[:, None]  # the rest is in `shared_by_tied_cases`
        case, row = self._rows_of(study.case)
        is_event = self._design._row_follow_up.event[self.outcome.row[row]]
        case, row = case[is_event], row[is_event]
        own = np.zeros_like(weighted)
        own[row] = by_person[places(study.case[case], sampled)]
        through_cases = self.case_covariance(np.hstack([of_cases, own]))[:m, m:]
        return through_cases + of_cases[row].T @ surplus[members.case_set[case]]

    def _rows_of(self, people: Ints) -> tuple[Ints, Ints]:
        """Every row of these people: its owner's position in `people`, and the row."""
        subjects = self._design._recipe.subjects
        n_rows = np.bincount(self._subject, minlength=len(subjects) + 1)  # the last is nobody's
        stop, subject = np.cumsum(n_rows), places(people, subjects)
        owner, place = expand_ranges((stop - n_rows)[subject], stop[subject])
        return owner, order_by(self._subject, len(subjects))[place]

    @cached_property
    def _case_chain(self) -> WeightChain | None:
        """The study with its events represented by the cases alone; None if all are cases."""
        recipe, study = self._design._recipe, self._study
        if not study.has_weights or not (study.selection.is_partial or len(recipe.unmeasured)):
            return None
        nobody = np.empty(0, dtype=np.intp)
        return WeightChain(
            replace(
                recipe, method="km", events="case-fraction", certain=nobody, raking_variables=None
            )
        )

    def _of_cases(self, of_sampled: Floats, chain: WeightChain) -> Floats:
        return of_sampled[places(self.person[self.case_row], chain.recipe.sampled)]

    def _by_sampled(self, of_rows: Floats, chain: WeightChain) -> Floats:
        sampled = chain.recipe.sampled
        return group_sum(places(self.person, sampled) + 1, of_rows, len(sampled) + 1)[1:]

    @cached_property
    def _unperturbed_case_weight(self) -> Floats:
        chain = self._case_chain
        if chain is None:
            return np.ones(len(self.case_row))
        return self._of_cases(chain.weighting.weights, chain)

    @cached_property
    def _mean_case_weight(self) -> Floats:
        stratum = self.stratum[self.case_row]
        total = np.bincount(stratum, self._unperturbed_case_weight)
        return total[stratum] / np.bincount(stratum)[stratum]

    def _is_whole(self, pooled: bool) -> Bools:
        """Whether each set's stratum has all its rows, at risk as they were at its sets' times."""
        design, outcome = self._design, self.outcome
        if self.has_every_row and outcome.is_as_designed:
            return np.ones(len(self), dtype=bool)
        designed, rows = design._row_follow_up, outcome.follow_up
        stratum = self._study.stratum[design._recipe.subjects[design._row_person]] * (not pooled)
        mine, case = stratum[outcome.row], self.case_row[self.first_case]
        whole = np.bincount(mine, minlength=stratum.max() + 1) == np.bincount(stratum)
        steps, _ = SetTimes.of_events(mine[case], rows.time[case])
        n_designed = steps.risk_sets(stratum, designed.entry, designed.time).sum()
        whole[steps.stratum[steps.risk_sets(mine, rows.entry, rows.time).sum() < n_designed]] = 0
        return whole[mine[case]]


def _read_design(outcome: Outcome, owner: str) -> tuple[Design, SetMembers]:
    def refuse(found: str, way_out: str = _USE_WEIGHTS) -> ValueError:
        return ValueError(f"{owner} needs the matched sets of one study, but {found}. {way_out}")

    design = outcome.design
    if not isinstance(design, Design):
        raise refuse(
            "`y` is a plain outcome"
            if design is None
            else "`y` is from `full_cohort` or `with_weights`",
            "Pass the `y` of an `NCCDesign`, or put `NCCSampler` first in a pipeline; for a whole "
            "cohort or given weights use `IPWCoxRegressor`.",
        )
    recipe = design._recipe
    study = recipe.study
    if len(recipe.parts) > 1:
        raise refuse("`y` is from `combine_designs`")
    try:
        members = study.set_members()
    except UnsupportedError as error:
        raise refuse(f"`y` carries {error.found}", error.way_out) from None
    if recipe.parts[0].controls_only:
        raise refuse("`controls_only` has taken the cases out of them")
    if recipe.reused:
        raise refuse("the sample is reused for another outcome than the one they were drawn for")
    if len(recipe.labels) > len(study.stratum):
        raise refuse("`add_cases` has brought in people who were not in the study")
    if outcome.has_repeats:
        raise refuse(
            "`y` has repeated rows, as in a bootstrap, and a person cannot be twice in a set",
            "Use `perturb` for resampling.",
        )
    return design, members


def _refuse_edits(outcome: Outcome, design: Design, case: Ints, person: Ints, owner: str) -> None:
    """Follow-up may be cut short, but the sets know nothing of any that was added."""
    rows, designed = outcome.follow_up, design._row_follow_up.take(outcome.row)
    added = rows.event & (~designed.event | (rows.time < designed.time))
    added |= (rows.time > designed.time) | (rows.entry < designed.entry)
    if added.any():
        raise ValueError(
            f"`y` was edited: {np.count_nonzero(added):,} rows have an event or follow-up that "
            f"the study did not have, and for which no set was drawn. {owner} allows only earlier "
            "censoring or later entry. For another outcome use `design.with_outcome` and "
            "`IPWCoxRegressor`."
        )
    if not np.array_equal(outcome.weight, design._row_weights[outcome.row], equal_nan=True):
        raise ValueError(
            f"The weights in `y` were edited, and {owner} cannot follow that: it compares cases "
            f"with their own controls. {_USE_WEIGHTS}"
        )
    study = design._recipe.study
    if study.has_weights:
        cause = study.follow_up.cause
        undrawn = np.setdiff1d(cause[person[rows.event]], cause[case])
        if len(undrawn):
            raise ValueError(
                f"`y` has events of cause {undrawn[0]}, for which no matched set was drawn, so "
                f"{owner} cannot estimate their hazard. Set `event` to False for them, or use "
                "`IPWCoxRegressor`."
            )
