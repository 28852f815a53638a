"""Ranks and weighted quantile groups of risk scores."""

from __future__ import annotations

import numpy as np

from sknccs._typing import Bools, Floats, Ints

# A matrix product can give two identical rows scores that differ in the last bits.
_ROUNDING = 1e-13
_FEW_LIMITS = 8  # comparing with each of so few is faster than a binary search


def exceeds(scores: Floats, limit: Floats | float) -> Bools:
    """Whether each score is above the limit by more than rounding."""
    return scores - limit > _ROUNDING * np.abs(scores)


def count_exceeded(limits: Floats, scores: Floats) -> Ints:
    """How many of the sorted limits each score exceeds: its category, closed on the right."""
    lowered = scores - _ROUNDING * np.abs(scores)
    if len(limits) > _FEW_LIMITS:
        return np.searchsorted(limits, lowered, side="left")
    return (limits[:, None] < lowered).sum(axis=0)


def _rough_order(values: Floats) -> Ints:
    """An order that sorts the values, but for those that differ only in their last bits.

    Each position replaces those bits, and the results are sorted directly. On millions of values
    `argsort` takes twice as long, since it reads them at random.
    """
    bits = np.ascontiguousarray(values, dtype=np.float64).view(np.int64)
    keys = bits >> 63
    keys &= np.iinfo(np.int64).max
    keys ^= bits  # negative floats now sort as integers too
    position_mask = (1 << len(values).bit_length()) - 1
    keys &= ~position_mask
    keys |= np.arange(len(values))
    keys.sort()
    keys &= position_mask
    return keys.astype(np.intp, copy=False)


def sort_stably(values: Floats) -> tuple[Ints, Floats]:
    """The stable order of the values, and the values in it. There must be no -0.0 among ties."""
    order = _rough_order(values)
    ordered = values[order]
    if (ordered[1:] < ordered[:-1]).any():
        repair = np.argsort(ordered, kind="stable")  # quick when few are out of place
        order, ordered = order[repair], ordered[repair]
    return order, ordered


def rank_scores(scores: Floats) -> tuple[Floats, Ints]:
    """The distinct scores in rising order, and the position of each score among them."""
    order, ordered = sort_stably(scores)
    rises = exceeds(ordered[1:], ordered[:-1])
    rank = np.zeros(len(scores), dtype=np.intp)
    if rises.all():
        rank[order] = np.arange(len(scores))
        return ordered, rank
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
