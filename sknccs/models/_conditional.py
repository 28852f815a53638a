"""The conditional likelihood of matched sets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sknccs._numerics.exact_likelihood import ExactPoint, exact_likelihood
from sknccs._numerics.indexing import by_row, group_sum
from sknccs._numerics.partial_likelihood import LikelihoodPoint, PartialLikelihood
from sknccs._numerics.risk_sets import RiskSets
from sknccs._typing import Bools, Floats, Ints
from sknccs.design._matched_sets import MatchedSets


@dataclass(frozen=True, eq=False)
class _Members:
    """The members of some of the sets, the cases first. `member_set` points into `sets`."""

    sets: Ints
    row: Ints
    member_set: Ints
    is_case: Bools

    @classmethod
    def of(cls, sets: MatchedSets, chosen: Bools) -> "_Members":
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

    def __init__(self, sets: MatchedSets) -> None:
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

    def at(self, X: Floats, coef: Floats, offset: Floats | None = None) -> "ConditionalPoint":
        """Evaluate at the linear predictor ``X @ coef + offset``, given for each of `rows`."""
        predictor = X @ coef if offset is None else X @ coef + offset
        n, tied = len(self._single.row), self._tied
        partial = LikelihoodPoint(self._partial, X[:n], predictor[:n]) if n else None
        exact = None
        if len(tied.row):
            weight = self._sets.set_weight[tied.sets]
            exact = exact_likelihood(X[n:], predictor[n:], tied.member_set, tied.is_case, weight)
        return ConditionalPoint(partial, exact)

    def case_scores(self, X: Floats, point: "ConditionalPoint") -> Floats:
        """The sets' scores in their cases' rows of the outcome; tied cases each have their part."""
        scores = np.zeros((len(self._sets.outcome), X.shape[1]))
        single, tied = self._single, self._tied
        if point.partial is not None:
            of_members = by_row(point.partial.residuals, point.partial.X)
            scores[single.row[single.is_case]] = group_sum(
                single.member_set, of_members, len(single.sets)
            )
        if point.exact is not None:
            case_set = tied.member_set[tied.is_case]
            own = by_row(
                self._sets.set_weight[tied.sets][case_set], X[len(single.row) :][tied.is_case]
            )
            expected = group_sum(case_set, own, len(tied.sets)) - point.exact.set_scores
            share = by_row(1 / np.bincount(case_set), expected)
            scores[tied.row[tied.is_case]] = own - share[case_set]
        return scores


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
