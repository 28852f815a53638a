"""The conditional likelihood of matched sets."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from sknccs._numerics.fitting.conditional_likelihood import (
    ControlLayout,
    ExactPoint,
    MatchedPoint,
    SubsetSums,
    exact_likelihood,
)
from sknccs._numerics.indexing import by_row, group_sum
from sknccs._typing import Bools, Floats, Ints
from sknccs.design._api import MatchedSetsView

NOTABLE_BIAS = 0.25  # standard errors; with less, a 95% interval still covers over 94%


@dataclass(frozen=True, eq=False)
class SingleCaseSets:
    """The sets that have one case and some controls, in the order of `layout`.

    `offset` is each control's counter-matching offset minus that of its case.
    """

    layout: ControlLayout
    sets: Ints
    case_row: Ints
    control_row: Ints
    offset: Floats

    @classmethod
    def of(cls, sets: MatchedSetsView) -> SingleCaseSets | None:
        chosen = (sets.n_controls > 0) & (sets.n_cases == 1)
        if not chosen.any():
            return None
        layout = ControlLayout(sets.n_controls, chosen)
        controls, in_order = layout.controls, layout.sets
        case = sets.first_case[in_order]
        offset = sets.control_offset[controls] - sets.case_offset[case][layout.owner]
        return cls(layout, in_order, sets.case_row[case], sets.control_row[controls], offset)

    def gaps(self, values: Floats) -> Floats:
        """Each control's values minus its case's. The rows of `y` are along the last axis."""
        gaps = values.take(self.control_row, axis=-1)
        gaps -= values.take(self.case_row[self.layout.owner], axis=-1)
        return gaps


@dataclass(frozen=True, eq=False)
class TiedSets:
    """The members of the sets that have several cases and some controls, the cases first.

    `member_set` holds positions in `sets`.
    """

    sets: Ints
    row: Ints
    member_set: Ints
    is_case: Bools
    offset: Floats

    @classmethod
    def of(cls, sets: MatchedSetsView) -> TiedSets | None:
        chosen = (sets.n_controls > 0) & (sets.n_cases > 1)
        if not chosen.any():
            return None
        member_set = np.r_[sets.case_set, sets.control_set]
        kept = np.flatnonzero(chosen[member_set])
        return cls(
            np.flatnonzero(chosen),
            np.r_[sets.case_row, sets.control_row][kept],
            (np.cumsum(chosen) - 1)[member_set[kept]],
            kept < len(sets.case_row),
            np.r_[sets.case_offset, sets.control_offset][kept],
        )


class ConditionalLikelihood:
    """Cox's likelihood over the sets with one case, times the exact one of those with several.

    Parameters
    ----------
    sets : MatchedSetsView
    X : array of shape (n_rows, n_columns)
    offset : array of shape (n_rows,), optional
        A known part of the linear predictor, beside the offsets of counter-matching.
    """

    def __init__(self, sets: MatchedSetsView, X: Floats, offset: Floats | None = None) -> None:
        self.sets, self._n_columns = sets, X.shape[1]
        self._single, self._tied = single, tied = SingleCaseSets.of(sets), TiedSets.of(sets)
        if single is not None:
            self._gaps = single.gaps(X.T)
            self._gap_offset = single.offset + (0 if offset is None else single.gaps(offset))
        if tied is not None:
            self._tied_X = X[tied.row]
            self._tied_offset = tied.offset + (0 if offset is None else offset[tied.row])

    def at(self, coef: Floats, factor: Floats | None = None) -> ConditionalPoint:
        """Evaluate at `coef`, with each set's term multiplied by its `factor` if one is given."""
        single, tied, point, exact = self._single, self._tied, None, None
        weight = self.sets.weights.of_sets * (1.0 if factor is None else factor)
        if single is not None:
            predictor = coef @ self._gaps + self._gap_offset
            point = MatchedPoint(single.layout, self._gaps, predictor, weight[single.sets])
        if tied is not None:
            predictor = self._tied_X @ coef + self._tied_offset
            exact = exact_likelihood(
                self._tied_X, predictor, tied.member_set, tied.is_case, weight[tied.sets]
            )
        return ConditionalPoint(coef, weight, point, exact)

    def contributions(self, point: ConditionalPoint) -> Floats:
        """The terms of the score in the outcome's rows: as cases, and then as shared controls.

        A set's score goes to its case. A few large sets would say little about the variance, so
        where cases are tied each member also gets their own influence, less the mean of their
        kind: that of a logistic regression with an intercept for the set.
        """
        sets, single, tied = self.sets, self._single, self._tied
        of_cases, of_controls = np.zeros((2, len(sets.outcome), self._n_columns))
        if single is not None and point.single is not None:
            of_cases[single.case_row] = point.single.set_scores
        if tied is not None and point.exact is not None:
            predictor = self._tied_X @ point.coef + self._tied_offset
            influence = by_row(
                point.set_weight[tied.sets][tied.member_set],
                _logistic_influence(self._tied_X, predictor, tied),
            )
            own, owner = influence[tied.is_case], tied.member_set[tied.is_case]
            rest = point.exact.set_scores - group_sum(owner, own, len(tied.sets))
            of_cases[tied.row[tied.is_case]] = own + by_row(1 / np.bincount(owner), rest)[owner]
            shared = np.zeros((len(sets.control_row), self._n_columns))
            shared[sets.n_cases[sets.control_set] > 1] = influence[~tied.is_case]
            of_controls += group_sum(
                sets.control_row, sets.shared_by_tied_cases(shared), len(sets.outcome)
            )
        return np.vstack([of_cases, of_controls])


def _logistic_influence(X: Floats, predictor: Floats, members: TiedSets) -> Floats:
    owner, is_case, n_sets = members.member_set, members.is_case, len(members.sets)
    predictor = predictor - (np.bincount(owner, predictor) / np.bincount(owner))[owner]
    # The controls' odds of being a case add up to the number of cases, on average.
    scale = np.bincount(owner, is_case) / np.bincount(owner, np.exp(predictor) * ~is_case)
    chance = expit(predictor + np.log(scale)[owner])
    spread = np.maximum(chance * (1 - chance), 1e-300)
    center = by_row(1 / np.bincount(owner, spread), group_sum(owner, by_row(spread, X), n_sets))
    return by_row(is_case - chance, X - center[owner])


@dataclass(frozen=True, eq=False)
class ConditionalPoint:
    """The log likelihood and its derivatives, summed over both kinds of set."""

    coef: Floats
    set_weight: Floats
    single: MatchedPoint | None
    exact: ExactPoint | None

    @cached_property
    def _parts(self) -> list[MatchedPoint | ExactPoint]:
        return [part for part in (self.single, self.exact) if part is not None]

    @property
    def value(self) -> float:
        return sum(part.value for part in self._parts)

    @property
    def score(self) -> Floats:
        return sum((part.score for part in self._parts), np.zeros(len(self.coef)))

    @cached_property
    def information(self) -> Floats:
        return sum((part.information for part in self._parts), np.zeros((len(self.coef),) * 2))


class ConditionalRows:
    """The conditional likelihood as `ElasticNet` reads it: by the rows' linear predictor.

    Its cost does not grow with the square of the number of columns, as `ConditionalLikelihood`'s
    does where cases are tied. Arrays have an entry for each member of each set, the cases first.
    """

    def __init__(self, sets: MatchedSetsView, offset: Floats | None) -> None:
        self.sets, self.offset = sets, offset
        self.row = np.r_[sets.case_row, sets.control_row]
        self.owner = np.r_[sets.case_set, sets.control_set]
        self.is_case = np.arange(len(self.row)) < len(sets.case_row)
        self.known = np.r_[sets.case_offset, sets.control_offset]
        if offset is not None:
            self.known += offset[self.row]
        self.weight = sets.weights.of_sets[self.owner]
        self.event_weight = self.weight[self.is_case]

    def at(self, X: Floats, coef: Floats) -> _RowsPoint:
        return _RowsPoint(self, X, coef)


class _RowsPoint:
    def __init__(self, rows: ConditionalRows, X: Floats, coef: Floats) -> None:
        self._rows, self._X, self._coef = rows, X, coef
        predictor = (X @ coef)[rows.row] + rows.known
        self._sums = sums = SubsetSums(predictor, rows.owner, rows.is_case, len(rows.sets))
        of_cases = rows.event_weight @ predictor[rows.is_case]
        self.value = float(of_cases - rows.sets.weights.of_sets @ sums.log_sum[sums.last])

    @cached_property
    def _chance(self) -> Floats:
        return self._sums.chances()

    @cached_property
    def residuals(self) -> Floats:
        rows = self._rows
        return group_sum(rows.row, rows.weight * (rows.is_case - self._chance), len(self._X))

    @property
    def score(self) -> Floats:
        return self.residuals @ self._X

    @cached_property
    def information(self) -> Floats:
        rows = self._rows
        return ConditionalLikelihood(rows.sets, self._X, rows.offset).at(self._coef).information

    def information_roots(self, X: Floats) -> tuple[Floats, Floats]:
        """Exact for a set with one case; for one with several, those of a logistic regression."""
        rows, sets, chance, owner = self._rows, self._rows.sets, self._chance, self._rows.owner
        size = sets.n_cases + sets.n_controls
        tied = chance * (1 - chance) * (size / np.maximum(size - 1, 1))[owner]
        spread = np.maximum(np.where(sets.n_cases[owner] == 1, chance, tied), 1e-300)
        share, members = spread / np.bincount(owner, spread)[owner], X[rows.row]
        members -= group_sum(owner, by_row(share, members), len(sets))[owner]
        return by_row(np.sqrt(rows.weight * spread), members), members[:0]
