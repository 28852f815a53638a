"""Cause-specific hazard models, read together for new rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sknccs._numerics.incidence import CauseHazards
from sknccs._numerics.indexing import order_by, run_starts
from sknccs._numerics.risk_sets import SetTimes
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs.design._api import EarlyEvents
from sknccs.models._hazards.baseline import Baseline
from sknccs.models._hazards.model import HazardRows

# For each cause's model, the derivatives of m risks in its increments and in its coefficients.
Gradients = list[tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False)
class _Stratum:
    """The steps shared by rows that have the same baseline under every model.

    Model k's own steps ``steps[k]`` are at the positions ``places[k]`` of `times`.
    """

    times: Floats
    hazards: CauseHazards
    steps: list[slice]
    places: list[Ints]

    def ranges(self, rows: Ints, after: Floats, until: Floats) -> tuple[Ints, Ints]:
        first, stop = (
            np.searchsorted(self.times, v if len(v) == 1 else v[rows], side="right")
            for v in (after, until)
        )
        return first, stop


@dataclass(frozen=True, eq=False)
class JointHazards:
    """The hazards of all causes for n rows; the lists have one entry for each cause.

    Windows are ``(after, until]``, of shapes (n, 1) and (n, n_times), or with one row for all.
    """

    baselines: list[Baseline]
    rows: list[HazardRows]

    def incidence(self, cause: int, after: Floats, until: Floats, *, merge: bool = True) -> Floats:
        """The risks of the cause at this position, shape (n, n_times)."""
        risk = np.empty((len(self._relative), until.shape[1]))
        for rows, stratum in self._by_stratum(self._order):
            members = self._order[rows]
            risk[members] = stratum.hazards.incidence(
                cause, self._relative[members], *stratum.ranges(members, after, until), merge=merge
            )
        return risk

    def total_hazard(self, times: Floats) -> Floats:
        """The cumulative hazard of any event, shape (n, n_times)."""
        total = np.zeros((len(self._relative), len(times)))
        for baseline, rows in zip(self.baselines, self.rows, strict=True):
            present, place = np.unique(rows.stratum, return_inverse=True)
            hazard = baseline.through(present[:, None], times)[place]
            total += hazard * rows.relative_hazard[:, None]
        return total

    def variance(
        self,
        cause: int,
        after: Floats,
        until: Floats,
        variance_of: Callable[[Gradients], Floats],
        at_once: int,
    ) -> Floats:
        """The delta-method variances of `incidence`, worked out `at_once` at a time."""
        n, n_times = len(self._relative), until.shape[1]
        after, until = np.broadcast_to(after, (n, 1)), np.broadcast_to(until, (n, n_times))
        variance = np.empty((n, n_times))
        for begin in range(0, n * n_times, at_once):
            place, horizon = np.divmod(np.arange(begin, min(begin + at_once, n * n_times)), n_times)
            row = self._order[place]
            gradients = self._gradients(cause, row, after[row, 0], until[row, horizon])
            variance[row, horizon] = variance_of(gradients)
        return variance

    def _gradients(self, cause: int, row: Ints, after: Floats, until: Floats) -> Gradients:
        factors = [np.zeros((len(baseline.increments), len(row))) for baseline in self.baselines]
        for part, stratum in self._by_stratum(row):
            first, stop = (np.searchsorted(stratum.times, v[part], "right") for v in (after, until))
            gradient = stratum.hazards.gradient(cause, self._relative[row[part]], first, stop)
            for k, (steps, places) in enumerate(zip(stratum.steps, stratum.places, strict=True)):
                factors[k][steps, part] = gradient[k, places]
        # A coefficient scales all of a row's hazard steps alike.
        return [
            (factor, rows.centered[row].T * (baseline.increments @ factor))
            for factor, rows, baseline in zip(factors, self.rows, self.baselines, strict=True)
        ]

    @cached_property
    def _relative(self) -> Floats:
        return np.column_stack([rows.relative_hazard for rows in self.rows])

    @cached_property
    def _order(self) -> Ints:
        """The rows, with those of the same strata together."""
        order = np.arange(len(self._relative))
        for baseline, rows in zip(self.baselines, self.rows, strict=True):
            if len(baseline.shift) > 1:
                order = order[order_by(rows.stratum[order], len(baseline.shift))]
        return order

    def _by_stratum(self, row: Array) -> Iterator[tuple[slice, _Stratum]]:
        """The runs of `row` that have the same strata, and their steps."""
        codes = [rows.stratum[row] for rows in self.rows]
        starts = run_starts(*codes).tolist()
        for begin, end in zip(starts, [*starts[1:], len(row)], strict=True):
            yield slice(begin, end), self._stratum([int(code[begin]) for code in codes])

    def _stratum(self, codes: list[int]) -> _Stratum:
        steps = [
            slice(*np.searchsorted(baseline.steps.stratum, [code, code + 1]))
            for baseline, code in zip(self.baselines, codes, strict=True)
        ]
        own = [b.steps.time[part] for b, part in zip(self.baselines, steps, strict=True)]
        times = np.unique(np.concatenate(own))
        places = [np.searchsorted(times, values) for values in own]
        increments = np.zeros((len(codes), len(times)))
        for k, baseline in enumerate(self.baselines):
            increments[k, places[k]] = baseline.increments[steps[k]]
        return _Stratum(times, CauseHazards(increments), steps, places)


@dataclass(frozen=True, eq=False)
class CompletedBaseline:
    """A baseline with early steps added, which of its steps are the model's, and the variances."""

    baseline: Baseline
    is_own: Bools
    added_variance: Floats

    @classmethod
    def of(
        cls, baseline: Baseline, early: EarlyEvents, rows: HazardRows, weight: Floats
    ) -> CompletedBaseline:
        """Add steps that give the training `rows`, on average, the cohort's early hazard.

        The covariates of the people with those events are unknown, so the model's hazard ratios
        are taken to hold for them too.
        """
        n_strata = len(baseline.shift)
        total = np.bincount(rows.stratum, weight * rows.relative_hazard, n_strata)
        per_hazard = np.bincount(rows.stratum, weight, n_strata) / np.where(total > 0, total, 1)
        added = np.outer(per_hazard, early.hazard)
        stratum = np.r_[np.repeat(np.arange(n_strata), len(early.times)), baseline.steps.stratum]
        time = np.r_[np.tile(early.times, n_strata), baseline.steps.time]
        order = np.argsort(stratum, kind="stable")
        completed = replace(
            baseline,
            steps=SetTimes(stratum[order], time[order]),
            increments=np.r_[added.ravel(), baseline.increments][order],
        )
        return cls(completed, order >= added.size, (added**2 / early.n_events).ravel())

    def split(self, in_steps: Floats) -> tuple[Floats, Floats]:
        """From risks' derivatives in all steps: those in the model's, and the variance added."""
        return in_steps[self.is_own], self.added_variance @ in_steps[~self.is_own] ** 2
