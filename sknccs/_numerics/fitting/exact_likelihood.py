"""The exact conditional likelihood of matched sets that hold several cases."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sknccs._numerics.indexing import group_sum, order_by, place_in_run
from sknccs._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class ExactPoint:
    """A log likelihood, its derivatives, and each set's share of the score."""

    value: float
    set_scores: Floats
    information: Floats

    @property
    def score(self) -> Floats:
        return self.set_scores.sum(axis=0)


def exact_likelihood(
    X: Floats, predictor: Floats, member_set: Ints, is_case: Bools, set_weight: Floats
) -> ExactPoint:
    """The log probability of each set's observed cases, among all subsets of the same size.

    The sum over subsets follows the recursion of Gail, Lubin and Rubinstein (1981), one member
    at a time and all sets at once. It carries the log of the sum, and the mean and covariance of
    a subset's covariate total, so that nothing overflows.
    """
    n_sets, p = len(set_weight), X.shape[1]
    n_cases = np.bincount(member_set[is_case], minlength=n_sets)
    # Each set has a slot for each subset size from 0 to its number of cases.
    last = np.cumsum(n_cases + 1) - 1
    slot_set = np.repeat(np.arange(n_sets), n_cases + 1)
    slot_size = place_in_run(slot_set)
    log_sum = np.where(slot_size == 0, 0.0, -np.inf)
    mean, spread = np.zeros((len(slot_set), p)), np.zeros((len(slot_set), p, p))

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
        share = np.exp(with_member - log_sum[slots])[:, None]
        gap = mean[slots - 1] + X[member] - mean[slots]
        between = ((1 - share) * gap)[:, :, None] * gap[:, None, :]
        spread[slots] += share[:, :, None] * (spread[slots - 1] - spread[slots] + between)
        mean[slots] += share * gap

    cases = member_set[is_case]
    return ExactPoint(
        float(set_weight @ (group_sum(cases, predictor[is_case], n_sets) - log_sum[last])),
        set_weight[:, None] * (group_sum(cases, X[is_case], n_sets) - mean[last]),
        np.tensordot(set_weight, spread[last], axes=1),
    )
