"""The weights of the cases of matched sets, and the variance of sums over the sets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sknccs._numerics.indexing import by_row, group_sum, places
from sknccs._typing import Floats, Ints
from sknccs.design._design import Design
from sknccs.design._studies.study import SetMembers
from sknccs.design._views.set_rows import rows_of
from sknccs.design._weights.chain import WeightChain
from sknccs.outcome._api import Outcome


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
