"""The conditional likelihood of matched sets with one case each, and the exact one for several."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from sknccs._numerics.indexing import group_sum, order_by, place_in_run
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


@dataclass(frozen=True)
class ExactPoint:
    """A log likelihood, its derivatives, and each set's share of the score."""

    value: float
    set_scores: Floats
    information: Floats

    @property
    def score(self) -> Floats:
        return self.set_scores.sum(axis=0)


class SubsetSums:
    """For each set, the sum of ``exp(total predictor)`` over subsets as large as its cases.

    This is the recursion of Gail, Lubin and Rubinstein (1981), one member at a time and all sets
    at once. Each set has a *slot* for each subset size from 0 to its number of cases. It carries
    the logs of the sums, so that nothing overflows.

    Attributes
    ----------
    last : array of shape (n_sets,)
        Each set's slot for its number of cases.
    log_sum : array of shape (n_slots,)
    steps : list
        For each place in a set: the slots that change, the member who joins each, and the share
        of its new sum that comes from the subsets with that member.
    """

    def __init__(self, predictor: Floats, member_set: Ints, is_case: Bools, n_sets: int) -> None:
        self._n_members = len(predictor)
        n_cases = np.bincount(member_set[is_case], minlength=n_sets)
        self.last = np.cumsum(n_cases + 1) - 1
        slot_set = np.repeat(np.arange(n_sets), n_cases + 1)
        slot_size = place_in_run(slot_set)
        self.log_sum = log_sum = np.where(slot_size == 0, 0.0, -np.inf)
        self.steps: list[tuple[Ints, Ints, Floats]] = []
        order = order_by(member_set, n_sets)
        set_size = np.bincount(member_set, minlength=n_sets)
        set_start = np.cumsum(set_size) - set_size
        for place in range(set_size.max()):
            slots = np.flatnonzero(
                (set_size[slot_set] > place) & (slot_size >= 1) & (slot_size <= place + 1)
            )
            member = order[set_start[slot_set[slots]] + place]
            with_member = log_sum[slots - 1] + predictor[member]
            log_sum[slots] = np.logaddexp(log_sum[slots], with_member)
            self.steps.append((slots, member, np.exp(with_member - log_sum[slots])))

    def chances(self) -> Floats:
        """Each member's chance of being among their set's cases: the recursion run backwards."""
        chance, in_slot = np.zeros(self._n_members), np.zeros(len(self.log_sum))
        in_slot[self.last] = 1.0
        for slots, member, share in reversed(self.steps):
            chosen = in_slot[slots] * share
            np.add.at(chance, member, chosen)
            in_slot[slots] -= chosen
            in_slot[slots - 1] += chosen
        return chance


def exact_likelihood(
    X: Floats, predictor: Floats, member_set: Ints, is_case: Bools, set_weight: Floats
) -> ExactPoint:
    """The log probability of each set's observed cases, among all subsets of the same size.

    Its derivatives are the mean and the covariance of a subset's covariate total.
    """
    n_sets, p = len(set_weight), X.shape[1]
    sums = SubsetSums(predictor, member_set, is_case, n_sets)
    mean, spread = np.zeros((len(sums.log_sum), p)), np.zeros((len(sums.log_sum), p, p))
    for slots, member, shares in sums.steps:
        share, gap = shares[:, None], mean[slots - 1] + X[member] - mean[slots]
        between = ((1 - share) * gap)[:, :, None] * gap[:, None, :]
        spread[slots] += share[:, :, None] * (spread[slots - 1] - spread[slots] + between)
        mean[slots] += share * gap

    cases, last = member_set[is_case], sums.last
    return ExactPoint(
        float(set_weight @ (group_sum(cases, predictor[is_case], n_sets) - sums.log_sum[last])),
        set_weight[:, None] * (group_sum(cases, X[is_case], n_sets) - mean[last]),
        np.tensordot(set_weight, spread[last], axes=1),
    )
