"""The conditional likelihood of matched sets."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from sknccs._numerics.fitting.exact_likelihood import ExactPoint, exact_likelihood
from sknccs._numerics.fitting.partial_likelihood import LikelihoodPoint, PartialLikelihood
from sknccs._numerics.indexing import by_row, group_sum
from sknccs._numerics.risk_sets import RiskSets
from sknccs._typing import Bools, Floats, Ints
from sknccs.design._api import MatchedSetsView


@dataclass(frozen=True, eq=False)
class _Members:
    """The members of some of the sets, the cases first. `member_set` points into `sets`."""

    sets: Ints
    row: Ints
    member_set: Ints
    is_case: Bools

    @classmethod
    def of(cls, sets: MatchedSetsView, chosen: Bools) -> _Members:
        member_set = np.r_[sets.case_set, sets.control_set]
        kept = np.flatnonzero(chosen[member_set])
        return cls(
            np.flatnonzero(chosen),
            np.r_[sets.case_row, sets.control_row][kept],
            (np.cumsum(chosen) - 1)[member_set[kept]],
            kept < len(sets.case_row),
        )


class ConditionalLikelihood:
    """Cox's likelihood over the sets with one case, times the exact one of those with several.

    Attributes
    ----------
    rows : array of int
        The row of each member of each set that has a control.
    """

    def __init__(self, sets: MatchedSetsView) -> None:
        self._sets = sets
        self._single = single = _Members.of(sets, (sets.n_controls > 0) & (sets.n_cases == 1))
        self._tied = _Members.of(sets, (sets.n_controls > 0) & (sets.n_cases > 1))
        self.rows = np.r_[single.row, self._tied.row]
        each = np.arange(len(single.sets))
        self._partial = PartialLikelihood(
            RiskSets(single.member_set, single.member_set + 1, len(each)),
            np.ones(len(single.row)),
            each,
            each,
            sets.set_weight[single.sets],
            single.member_set,
        )

    def at(self, X: Floats, coef: Floats, offset: Floats | None = None) -> ConditionalPoint:
        """Evaluate at the linear predictor ``X @ coef + offset``, given for each of `rows`."""
        predictor = X @ coef if offset is None else X @ coef + offset
        n, tied = len(self._single.row), self._tied
        partial = LikelihoodPoint(self._partial, X[:n], predictor[:n]) if n else None
        exact = None
        if len(tied.row):
            weight = self._sets.set_weight[tied.sets]
            exact = exact_likelihood(X[n:], predictor[n:], tied.member_set, tied.is_case, weight)
        return ConditionalPoint(partial, exact)

    def contributions(self, X: Floats, coef: Floats, point: ConditionalPoint) -> Floats:
        """The terms of the score in the outcome's rows, as cases and as shared controls.

        A set's score goes to its case. A few large sets would say little about the variance, so
        where cases are tied each member also gets their own influence, less the mean of their
        kind: that of a logistic regression with an intercept for the set.
        """
        sets, single, tied = self._sets, self._single, self._tied
        of_cases, of_controls = np.zeros((2, len(sets.outcome), X.shape[1]))
        if point.partial is not None:
            of_members = by_row(point.partial.residuals, point.partial.X)
            of_cases[single.row[single.is_case]] = group_sum(
                single.member_set, of_members, len(single.sets)
            )
        if point.exact is not None:
            influence = by_row(
                sets.set_weight[tied.sets][tied.member_set],
                _logistic_influence(X[len(single.row) :], coef, tied),
            )
            own, owner = influence[tied.is_case], tied.member_set[tied.is_case]
            rest = point.exact.set_scores - group_sum(owner, own, len(tied.sets))
            of_cases[tied.row[tied.is_case]] = own + by_row(1 / np.bincount(owner), rest)[owner]
            shared = np.zeros((len(sets.control_row), X.shape[1]))
            shared[sets.n_cases[sets.control_set] > 1] = influence[~tied.is_case]
            of_controls += group_sum(
                sets.control_row, sets.shared_by_tied_cases(shared), len(sets.outcome)
            )
        return np.vstack([of_cases, of_controls])


def _logistic_influence(X: Floats, coef: Floats, members: _Members) -> Floats:
    owner, is_case, n_sets = members.member_set, members.is_case, len(members.sets)
    predictor = X @ coef
    predictor -= (np.bincount(owner, predictor) / np.bincount(owner))[owner]
    # The controls' odds of being a case add up to the number of cases, on average.
    scale = np.bincount(owner, is_case) / np.bincount(owner, np.exp(predictor) * ~is_case)
    chance = expit(predictor + np.log(scale)[owner])
    spread = np.maximum(chance * (1 - chance), 1e-300)
    center = by_row(1 / np.bincount(owner, spread), group_sum(owner, by_row(spread, X), n_sets))
    return by_row(is_case - chance, X - center[owner])


@dataclass(frozen=True, eq=False)
class ConditionalPoint:
    """The log likelihood and its derivatives, summed over both kinds of set."""

    partial: LikelihoodPoint | None
    exact: ExactPoint | None

    @cached_property
    def _parts(self) -> list[LikelihoodPoint | ExactPoint]:
        return [part for part in (self.partial, self.exact) if part is not None]

    @property
    def value(self) -> float:
        return sum(part.value for part in self._parts)

    @property
    def score(self) -> Floats:
        return np.sum([part.score for part in self._parts], axis=0)

    @property
    def information(self) -> Floats:
        return np.sum([part.information for part in self._parts], axis=0)
