"""Ranks and weighted quantile groups of risk scores."""

import numpy as np

from sknccs._typing import Bools, Floats, Ints

# A matrix product can give two identical rows scores that differ in the last bits.
_ROUNDING = 1e-13


def exceeds(scores: Floats, limit: Floats | float) -> Bools:
    """Whether each score is above the limit by more than rounding."""
    return scores - limit > _ROUNDING * np.abs(scores)


def count_exceeded(limits: Floats, scores: Floats) -> Ints:
    """How many of the sorted limits each score exceeds: its category, closed on the right."""
    return np.searchsorted(limits, scores - _ROUNDING * np.abs(scores), side="left")


def rank_scores(scores: Floats) -> tuple[Floats, Ints]:
    """The distinct scores in rising order, and the position of each score among them."""
    order = np.argsort(scores)
    ordered = scores[order]
    rises = exceeds(ordered[1:], ordered[:-1])
    rank = np.zeros(len(scores), dtype=np.intp)
    rank[order[1:]] = np.cumsum(rises)
    return ordered[np.append(rises, True)], rank


def weighted_quantile_groups(scores: Floats, weights: Floats, n_groups: int) -> Ints:
    """Number the scores 0, 1, ... by groups of about equal weight, closed on the right.

    Tied scores stay together, so there may be fewer than `n_groups`. Every group has weight.
    """
    _, rank = rank_scores(scores)
    running = np.cumsum(np.bincount(rank, weights))
    share = running / running[-1]
    last = np.unique(np.searchsorted(share, np.arange(1, n_groups + 1) / n_groups - 1e-12))
    return np.searchsorted(last[:-1], np.arange(len(share)), side="left")[rank]
