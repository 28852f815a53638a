"""The measures in a report: their names, their values and their influence-based errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sknccs._typing import Floats, Ints
from sknccs.evaluation._report.predictions import Predictions
from sknccs.metrics import _api as metric
from sknccs.outcome._api import Gradient, Horizon, Outcome


@dataclass(frozen=True, eq=False)
class Measures:
    """What a report measures on one study, in the original data and in each replicate.

    Attributes
    ----------
    outcome : Outcome
    horizon : Horizon
    cause : int
    tau : float or None
    cutoffs : array or None
    fold : array of int or None
        Each row's test fold. The C-index and the AUC compare rows only within folds: a fit errs in
        the direction opposite to its test rows' noise, so pairs from two folds are biased.
    """

    outcome: Outcome
    horizon: Horizon
    cause: int
    tau: float | None
    cutoffs: Floats | None
    fold: Ints | None = None

    @cached_property
    def thresholds(self) -> Floats:
        """Where net benefit is given: at the cutoffs, or else at the overall risk."""
        overall = min(float(f"{self.horizon.observed_risk:.2g}"), 0.99)
        return np.array([overall]) if self.cutoffs is None else self.cutoffs

    @cached_property
    def pairs(self) -> metric.ComparablePairs:
        return metric.ComparablePairs(self.outcome, self.fold, self.tau, "harrell", self.cause)

    @cached_property
    def labels(self) -> dict[str, str]:
        """The measures of one model: each one's name in a frame, and in print."""
        on_age_scale = self.outcome.follow_up.is_age
        return {
            "c_index": "C-index, same age" if on_age_scale else "C-index",
            "auc": "AUC",
            "brier_score": "Brier score",
            "observed_expected_ratio": "Observed / expected",
            "calibration_slope": "Calibration slope",
            **{
                f"net_benefit[{p:.10g}]": f"Net benefit at {100 * p:.10g}%" for p in self.thresholds
            },
        }

    @property
    def paired_labels(self) -> dict[str, str]:
        """Likewise for the measures that compare two models."""
        labels: dict[str, str] = {}
        for key, label, _ in self._reclassifications:
            labels |= {key: label, f"{key}_events": "  among events"}
            labels[f"{key}_non_events"] = "  among non-events"
        return labels | {"idi": "IDI"}

    def of_pair(self, horizon: Horizon, base: Predictions, extended: Predictions) -> list[float]:
        """The values for `paired_labels`."""
        values, risks = [], (base.risk[horizon.rows], extended.risk[horizon.rows])
        for _, _, cutoffs in self._reclassifications:
            nri = metric.reclassify(horizon, *risks, cutoffs)
            values += [nri.total, nri.events, nri.non_events]
        return [*values, metric.idi_at(horizon, *risks)]

    @property
    def _reclassifications(self) -> list[tuple[str, str, Floats | None]]:
        kinds = [] if self.cutoffs is None else [("nri", "NRI, categorical", self.cutoffs)]
        return [*kinds, ("continuous_nri", "NRI, continuous", None)]


class ModelScores:
    """One model's measures. One that is undefined is NaN, so that the others are still reported.

    Attributes
    ----------
    values : array
        In the order of ``measures.labels``.
    failures : dict
        Why each missing measure is missing, by its label.
    """

    def __init__(self, measures: Measures, predictions: Predictions) -> None:
        self._measures, self._predictions = measures, predictions
        self._recalibration: metric.Recalibration | None = None
        self.values = np.full(len(measures.labels), np.nan)
        self.failures: dict[str, str] = {}
        tasks = self._tasks(measures.outcome.weight, measures.horizon, predictions)
        for k, (label, task) in enumerate(zip(measures.labels.values(), tasks, strict=True)):
            try:
                self.values[k] = task()
            except ValueError as error:
                self.failures[label] = str(error)

    def replicate(self, weight: Floats, horizon: Horizon, predictions: Predictions) -> list[float]:
        """The values under a replicate's row weights, horizon and predictions."""
        tasks = zip(self.values, self._tasks(weight, horizon, predictions), strict=True)
        return [np.nan if np.isnan(value) else task() for value, task in tasks]

    def standard_errors(self) -> Floats:
        """From the measures' influence values, with the predictions fixed and no folds."""
        measures, (risk, score) = self._measures, self._predictions
        outcome, horizon = measures.outcome, measures.horizon
        risk, zero = risk[horizon.rows], np.zeros(len(horizon.rows))
        absent = Gradient(zero, zero, zero)
        gradients = [
            metric.auc_gradient(horizon, risk),
            metric.brier_gradient(horizon, risk),
            metric.ratio_gradient(horizon, risk) if risk @ horizon.sampling_weight else absent,
            self._recalibration.gradient() if self._recalibration else absent,
            *(metric.benefit_gradient(horizon, risk, limit) for limit in measures.thresholds),
        ]
        variance = np.r_[np.nan, np.diag(horizon.covariance(Gradient.stack(gradients)))]
        if score is not None and np.isfinite(self.values[0]):
            contributions = measures.pairs.contributions(score, outcome.weight)
            variance[0] = outcome.covariance(contributions[:, None])[0, 0]
        return np.where(np.isnan(self.values), np.nan, np.sqrt(np.maximum(variance, 0)))

    def _tasks(
        self, weight: Floats, horizon: Horizon, predictions: Predictions
    ) -> list[Callable[[], Any]]:
        measures, risk = self._measures, predictions.risk[horizon.rows]
        fold = None if measures.fold is None else measures.fold[horizon.rows]

        def concordance() -> float:
            if predictions.score is None:
                raise ValueError("Under delayed entry it needs a model with a `predict` method.")
            return measures.pairs.concordance(predictions.score, weight)

        def slope() -> float:
            fit = metric.Recalibration(horizon, risk, near=self._recalibration)
            self._recalibration = self._recalibration or fit
            return fit.slope

        benefit, _ = metric.benefit_at(horizon, risk, measures.thresholds)
        return [
            concordance,
            lambda: metric.auc_at(horizon, risk, fold),
            lambda: metric.brier_at(horizon, risk),
            lambda: metric.ratio_at(horizon, risk),
            slope,
            *(value.item for value in benefit),
        ]
