"""Inverse probability of censoring weights, from a Kaplan-Meier curve or from a Cox model."""

from __future__ import annotations

import numpy as np

from sknccs._numerics.fitting.newton import NotEstimableError, Scaling
from sknccs._numerics.fitting.reweighted_cox import CoxRows, ReweightedCox
from sknccs._numerics.indexing import by_row, group_sum, search
from sknccs._numerics.kaplan_meier import SurvivalCurve
from sknccs._numerics.risk_sets import RiskSets
from sknccs._numerics.ties import just_after
from sknccs._typing import Bools, Floats
from sknccs.outcome._censoring.status import Adjustment, Gradient, Horizon, Status
from sknccs.outcome._outcome import Outcome


class CurveWeights(Adjustment):
    """An event at T weighs 1 / G(T-), and a survivor 1 / G(t), or 1 / G(t-) if the study closes."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        # Replicates change the heights of the curve's steps, but not their times or its source.
        cohort_curve = status.outcome.cohort_censoring_curve()
        self._from_cohort = cohort_curve is not None
        curve = cohort_curve or self._curve(status.outcome)
        last = curve.step_before if status.closes else curve.step_at
        self._step = np.where(status.survived, last(status.time), 0)
        self._step[status.ended] = curve.step_before(status.duration[status.ended])

    def weigh(self, outcome: Outcome) -> Horizon:
        return self._inverse_weighted(outcome, self._curve(outcome).values[self._step])

    def _curve(self, outcome: Outcome) -> SurvivalCurve:
        if not self._from_cohort:
            table = self.status.outcome.units.follow_up.censoring(True)
            return table.curve(outcome.weight[self.status.rows])
        assert outcome.design is not None
        curve = outcome.design._censoring_curve(True)
        assert curve is not None
        return curve

    @property
    def n_sources(self) -> int:
        outcome = self.status.outcome
        return len(outcome) + (len(outcome.as_designed) if self._from_cohort else 0)

    def contributions(self, horizon: Horizon, gradient: Gradient) -> Floats:
        """If G is the cohort's, the influence through it follows, for each row of the design."""
        outcome = self.status.outcome
        weighted, unweighted = horizon.through_weights(gradient)
        direct = self.status.to_rows(weighted + unweighted)
        if self._from_cohort:
            return np.vstack([direct, self._curve_influence(outcome.as_designed, weighted)])
        return direct + by_row(outcome.weight, self._curve_influence(outcome, weighted))

    def covariance(self, contributions: Floats) -> Floats:
        outcome = self.status.outcome
        if not self._from_cohort:
            return outcome.covariance(contributions)
        # G comes from the whole cohort, so it changes the cohort's share of the variance and not
        # that of sampling. All the design's rows stand for that cohort, even if `y` is a fold.
        direct, influence = np.split(contributions, [len(outcome)])
        everyone = outcome.as_designed
        person, n = everyone.subject, everyone.subject.max() + 1
        of_person = group_sum(person, influence, n)
        cross = group_sum(person[outcome.row], direct, n).T @ of_person
        own = by_row(everyone.weight, influence).T @ of_person.take(person, axis=0)
        return outcome.covariance(direct) + cross + cross.T + own

    def _curve_influence(self, source: Outcome, weighted: Floats) -> Floats:
        """The influence of each row of `source` on the estimates, through the G that they give.

        A step in the hazard of censoring at s raises the weight of everyone who had to outlast s.
        """
        status, first, follow_up = self.status, source.units.first, source.units.follow_up
        duration, weight = follow_up.duration, source.weight[first]
        end = -just_after(-status.time) if status.closes else just_after(status.time)
        lost = ~follow_up.event & (duration <= end) & (weight > 0)
        times, step = np.unique(duration[lost], return_inverse=True)

        def outlasting(duration: Floats, also_own: Bools | int = 0) -> RiskSets:
            stop = search(times, -just_after(-duration)) + also_own
            return RiskSets(np.zeros_like(stop), stop, len(times))

        at_risk = outlasting(duration, lost)
        n_at_risk, n_lost = at_risk.sum(weight), group_sum(step, weight[lost], len(times))
        remaining = np.maximum(n_at_risk - n_lost, 1e-12 * n_at_risk)
        effect = by_row(1 / remaining, outlasting(status.duration).sum(weighted))
        influence = np.zeros((len(source), weighted.shape[1]))
        influence[first] = -at_risk.accumulate(by_row(n_lost / n_at_risk, effect))
        influence[first[lost]] += effect[step]
        return influence


class CoxWeights(Adjustment):
    """Like `CurveWeights`, with each unit's G from a Cox model of censoring.

    Only the units lost before the horizon count as censored: the end of the study, which applies
    to everyone alike, would dilute the coefficients.
    """

    def __init__(self, status: Status, matrix: Floats, names: list[str]) -> None:
        super().__init__(status)
        counted, n = status.weight > 0, len(status.weight)
        Z = np.zeros((n, len(names)))
        _, Z[counted] = Scaling.standardise(matrix[status.rows[counted]])
        rows = CoxRows(Z, np.zeros(n, dtype=np.intp), np.full(n, -np.inf), status.censoring_exit)
        targets = rows._replace(time=np.where(status.ended | status.survived, rows.time, -np.inf))
        try:
            self._model = ReweightedCox.fit(rows, status.lost, status.weight, targets, names)
        except NotEstimableError as error:
            raise ValueError(
                f"The Cox model for censoring cannot be fitted to the {status.lost.sum():,} rows "
                f"censored by the horizon. {error.problem} Use fewer "
                "`censoring_covariates`."
            ) from None

    def weigh(self, outcome: Outcome) -> Horizon:
        hazard = self._model.at(outcome.weight[self.status.rows])
        return self._inverse_weighted(outcome, np.exp(-hazard), ", or fewer `censoring_covariates`")

    def contributions(self, horizon: Horizon, gradient: Gradient) -> Floats:
        # A weight is proportional to exp(hazard), so `weighted` is also the gradient in the hazard.
        weighted, unweighted = horizon.through_weights(gradient)
        return self.status.to_rows(weighted + unweighted + self._model.contributions(weighted))
