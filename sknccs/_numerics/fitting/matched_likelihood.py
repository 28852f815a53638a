"""The conditional likelihood of matched sets that hold one case each."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from sknccs._numerics.indexing import place_in_run
from sknccs._typing import Floats, Ints

_MAX_PREDICTOR = 600.0  # a sum of such exponentials still fits in a float


class ControlLayout:
    """An order of the controls in which a sum over each set is a few additions of slices.

    The sets are sorted from large to small. All their first controls come first, then their second
    controls, and so on. Arrays have the controls, or the sets, along their last axis.

    Parameters
    ----------
    control_set : array of int
        Each control's set, in ascending order. Every set has a control.

    Attributes
    ----------
    sets, controls : arrays of int
        The given sets and controls, in the new order.
    owner : array of int
        For each of `controls`, the position of its set in `sets`.
    """

    def __init__(self, control_set: Ints) -> None:
        self.sets = np.argsort(-np.bincount(control_set), kind="stable")
        rank = np.empty(len(self.sets), dtype=np.intp)
        rank[self.sets] = np.arange(len(rank))
        place = place_in_run(control_set)
        counts = np.bincount(place)
        starts = np.cumsum(counts) - counts
        self.controls = np.empty(len(control_set), dtype=np.intp)
        self.controls[starts[place] + rank[control_set]] = np.arange(len(control_set))
        self.owner = rank[control_set[self.controls]]
        self._slices = list(zip(starts.tolist(), counts.tolist(), strict=True))

    def sum(self, values: Floats) -> Floats:
        """The sum of the controls' values in each set."""
        total = values[..., : len(self.sets)].copy()
        for start, count in self._slices[1:]:
            total[..., :count] += values[..., start : start + count]
        return total


class MatchedPoint:
    """``-sum over sets of w log(1 + sum over the set's controls of exp(predictor))``.

    Parameters
    ----------
    layout : ControlLayout
    gaps : array of shape (n_columns, n_controls)
        Each control's covariates minus those of its case.
    predictor : array of shape (n_controls,)
        Each control's linear predictor minus that of its case.
    weight : array of shape (n_sets,)
    """

    def __init__(
        self, layout: ControlLayout, gaps: Floats, predictor: Floats, weight: Floats
    ) -> None:
        self._layout, self._gaps, self._weight = layout, gaps, weight
        value, self._chance = member_chances(layout, predictor, weight)
        self.value = float(value)

    @cached_property
    def _weighted_gaps(self) -> Floats:
        return self._gaps * self._chance

    @cached_property
    def _means(self) -> Floats:
        return self._layout.sum(self._weighted_gaps)

    @property
    def set_scores(self) -> Floats:
        """Each set's term of the score, shape (n_sets, n_columns)."""
        return -(self._means * self._weight).T

    @property
    def score(self) -> Floats:
        return -(self._means @ self._weight)

    @cached_property
    def information(self) -> Floats:
        gaps, means, weighted_means = self._gaps, self._means, self._means.copy()
        if (self._weight != 1).any():
            gaps = gaps * self._weight.take(self._layout.owner)
            weighted_means *= self._weight
        total = self._weighted_gaps @ gaps.T - weighted_means @ means.T
        return (total + total.T) / 2


def member_chances(
    layout: ControlLayout, predictor: Floats, weight: Floats
) -> tuple[Floats, Floats]:
    """The log likelihood, and each control's chance of having been the case of its set.

    Leading axes of `predictor` are separate models.
    """
    odds = np.exp(np.minimum(predictor, _MAX_PREDICTOR))
    total = layout.sum(odds)
    value = np.where(predictor.max(axis=-1) > _MAX_PREDICTOR, -np.inf, -np.log1p(total) @ weight)
    odds /= (1 + total).take(layout.owner, axis=-1)
    return value, odds
