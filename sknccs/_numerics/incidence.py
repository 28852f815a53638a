"""The cumulative incidence of one cause among several, and its derivatives."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sknccs._numerics.indexing import running_sum
from sknccs._typing import Floats, Ints

_CELLS_AT_ONCE = 1 << 15  # rows times pieces of time; few enough to stay in the cache
_PIECE_HAZARD = 2.0**-8  # the error of a merged piece is about its hazard squared over 12
_FEW_STEPS = 64  # no more than this are always summed one by one
# Where an event is certain, rounding could otherwise lift the causes' total just past 1.
_HEADROOM = 1 - 1e-12


class CauseHazards:
    """The baseline hazards of all causes, as steps at common times.

    For a row with relative hazards r, cause k has the hazard ``a_k = r_k dH_k`` at a step, and h
    is their total. Of those still event-free, ``1 - exp(-h)`` have an event there, and the causes
    share them in proportion to a. Unlike ``1 - h``, the survivors' share is never negative.

    Windows are ranges of steps, ``first <= k < stop``.

    Parameters
    ----------
    increments : array of shape (n_causes, n_steps)
    """

    def __init__(self, increments: Floats) -> None:
        self.increments = increments
        self.n_steps = increments.shape[1]
        self._cumulative = running_sum(increments)

    def incidence(
        self, cause: int, relative: Floats, first: Ints, stop: Ints, *, merge: bool = True
    ) -> Floats:
        """The chance of an event of `cause` in each window, given none of any cause before it.

        `relative` has shape (n, n_causes), `first` (n, 1) and `stop` (n, n_times); the last two
        may have one row for all. With `merge`, runs of steps that hold little of a row's hazard
        are taken together, so that the cost of a row does not grow with the number of steps.
        """
        # Ending at the cause's own last step keeps its incidence exactly flat in between.
        own = np.append(0, np.flatnonzero(self.increments[cause]) + 1)
        stop = np.maximum(own[np.searchsorted(own, stop, side="right") - 1], first)
        risk = np.empty((len(relative), stop.shape[1]))
        for rows, knots in self._knots_by_row(relative, merge):
            begin, end = (v if len(v) == 1 else v[rows] for v in (first, stop))
            risk[rows] = self._sum_pieces(cause, relative[rows], begin, end, knots)
        return np.maximum(risk, 0) * _HEADROOM

    def gradient(self, cause: int, relative: Floats, first: Ints, stop: Ints) -> Floats:
        """The derivatives of m incidences in `increments`, shape (n_causes, n_steps, m).

        `relative` has shape (m, n_causes), and `first` and `stop` (m,).
        """
        step = np.arange(self.n_steps)[:, None]
        scale = relative.T[:, None, :] * ((first <= step) & (step < stop))
        hazards = self.increments[:, :, None] * scale
        total = hazards.sum(axis=0)
        free = np.exp(-running_sum(total.T)[:, :-1].T)
        per_hazard = _risk_per_hazard(total)
        gain = free * hazards[cause] * per_hazard
        later = running_sum(gain[::-1].T)[:, -2::-1].T
        share = hazards[cause] / np.where(total > 0, total, 1)
        gradient = scale * (free * share * (np.exp(-total) - per_hazard) - later)
        gradient[cause] += scale[cause] * free * per_hazard
        return gradient

    def _knots_by_row(self, relative: Floats, merge: bool) -> Iterator[tuple[Ints, Ints]]:
        """Group the rows by the resolution that their hazards need; give each group's cuts."""
        every_step = np.arange(self.n_steps + 1)
        if not merge or self.n_steps <= _FEW_STEPS:
            yield np.arange(len(relative)), every_step
            return
        totals = self._cumulative[:, -1:]
        needed = (relative * totals.T).max(axis=1) / _PIECE_HAZARD
        level = np.ceil(np.log2(np.clip(needed, 1, self.n_steps))).astype(np.intp)
        for k in np.flatnonzero(np.bincount(level)).tolist():
            knots = every_step
            if 2**k < self.n_steps:
                passed = np.diff(np.floor(self._cumulative / np.where(totals, totals, 1) * 2**k))
                # A piece ends where a cause passes a mark. A step that passes two stands alone.
                is_knot = np.append(True, passed.any(axis=0))
                is_knot[:-1] |= (passed > 1).any(axis=0)
                is_knot[-1] = True
                knots = np.flatnonzero(is_knot)
            yield np.flatnonzero(level == k), knots

    def _sum_pieces(
        self, cause: int, relative: Floats, first: Ints, stop: Ints, knots: Ints
    ) -> Floats:
        merged = len(knots) <= self.n_steps
        head, tail = (np.searchsorted(knots, v, side="right") - 1 for v in (first, stop))
        width = int((tail - head).max()) + 1
        risk = np.empty((len(relative), stop.shape[1]))
        size = max(_CELLS_AT_ONCE // (width + stop.shape[1]), 1)
        for offset in range(0, len(relative), size):
            rows = slice(offset, offset + size)
            begin, end, low, high = (
                v if len(v) == 1 else v[rows] for v in (first, stop, head, tail)
            )
            edges = np.maximum(knots.take(low + np.arange(width), mode="clip"), begin)
            whole = self._piece(cause, relative[rows], begin, edges[:, :-1], edges[:, 1:], merged)
            risk[rows] = np.take_along_axis(running_sum(whole), high - low, axis=1)
            if merged:
                last = np.maximum(knots[high], begin)
                risk[rows] += self._piece(cause, relative[rows], begin, last, end, merged)
        return risk

    def _piece(
        self, cause: int, relative: Floats, first: Ints, begin: Ints, end: Ints, merged: bool
    ) -> Floats:
        """The chance, from `first`, of an event of `cause` between `begin` and `end`."""
        at_begin = self._cumulative[:, begin]
        within = self._cumulative[:, end] - at_begin
        before = _weigh(relative, at_begin - self._cumulative[:, first])
        total = _weigh(relative, within)
        share = within[cause] * _risk_per_hazard(total)
        if merged:
            # Second-order term for the order in which the causes' steps come within the piece.
            lag = self._lags[cause][:, end] - self._lags[cause][:, begin]
            lag -= (at_begin * within[cause] - at_begin[cause] * within) / 2
            share -= _weigh(relative, lag) * np.exp(-total / 2)
        return relative[:, cause, None] * share * np.exp(-before)

    @cached_property
    def _lags(self) -> Floats:
        """Running sums of ``(H_j dH_k - H_k dH_j) / 2``, indexed by k, j and step."""
        products = self.increments[:, None] * self._cumulative[:, :-1]
        return running_sum(products - products.swapaxes(0, 1)) / 2


def _weigh(relative: Floats, values: Floats) -> Floats:
    """Sum values of shape (n_causes, n or 1, m) over the causes, by each row's relative hazards."""
    if values.shape[1] == 1:
        return relative @ values[:, 0]
    return np.einsum("nk,knm->nm", relative, values)


def _risk_per_hazard(hazard: Floats) -> Floats:
    """``(1 - exp(-h)) / h``, which is 1 at 0; several times as fast as SciPy's `exprel`."""
    negative = np.minimum(-hazard, -1e-300)
    return np.expm1(negative) / negative
