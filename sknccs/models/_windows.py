"""Prediction windows ``(start, start + t]``, and the check that follow-up covers them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sknccs._numerics.indexing import place_in_run
from sknccs._numerics.ties import just_after
from sknccs._tables import read_times
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs._warnings import warn
from sknccs.design._api import cohort_entries
from sknccs.exceptions import ExtrapolationWarning
from sknccs.outcome._api import Outcome, check_same_order, read_horizons

# The share of a window that may precede `Span.earliest`, as when entry times were rounded.
EARLY_SLACK = 0.01
# The earliest entry times are taken to have an exponential tail, whose scale is estimated from the
# first `_N_FIRST`. A window may start this many scales before the cohort's first entry (`_REACH`),
# and before the first sampled entry in its stratum (`_REACH_OF_SAMPLE`, which is larger because a
# sample stands for many more people).
_N_FIRST, _REACH, _REACH_OF_SAMPLE = 10, 5.0, 12.0


@dataclass(frozen=True, eq=False)
class Windows:
    """``(start, start + t]`` for each row and horizon.

    Attributes
    ----------
    start : array of shape (n, 1), or (1, 1) if all rows share it
    times : array of shape (n_times,)
    scalar : bool
        Whether the horizon was one number.
    """

    start: Floats
    times: Floats
    scalar: bool

    @classmethod
    def read(cls, X: Any, n: int, times: ArrayLike, start: Any, *, need_start: bool) -> Windows:
        """Check a user's `times` and `start` for the `n` rows of `X`."""
        horizons = read_horizons(times)
        if start is None and need_start:
            raise ValueError(
                "The model was fitted with delayed entry, so `start` is required: the point on "
                "the time scale from which `times` counts, one number or one per row. On the "
                "scale of age, `times=10, start=60` is the risk from 60 to 70."
            )
        if start is None:
            start = 0.0
        shared = np.ndim(start) == 0
        begins = read_times(
            np.atleast_1d(start) if shared else start, "`start`", allow_minus_inf=True
        )
        if not shared and len(begins) != n:
            raise ValueError(
                f"`start` has {len(begins):,} values but `X` has {n:,} rows. Give one number, or "
                "one per row."
            )
        check_same_order(X=X, start=start)
        return cls(np.where(np.isinf(begins), 0.0, begins)[:, None], horizons, np.ndim(times) == 0)

    @property
    def stop(self) -> Floats:
        return self.start + self.times

    def shaped(self, values: Floats) -> Floats:
        """Values of shape (n, n_times), without the second axis if the horizon was a number."""
        return values[:, 0] if self.scalar else values


@dataclass(frozen=True, eq=False)
class Span:
    """When the training rows were under follow-up.

    Attributes
    ----------
    begin, end : arrays of shape (n_strata,)
        The first entry, -inf for "from the start", and the last exit.
    delayed : bool
        Whether entry was delayed, so that predictions need a `start`.
    leeway : array of shape (n_strata,), or 0
        How long before `begin` a window may start. On the scale of age, the youngest members of
        the cohort are seldom sampled, and the youngest of the sample is in some test fold; their
        risks are no extrapolation.
    """

    begin: Floats
    end: Floats
    delayed: bool
    leeway: Floats | float = 0.0

    @classmethod
    def of(cls, outcome: Outcome, stratum: Ints | None = None, n_strata: int = 1) -> Span:
        """The span of the rows that have weight, in each stratum."""
        used = outcome.weight > 0
        entry, time = outcome.follow_up.entry[used], outcome.follow_up.time[used]
        if stratum is None or n_strata == 1:
            stratum = np.zeros(len(used), dtype=np.intp)
            begin, end = entry.min(keepdims=True), time.max(keepdims=True)
        else:
            begin, end = np.full(n_strata, np.inf), np.full(n_strata, -np.inf)
            np.minimum.at(begin, stratum[used], entry)
            np.maximum.at(end, stratum[used], time)
        if not outcome.has_delayed_entry:
            return cls(begin, end, False)
        start, cohort = outcome.follow_up.start[used], cohort_entries(outcome)
        everyone = start if cohort is None else np.where(np.isinf(cohort), 0.0, cohort)
        first = np.sort(np.partition(everyone, min(_N_FIRST, len(everyone) - 1))[: _N_FIRST + 1])
        earliest = first[0] - _REACH * (first[-1] - first).sum() / _N_FIRST
        own = _REACH_OF_SAMPLE * _tail_length(start, stratum[used], n_strata)
        known = np.where(np.isinf(begin), 0.0, begin)
        return cls(begin, end, True, np.minimum(own, known - earliest).clip(min=0))

    def of_strata(self, strata: Ints) -> Span:
        """The spans of these strata, in this order."""
        leeway = np.broadcast_to(self.leeway, len(self.begin))
        return Span(self.begin[strata], self.end[strata], self.delayed, leeway[strata])

    def windows(
        self, X: Any, n: int, times: ArrayLike, start: Any, stratum: Ints | None = None
    ) -> Windows:
        """Read `times` and `start` for the `n` rows of `X`, and `check` them."""
        windows = Windows.read(X, n, times, start, need_start=self.delayed)
        self.check(windows, n, stratum)
        return windows

    @property
    def first_start(self) -> Floats:
        """`begin`, with 0 for "from the start"."""
        return np.where(self.begin == -np.inf, 0.0, self.begin)

    @property
    def earliest(self) -> Floats:
        """The earliest `start` that is not an extrapolation."""
        return self.first_start - self.leeway

    def check(self, windows: Windows, n: int, stratum: Ints | None = None) -> None:
        """Check the windows of `n` rows against follow-up.

        A horizon that leaves follow-up for every row is an error. One that does so for some
        rows, or leaves only their own stratum's, gets a warning, except as in `_is_the_odd_row`.
        """
        begins, end = self.earliest, self.end.max()
        early, late = _outside(windows, begins.min(), end)
        if late.all(axis=0).any():
            raise ValueError(
                f"`times` asks for a horizon of {windows.times[late.all(axis=0)].min():g}, which "
                f"is past the end of follow-up ({end:g} on the time scale) for every row. Ask "
                "for a shorter one, in the unit of `y` and counted from `start`."
            )
        if early.all():
            raise ValueError(
                f"`start` is {windows.start.max():g} or less, but nobody in the training data "
                f"was at risk before {self.first_start.min():g}. Give `start` on the time scale "
                "of `y`."
            )
        whose = "follow-up"
        if stratum is not None and len(self.end) > 1:
            whose, end = "their stratum's follow-up", self.end[stratum, None]
            early, late = _outside(windows, begins[stratum, None], end)
        if late.any() and _is_the_odd_row(windows, n, late, end):
            late = np.zeros_like(late)
        faults = [
            f"{np.broadcast_to(rows.any(axis=1), n).sum():,} of the {n:,} rows {what} {whose}"
            for rows, what in ((late, "reach past the end of"), (early, "start before"))
            if rows.any()
        ]
        if faults:
            warn(
                f"{' and '.join(faults)}. No hazard is counted outside follow-up, so their risks "
                "are too low. Shorten `times`, or leave those rows out.",
                ExtrapolationWarning,
                key="outside follow-up",
            )

    def bounds(self, windows: Windows) -> tuple[Floats, Floats]:
        """Limits such that an event at t is in a window when ``after < t <= until``.

        They allow for rounding. Without entry times, a window from 0 holds the events at 0.
        """
        after = just_after(windows.start)
        if self.begin.min() == -np.inf:
            after = np.where(windows.start == 0, -np.inf, after)
        return after, just_after(windows.stop, windows.start)


def _tail_length(entry: Floats, stratum: Ints, n_strata: int) -> Floats:
    """In each stratum, the mean distance by which the first entries precede the next one.

    It is infinite for a stratum with too few rows to tell.
    """
    order = np.lexsort((entry, stratum))
    order = order[place_in_run(stratum[order]) <= _N_FIRST]
    entry, stratum = entry[order], stratum[order]
    last, n = np.zeros(n_strata), np.bincount(stratum, minlength=n_strata)
    last[n > 0] = entry[np.cumsum(n)[n > 0] - 1]
    total = np.bincount(stratum, last[stratum] - entry, n_strata)
    return np.divide(total, n - 1, out=np.full(n_strata, np.inf), where=n > 2)


def _outside(windows: Windows, begin: Array, end: Array) -> tuple[Bools, Bools]:
    """Which windows start before `begin`, and which stop after `end`."""
    early = just_after(windows.start) + EARLY_SLACK * windows.times < begin
    return early, windows.stop > just_after(np.maximum(end, -1e300), windows.start)


def _is_the_odd_row(windows: Windows, n: int, late: Bools, end: Array) -> bool:
    """Whether the windows that stop after `end` are too few to matter, as a fold's oldest is.

    That is one row, or one in a hundred. Each must start within follow-up, and together they may
    lose at most a hundredth of the length of all the rows' windows.
    """
    excess = np.broadcast_to(np.where(late, windows.stop - end, 0), (n, len(windows.times)))
    return bool(
        np.count_nonzero(excess.any(axis=1)) <= max(1, n // 100)
        and (excess < windows.times)[excess > 0].all()
        and (excess.sum(axis=0) <= n / 100 * windows.times).all()
    )
