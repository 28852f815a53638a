"""Baselines completed with the cohort's events from before anyone could be sampled."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sknccs._numerics.risk_sets import SetTimes
from sknccs._typing import Bools, Floats
from sknccs.design._api import EarlyEvents
from sknccs.models._hazards.baseline import Baseline
from sknccs.models._hazards.model import HazardRows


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
