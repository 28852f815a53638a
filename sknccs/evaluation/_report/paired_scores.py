"""The scores of a base and an extended model on the same rows and folds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import _safe_indexing

from sknccs import metrics
from sknccs._predict import layers, predict_score
from sknccs._typing import Array, Floats, Ints
from sknccs.evaluation._kfold import Folds
from sknccs.evaluation._resampling.refitting import refit
from sknccs.metrics._api import Entries, weights_by_risk
from sknccs.outcome._api import CensoringCovariates, Horizon, read_outcome, status_at


class Arm(NamedTuple):
    """One of the two models, and the columns that it gets."""

    estimator: Any
    X: Any


class Predictions(NamedTuple):
    """For each row, the risk by the horizon, and the score that the C-index ranks by."""

    risk: Floats
    score: Floats | None


class Score(NamedTuple):
    """A measure's name in a frame and in print, and its base, extended and difference."""

    key: str
    label: str
    values: tuple[float, float, float]
    note: str = ""


@dataclass(frozen=True, eq=False)
class PairedScores:
    """Fits both models in each fold of a `y` or of a replicate, and scores their predictions."""

    arms: tuple[Arm, Arm]
    folds: Folds
    entries: Entries
    time: float
    tau: float | None
    cause: int
    cutoffs: Floats | None
    thresholds: Floats
    censoring_covariates: Any

    @property
    def at_horizon(self) -> dict[str, Any]:
        """The arguments that the metrics with a horizon share."""
        return {
            "time": self.time,
            "cause": self.cause,
            "censoring_covariates": self.censoring_covariates,
        }

    def __call__(self, y: Array) -> Floats:
        return np.ravel([score.values for score in self.scores(y, self.predict(y))])

    def predict(self, y: Array) -> list[Predictions]:
        outcomes = [y[train] for train, _ in self.folds]
        return [self._predict(arm, outcomes, len(y)) for arm in self.arms]

    def _predict(self, arm: Arm, outcomes: list[Array], n: int) -> Predictions:
        *_, final = layers(arm.estimator)
        has_score = hasattr(final, "predict")
        risk, score = np.empty(n), np.empty(n)
        for (train, test), outcome in zip(self.folds, outcomes, strict=True):
            model = refit(arm.estimator, _safe_indexing(arm.X, train), outcome)
            risk[test] = self.entries.risk(model, arm.X, test, self.time)
            if has_score:
                score[test] = predict_score(model, _safe_indexing(arm.X, test))
        if has_score:
            return Predictions(risk, score)
        # Risks from different ages at entry do not rank people who are at risk at the same age.
        return Predictions(risk, risk if self.entries.start is None else None)

    def scores(self, y: Array, predictions: list[Predictions]) -> list[Score]:
        fold = np.empty(len(y), dtype=np.intp)
        for k, (_, test) in enumerate(self.folds):
            fold[test] = k
        horizon = status(y, **self.at_horizon)
        risks = [prediction.risk for prediction in predictions]

        def of_risk(metric: Callable[..., float]) -> Callable[[Floats], float]:
            return partial(metric, y, **self.at_horizon)

        concordance = partial(self._concordance, y, fold)
        scores = [
            _paired("c_index", "C-index", concordance, [each.score for each in predictions]),
            _paired("auc", "AUC", partial(_auc_within_folds, horizon, fold), risks),
            _paired("brier_score", "Brier score", of_risk(metrics.brier_score), risks),
            _paired(
                "observed_expected_ratio",
                "Observed / expected",
                of_risk(metrics.observed_expected_ratio),
                risks,
            ),
            _paired(
                "calibration_slope", "Calibration slope", of_risk(metrics.calibration_slope), risks
            ),
        ]
        benefits = [self.net_benefit(y, risk, self.thresholds)["model"] for risk in risks]
        for threshold, base, extended in zip(self.thresholds, *benefits, strict=True):
            key, label = f"net_benefit[{threshold:.10g}]", f"Net benefit at {percent(threshold)}"
            scores.append(Score(key, label, (base, extended, extended - base)))
        kinds = [] if self.cutoffs is None else [("nri", "NRI, categorical", self.cutoffs)]
        for key, label, cutoffs in [*kinds, ("continuous_nri", "NRI, continuous", None)]:
            nri = self.reclassification(y, risks, cutoffs)
            scores += [
                _difference(key, label, nri.total),
                _difference(f"{key}_events", "  among events", nri.events),
                _difference(f"{key}_non_events", "  among non-events", nri.non_events),
            ]
        idi = metrics.integrated_discrimination_improvement(
            y, risks[0], risks[1], **self.at_horizon
        )
        return [*scores, _difference("idi", "IDI", idi)]

    def net_benefit(self, y: Array, risk: Floats, thresholds: Floats) -> Any:
        return metrics.net_benefit(y, risk, thresholds=thresholds, **self.at_horizon)

    def reclassification(self, y: Array, risks: list[Floats], cutoffs: Floats | None) -> Any:
        return metrics.net_reclassification_improvement(
            y, risks[0], risks[1], cutoffs=cutoffs, **self.at_horizon
        )

    def _concordance(self, y: Array, fold: Ints, score: Floats | None) -> float:
        if score is None:
            raise ValueError("Under delayed entry it needs a model with a `predict` method.")
        strata = fold if len(self.folds) > 1 else None
        return metrics.weighted_concordance_index(
            y, score, tau=self.tau, strata=strata, cause=self.cause
        )


def status(y: Array, time: float, cause: int, censoring_covariates: Any) -> Horizon:
    outcome = read_outcome(y)
    censoring = CensoringCovariates.read(censoring_covariates, y, outcome)
    return status_at(outcome, time, cause=cause, censoring=censoring)


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def _auc_within_folds(horizon: Horizon, fold: Ints, risk: Floats) -> float:
    """The AUC over the pairs that one fit ranked.

    A fit that lacks a fold's people is off in the direction opposite to their luck, so pairs from
    two folds are more often ranked wrongly.
    """
    fold, risk = fold[horizon.rows], risk[horizon.rows]
    concordant = total = 0.0
    for k in np.unique(fold[horizon.weight > 0]):
        rows = np.flatnonzero(fold == k)
        part = replace(horizon, event=horizon.event[rows], weight=horizon.weight[rows])
        _, events, non_events = weights_by_risk(part, risk[rows])
        concordant += float(events @ (np.cumsum(non_events) - non_events / 2))
        total += events.sum() * non_events.sum()
    if not total:
        raise ValueError("No fold has both an event and a non-event. Use fewer folds.")
    return concordant / total


def _paired(key: str, label: str, metric: Callable[[Any], float], inputs: list[Any]) -> Score:
    """A measure of both models. One that is undefined must not cost the user the others."""
    values, note = [], ""
    for name, value in zip(("base", "extended"), inputs, strict=True):
        try:
            values.append(metric(value))
        except ValueError as error:
            values.append(np.nan)
            note = note or f"{label} of the {name} model is missing. {error}"
    return Score(key, label, (values[0], values[1], values[1] - values[0]), note)


def _difference(key: str, label: str, value: float) -> Score:
    return Score(key, label, (np.nan, np.nan, value))
