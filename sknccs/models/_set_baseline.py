"""Langholz and Borgan's baseline hazard, and what each row contributes to its error."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sknccs._numerics.indexing import by_row, group_sum
from sknccs._numerics.risk_sets import RiskSets, SetTimes
from sknccs._typing import Floats
from sknccs.design._matched_sets import MatchedSets
from sknccs.models._baseline import Baseline
from sknccs.models._matched_columns import MatchingStrata
from sknccs.models._windows import Span

_FEW_ROWS = 5


class SetBaseline:
    """Each case adds ``d / (N * mean of exp(x b) over itself and its set's controls)``.

    Tied cases are left out of each other's means: cases have high hazards, so a mean over
    several would be too high, by more the more ties there are.

    Parameters
    ----------
    sets : MatchedSets
    matrix : array of shape (n_rows, n_columns)
    coef : array of shape (n_columns,)
    strata : MatchingStrata
    pooled : bool
        Whether N counts all matching strata together.
    """

    def __init__(
        self, sets: MatchedSets, matrix: Floats, coef: Floats, strata: MatchingStrata, pooled: bool
    ) -> None:
        self._sets, self._stratum = sets, strata.of_training_rows
        stratum, n_strata = self._stratum, strata.n_baselines
        case, case_set = sets.case_row, sets.case_set
        self._steps, self._step = SetTimes.of_events(
            stratum[case], sets.outcome.follow_up.time[case]
        )
        center = matrix[case].mean(axis=0)
        self._centered = matrix - center
        self._centered[:, np.isnan(coef)] = 0.0
        predictor = self._centered @ np.nan_to_num(coef)
        n_cases = np.bincount(stratum[case], minlength=n_strata)
        shift = np.bincount(stratum[case], predictor[case], n_strata) / np.maximum(n_cases, 1)
        self._risk = np.exp(predictor - shift[stratum])

        n_at_risk = sets.counted_at_risk(pooled)[case_set]
        self._is_estimated = np.zeros(len(self._steps), dtype=bool)
        self._is_estimated[self._step] = np.isnan(n_at_risk)
        if self._is_estimated.any():
            n_at_risk = np.where(np.isnan(n_at_risk), self._weighted_count[self._step], n_at_risk)
        self._total = self._risk[case] + self._control_total()[case_set]
        size = 1 + sets.n_controls[case_set]
        self._of_cases = sets.case_weight * size / (n_at_risk * self._total)

        span = Span.of(sets.outcome, stratum, n_strata)
        empty = np.isinf(span.end)
        span = Span(
            np.where(empty, span.begin.min(), span.begin),
            np.where(empty, span.end.max(), span.end),
            span.delayed,
        )
        self.baseline = Baseline(self._steps, self._to_steps(self._of_cases), center, shift, span)

    @property
    def has_only_case_terms(self) -> bool:
        """Whether `row_contributions` are all 0."""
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
        sets, weighted = self._sets, by_row(self._risk, self._centered)
        of_controls = group_sum(sets.control_set, weighted[sets.control_row], len(sets))
        totals = weighted[sets.case_row] + of_controls[sets.case_set]
        return -self._to_steps(by_row(self._of_cases / self._total, totals))

    @cached_property
    def running_terms(self) -> list[Baseline]:
        """The squares of the cases' terms, and then each column of `slopes`, ready to be summed."""
        columns = [self._to_steps(self._of_cases**2), *self.slopes.T]
        return [replace(self.baseline, increments=values) for values in columns]

    def case_contributions(self, factors: Floats) -> Floats:
        """The terms of ``factors.T @ increments``, in their cases' rows."""
        terms = np.zeros((len(self._risk), factors.shape[1]))
        terms[self._sets.case_row] = by_row(self._of_cases, factors[self._step])
        return terms

    def row_contributions(self, factors: Floats) -> Floats:
        """What the rows add to that: through weighted counts, and as the controls of tied cases."""
        sets, terms = self._sets, np.zeros((len(self._risk), factors.shape[1]))
        if self._is_estimated.any():
            per_person = self.baseline.increments * self._is_estimated / self._weighted_count
            exposure = self._at_risk.accumulate(by_row(per_person, factors))
            terms -= by_row(sets.outcome.weight, exposure)
        if sets.n_cases.max() > 1:
            # A case's squared term holds its controls' variance, but not that it shares them.
            slope, m = self._of_cases / self._total, sets.n_controls
            shared = np.bincount(sets.case_set, slope) ** 2 - np.bincount(sets.case_set, slope**2)
            scale = np.sqrt(np.maximum(shared, 0) * m / np.maximum(m - 1, 1))
            risk, owner = self._risk[sets.control_row], sets.control_set
            gap = risk - np.bincount(owner, risk)[owner] / m[owner]
            own = by_row(scale[owner] * gap, factors[self._step[sets.first_case][owner]])
            terms -= group_sum(sets.control_row, own, len(terms))
        return terms

    def _control_total(self) -> Floats:
        sets = self._sets
        risk, owner = self._risk[sets.control_row], sets.control_set
        total = group_sum(owner, risk, len(sets))
        if sets.multiplier is None or sets.n_cases.max() == 1:
            return total
        # The replicate's form of the shared controls' term in `row_contributions`.
        multiplier = sets.multiplier[sets.control_row]
        share = multiplier / np.bincount(owner, multiplier)[owner]
        perturbed = sets.n_controls * group_sum(owner, share * risk, len(sets))
        return total + np.sqrt(1 - 1 / sets.n_cases) * (perturbed - total)

    @cached_property
    def _at_risk(self) -> RiskSets:
        rows = self._sets.outcome.follow_up
        return self._steps.risk_sets(self._stratum, rows.entry, rows.time)

    @cached_property
    def _weighted_count(self) -> Floats:
        return self._at_risk.sum(self._sets.outcome.weight)

    def _to_steps(self, of_cases: Floats) -> Floats:
        return group_sum(self._step, of_cases, len(self._steps))
