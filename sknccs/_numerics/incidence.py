"""The cumulative incidence of one cause among several, and its derivatives."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import gen_batches

from sknccs._numerics.indexing import running_sum
from sknccs._typing import Bools, Floats, Ints

_CELLS_AT_ONCE = 1 << 15  # rows times pieces of time; few enough to stay in the cache
_PIECE_HAZARD = 2.0**-8  # the error of a merged piece is about its hazard squared over 12
_FEW_STEPS = 64  # no more than this are always summed one by one
# Where an event is certain, rounding could otherwise lift the causes' total just past 1.
_HEADROOM = 1 - 1e-12

# For `interpolate_gradient`. Points of a window are given as shares of its hazard: those at which
# the interpolation is fitted, densest where a high hazard acts, and those at which it is checked.
_FITTED_AT, _CHECKED_AT = np.linspace(0, 1, 40) ** 2, np.array([0.03, 0.33, 0.83])
_N_CANDIDATES = 200
_TOLERANCE = 1e-3
MOST_INTERPOLATED_HAZARD = 50.0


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

    def interpolate_gradient(
        self, cause: int, relative: Floats, first: int, stop: int
    ) -> tuple[Ints, Floats, Bools]:
        """Write many rows' `gradient`, in windows within this one, as sums of a few rows'.

        Divided by ``r[cause]``, a gradient is linear in the functions ``S(u)`` and ``r_k S(u)``,
        where S is the row's chance of being event-free at a point u of the window. These are smooth
        in r, so the functions of a dozen or two of the rows span those of all the others.

        Returns
        -------
        chosen : array of shape (m,)
            Positions in `relative`, whose rows' hazards are at most `MOST_INTERPOLATED_HAZARD`.
        loadings : array of shape (n, m)
            A row's gradient is the sum of the chosen rows' gradients times its loadings.
        is_accurate : array of shape (n,)
            Whether that passed a check, at points of the window that were not fitted.
        """
        passed = self._cumulative[:, first : stop + 1] - self._cumulative[:, first, None]
        hazard = np.ascontiguousarray(relative.T) * passed[:, -1:]
        shares = passed / np.where(passed[:, -1:] > 0, passed[:, -1:], 1)
        progress = shares.sum(axis=0)
        points = np.r_[_FITTED_AT, _CHECKED_AT] * progress[-1]
        path = np.array([np.interp(points, progress, share) for share in shares])
        factors = np.vstack([np.ones(len(relative)), hazard])
        factor, point = np.divmod(np.arange(len(factors) * len(points)), len(points))

        def functions(rows: Ints | slice, columns: Ints) -> Floats:
            free = np.exp(-path[:, point[columns]].T @ hazard[:, rows])
            return free * factors[:, rows][factor[columns]]

        spread = np.linspace(0, len(relative) - 1, _N_CANDIDATES).astype(np.intp)
        n_highest = min(_N_CANDIDATES // 4, len(relative))
        highest = np.argpartition(-hazard, n_highest - 1)[:, :n_highest]
        candidates = np.union1d(spread, highest)
        fitted = np.flatnonzero(point < len(_FITTED_AT))
        checked = np.flatnonzero(point >= len(_FITTED_AT))
        columns, rows = _pivots(functions(candidates, fitted), _TOLERANCE / 10)
        chosen, columns = candidates[rows], fitted[columns]
        inverse: Any = np.linalg.inv(functions(chosen, columns))
        at_checks = functions(chosen, checked)
        loadings, error = np.empty((len(chosen), len(relative))), np.empty(len(relative))
        for part in gen_batches(len(relative), _CELLS_AT_ONCE // len(chosen)):
            mixture = inverse @ functions(part, columns)
            error[part] = np.abs(at_checks @ mixture - functions(part, checked)).max(axis=0)
            loadings[:, part] = mixture * relative[part, cause] / relative[chosen, cause, None]
        # The limits depend on the error relative to 1 - risk, which is roughly this.
        total = hazard.sum(axis=0)
        spared = np.exp(-total) + (total - hazard[cause]) / (1 + total)
        return chosen, loadings.T, error <= _TOLERANCE * spared

    def total(self, relative: Floats, first: int, stop: int) -> Floats:
        """Each row's cumulative hazard of any event in one window."""
        return relative @ (self._cumulative[:, stop] - self._cumulative[:, first])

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
        pieces = None
        for offset in range(0, len(relative), size):
            rows = slice(offset, offset + size)
            begin, low, high = (v if len(v) == 1 else v[rows] for v in (first, head, tail))
            if pieces is None or len(first) > 1:
                edges = np.maximum(knots.take(low + np.arange(width), mode="clip"), begin)
                pieces = self._pieces(cause, begin, edges[:, :-1], edges[:, 1:], merged)
            whole = pieces.risk(relative[rows])
            if tail.size == 1:
                risk[rows, 0] = whole.sum(axis=1)
            else:
                risk[rows] = np.take_along_axis(running_sum(whole), high - low, axis=1)
        if merged:
            last = np.maximum(knots[tail], first)
            risk += self._pieces(cause, first, last, stop, merged).risk(relative)
        return risk * relative[:, cause, None]

    def _pieces(self, cause: int, first: Ints, begin: Ints, end: Ints, merged: bool) -> _Pieces:
        """The ranges of steps from `begin` to `end`, in windows that open at `first`."""
        at_begin = self._cumulative[:, begin]
        within, lag = self._cumulative[:, end] - at_begin, None
        if merged:
            lag = self._lags[cause][:, end] - self._lags[cause][:, begin]
            lag -= (at_begin * within[cause] - at_begin[cause] * within) / 2
        return _Pieces(at_begin - self._cumulative[:, first], within, within[cause], lag)

    @cached_property
    def _lags(self) -> Floats:
        """Running sums of ``(H_j dH_k - H_k dH_j) / 2``, indexed by k, j and step."""
        products = self.increments[:, None] * self._cumulative[:, :-1]
        return running_sum(products - products.swapaxes(0, 1)) / 2


class _Pieces(NamedTuple):
    """Each cause's baseline hazard before and within some ranges of steps; see `_weigh` for shapes.

    `own` is the part of `within` that is the cause of interest's. `lag` gives the second-order term
    for the order in which the causes' steps come within a range.
    """

    before: Floats
    within: Floats
    own: Floats
    lag: Floats | None

    def risk(self, relative: Floats) -> Floats:
        """The chance of an event of that cause in each range, over its relative hazard."""
        negative = -relative
        total = np.minimum(_weigh(negative, self.within), -1e-300)
        share = np.expm1(total)
        share /= total
        share *= self.own
        if self.lag is not None:
            total /= 2
            share += _weigh(negative, self.lag) * np.exp(total, out=total)
        before = _weigh(negative, self.before)
        share *= np.exp(before, out=before)
        return share


def _pivots(matrix: Floats, tolerance: float) -> tuple[Ints, Ints]:
    """Rows and columns that span a matrix, by Gaussian elimination with complete pivoting."""
    rest = matrix.copy()
    pivots: list[tuple[int, int]] = []
    while True:
        i, j = divmod(int(np.abs(rest).argmax()), rest.shape[1])
        if abs(rest[i, j]) <= tolerance:
            rows, columns = np.array(pivots).T
            return rows, columns
        rest -= np.outer(rest[:, j] / rest[i, j], rest[i])
        pivots.append((i, j))


def _weigh(relative: Floats, values: Floats) -> Floats:
    """Sum values of shape (n_causes, n or 1, m) over the causes, by each row's relative hazards."""
    if values.shape[1] == 1:
        return relative @ values[:, 0]
    return np.einsum("nk,knm->nm", relative, values)


def _risk_per_hazard(hazard: Floats) -> Floats:
    """``(1 - exp(-h)) / h``, which is 1 at 0; several times as fast as SciPy's `exprel`."""
    negative = np.minimum(-hazard, -1e-300)
    return np.expm1(negative) / negative
