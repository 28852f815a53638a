"""The conditional likelihood of matched sets that hold one case each."""

from __future__ import annotations

from functools import cached_property
from itertools import accumulate

import numpy as np

from sknccs._numerics.indexing import order_by
from sknccs._typing import Bools, Floats, Ints

_MAX_PREDICTOR = 600.0  # a sum of such exponentials still fits in a float


class ControlLayout:
    """An order of the controls in which a sum over each set is a few additions of slices.

    The sets are sorted from large to small. All their first controls come first, then their second
    controls, and so on. Arrays have the controls, or the sets, along their last axis.

    Parameters
    ----------
    n_controls : array of int
        For each set. The controls are numbered in order of set.
    chosen : array of bool
        The sets to use, each of which has a control.

    Attributes
    ----------
    sets, controls : arrays of int
        The chosen sets and their controls, in the new order.
    owner : array of int
        For each of `controls`, the position of its set in `sets`.
    """

    def __init__(self, n_controls: Ints, chosen: Bools) -> None:
        size = n_controls[chosen]
        self.sets = np.flatnonzero(chosen)[order_by(size.max() - size, int(size.max()))]
        first = (np.cumsum(n_controls) - n_controls)[self.sets]
        # For each place in a set, the number of sets that have a control there.
        counts = (len(size) - np.cumsum(np.bincount(size))[:-1]).tolist()
        self.controls = np.concatenate([first[:count] + k for k, count in enumerate(counts)])
        self.owner = np.concatenate([np.arange(count) for count in counts])
        self._slices = list(zip(accumulate([0, *counts[:-1]]), counts, strict=True))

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
        gaps, means = self._gaps, self._means
        if (self._weight != 1).any():
            gaps = gaps * self._weight.take(self._layout.owner)
        total = self._weighted_gaps @ gaps.T - (means * self._weight) @ means.T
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
