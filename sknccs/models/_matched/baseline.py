"""Langholz and Borgan's baseline hazard, and what each row contributes to its error."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from sknccs._numerics.indexing import by_row, group_sum
from sknccs._numerics.risk_sets import RiskSets, SetTimes
from sknccs._typing import Floats
from sknccs.design._api import MatchedSetsView
from sknccs.models._hazards.baseline import Baseline
from sknccs.models._matched.columns import MatchingStrata
from sknccs.models._windows import Span

_FEW_ROWS = 5


class SetBaseline:
    """Each case adds ``d / (N * mean of exp(x b) over itself and its set's controls)``.

    Tied cases are left out of each other's means: cases have high hazards, so a mean over
    several would be too high, by more the more ties there are. Under counter-matching the mean
    weighs each member by the number at risk that they stand for.

    Parameters
    ----------
    sets : MatchedSetsView
    matrix : array of shape (n_rows, n_columns)
    coef : array of shape (n_columns,)
    strata : MatchingStrata
    pooled : bool
        Whether N counts all matching strata together.
    """

    def __init__(
        self,
        sets: MatchedSetsView,
        matrix: Floats,
        coef: Floats,
        strata: MatchingStrata,
        pooled: bool,
    ) -> None:
        self._sets, self._stratum = sets, strata.of_training_rows
        stratum, n_strata = self._stratum, strata.n_baselines
        case, case_set = sets.case_row, sets.case_set
        self._steps, self._step = SetTimes.of_events(
            stratum[case], sets.outcome.follow_up.time[case]
        )
        center = np.bincount(case, minlength=len(matrix)) @ matrix / len(case)
        self._centered, absent = matrix - center, np.isnan(coef)
        self._centered[:, absent] = 0.0
        predictor = self._centered @ np.where(absent, 0.0, coef)
        n_cases = np.bincount(stratum[case], minlength=n_strata)
        shift = np.bincount(stratum[case], predictor[case], n_strata) / np.maximum(n_cases, 1)
        self._risk = np.exp(predictor - shift[stratum])

        n_at_risk = sets.counted_at_risk(pooled)[case_set]
        self._is_estimated = np.zeros(len(self._steps), dtype=bool)
        self._is_estimated[self._step] = np.isnan(n_at_risk)
        if self._is_estimated.any():
            n_at_risk = np.where(np.isnan(n_at_risk), self._weighted_count[self._step], n_at_risk)
        self._case_stands_for = np.exp(sets.case_offset)
        self._control_stands_for = np.exp(sets.control_offset)
        self._total, size = self._set_sums(self._risk), self._set_sums(np.ones(len(matrix)))
        self._of_cases = sets.case_weight * size / (n_at_risk * self._total)
        if sets.multiplier is not None and sets.n_cases.max() > 1:
            noise = (sets.multiplier[sets.control_row] - 1) * self._shared_controls
            self._of_cases *= np.exp(group_sum(sets.control_set, noise, len(sets)))[case_set]

        span = Span.of(sets.followed, stratum, n_strata)
        empty = np.isinf(span.end)
        span = Span(
            np.where(empty, span.begin.min(), span.begin),
            np.where(empty, span.end.max(), span.end),
            span.delayed,
            np.where(empty, span.first_start.min() - span.earliest[~empty].min(), span.leeway),
        )
        self.baseline = Baseline(self._steps, self._to_steps(self._of_cases), center, shift, span)

    @property
    def has_only_case_terms(self) -> bool:
        """Whether every count is exact and no cases share their controls."""
        return not self._is_estimated.any() and self._sets.n_cases.max() == 1

    @cached_property
    def share_thinly_counted(self) -> float:
        """The share of the cases whose number at risk is estimated from a handful of rows."""
        if not self._is_estimated.any():
            return 0.0
        others = self._at_risk.sum() - np.bincount(self._step)
        return float(np.mean((self._is_estimated & (others < _FEW_ROWS))[self._step]))

    @cached_property
    def slopes(self) -> Floats:
        """The derivatives of the increments in the coefficients, shape (n_steps, n_columns)."""
        totals = self._set_sums(by_row(self._risk, self._centered))
        return -self._to_steps(by_row(self._of_cases / self._total, totals))

    @cached_property
    def running_terms(self) -> list[Baseline]:
        """The squares of the cases' terms, and then each column of `slopes`, ready to be summed."""
        columns = [self._to_steps(self._of_cases**2), *self.slopes.T]
        return [replace(self.baseline, increments=values) for values in columns]

    def contributions(self, factors: Floats) -> Floats:
        """Contributions to ``factors.T @ increments`` at fixed coefficients, as in `MatchedFit`."""
        sets, n = self._sets, len(self._risk)
        weighted, of_cases, shared = terms = np.zeros((3, n, factors.shape[1]))
        of_cases[sets.case_row] = by_row(self._of_cases, factors[self._step])
        if self._is_estimated.any():
            per_person = self.baseline.increments * self._is_estimated / self._weighted_count
            exposure = self._at_risk.accumulate(by_row(per_person, factors))
            weighted -= by_row(sets.outcome.weight, exposure)
        if sets.n_cases.max() > 1:
            of_sets = group_sum(sets.case_set, of_cases[sets.case_row], len(sets))
            own = by_row(self._shared_controls, of_sets[sets.control_set])
            shared += group_sum(sets.control_row, own, n)
        return terms.reshape(3 * n, -1)

    @cached_property
    def _shared_controls(self) -> Floats:
        """Each control's influence on the log of its set's increment, where cases are tied.

        It is the jackknife's: a derivative understates how skewed the relative hazards are.
        """
        sets, owner = self._sets, self._sets.control_set
        risk, m = self._control_stands_for * self._risk[sets.control_row], sets.n_controls[owner]
        total = (np.bincount(sets.case_set, self._total) / sets.n_cases)[owner]
        gap = risk - np.bincount(owner, risk)[owner] / m
        without = np.maximum(total - gap * m / np.maximum(m - 1, 1), 1e-12 * total)
        return sets.shared_by_tied_cases(-gap / without)

    @cached_property
    def _at_risk(self) -> RiskSets:
        rows = self._sets.outcome.follow_up
        return self._steps.risk_sets(self._stratum, rows.entry, rows.time)

    @cached_property
    def _weighted_count(self) -> Floats:
        return self._at_risk.sum(self._sets.outcome.weight)

    def _set_sums(self, of_rows: Floats) -> Floats:
        """For each case, the weighted sum of the rows' values over itself and its controls."""
        sets = self._sets
        of_controls = by_row(self._control_stands_for, of_rows[sets.control_row])
        own = by_row(self._case_stands_for, of_rows[sets.case_row])
        return own + group_sum(sets.control_set, of_controls, len(sets))[sets.case_set]

    def _to_steps(self, of_cases: Floats) -> Floats:
        return group_sum(self._step, of_cases, len(self._steps))
