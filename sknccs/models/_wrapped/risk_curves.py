"""Turning a machine-learning model's predictions into absolute risks for the cohort."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import gen_batches

from sknccs._predict import predict_score, risk_from_curves
from sknccs._typing import Array, Bools, Floats
from sknccs._warnings import silenced, warn
from sknccs.design import with_weights
from sknccs.models._cox.ipw_cox import IPWCoxRegressor
from sknccs.models._hazards.baseline import warn_if_no_hazard
from sknccs.outcome._api import read_horizons

_CELLS_AT_ONCE = 1 << 21  # rows times points of a curve
# The top of a score begins where this share of the rows without an event lie above it.
_TOP_SHARE = 0.1
_FEWEST_EVENTS = 10  # on each side of that point, to give each a slope
_FLATTEST_TOP = 0.1  # above 0, so that risks rank people as the score does

# Fitted models, each with the training rows that it is to be judged on.
HeldOut = Iterable[tuple[Any, Bools]]


@dataclass(frozen=True, eq=False)
class TreeCurves:
    """A forest's cumulative hazards times `factor`; with no factor, its own curves."""

    model: Any
    factor: float | None = None

    @classmethod
    def fit(
        cls, model: Any, held_out: HeldOut, matrix: Floats, y: Array, weight: Floats
    ) -> TreeCurves:
        """Take the weighted ratio of observed events to those expected out of fold."""
        expected = 0.0
        for judged, mask in held_out:
            rows, grid = np.flatnonzero(mask), judged.unique_times_
            for chunk in gen_batches(len(rows), max(_CELLS_AT_ONCE // len(grid), 1)):
                part = rows[chunk]
                hazard = judged.predict_cumulative_hazard_function(matrix[part], return_array=True)
                passed = np.searchsorted(grid, y["time"][part], side="right")
                expected += weight[part] @ (hazard[np.arange(len(part)), passed - 1] * (passed > 0))
        if not expected > 0:
            raise ValueError(
                "The trees give no hazard to any row that they were not fitted on, so their risks "
                "cannot be calibrated. Use larger leaves, or more data."
            )
        return cls(model, float(weight @ y["event"] / expected))

    @property
    def unique_times_(self) -> Floats:
        return self.model.unique_times_

    def cumulative_hazard(self, matrix: Floats) -> Floats:
        hazard = self.model.predict_cumulative_hazard_function(matrix, return_array=True)
        return hazard if self.factor is None else hazard * self.factor

    def predict_survival_function(self, matrix: Floats, return_array: bool = True) -> Floats:
        if self.factor is None:
            return self.model.predict_survival_function(matrix, return_array=True)
        return np.exp(-self.cumulative_hazard(matrix))

    def risk(self, matrix: Floats, times: ArrayLike, start: Any) -> Floats:
        horizons = read_horizons(times)
        risk = risk_from_curves(self, matrix, horizons, start)
        warn_if_no_hazard(risk, horizons)
        return risk if np.ndim(times) else risk[:, 0]


class Bend(NamedTuple):
    """A rising map of scores that multiplies their excess over `knot` by `factor`.

    In a sample, boosting finds high-risk leaves that happen to hold few controls, so the top of its
    score is noisier than the rest. One slope for both would overstate the low risks.
    """

    knot: float = 0.0
    factor: float = 1.0

    @classmethod
    def fit(cls, scores: Floats, y: Array, outcome: Array) -> Bend:
        """From a Cox model of held-out scores with two slopes; no bend if that cannot be fitted."""
        event = y["event"]
        if event.all():
            return cls()
        knot = float(np.quantile(scores[~event], 1 - _TOP_SHARE))
        if np.bincount(scores[event] > knot, minlength=2).min() < _FEWEST_EVENTS:
            return cls()
        parts = np.column_stack([np.minimum(scores, knot), np.maximum(scores, knot)])
        try:
            below, above = IPWCoxRegressor().fit(parts, outcome).coef_
        except ValueError:
            return cls()
        return cls(knot, float(np.clip(above / below, _FLATTEST_TOP, 1))) if below > 0 else cls()

    def __call__(self, scores: Floats) -> Floats:
        return scores - (1 - self.factor) * np.maximum(scores - self.knot, 0)


@dataclass(frozen=True, eq=False)
class ScoreCurves:
    """A weighted Cox model whose one covariate is a model's score, less `center`, and bent."""

    model: Any
    center: float
    bend: Bend
    cox: IPWCoxRegressor

    @classmethod
    def fit(
        cls, model: Any, held_out: HeldOut, matrix: Floats, y: Array, weight: Floats, *, bent: bool
    ) -> ScoreCurves:
        """Fit the slope and the baseline to the held-out rows' scores; if `bent`, two slopes."""
        scores = np.empty((len(y), 1))
        for judged, mask in held_out:
            # A score's level is arbitrary, and differs from one fold's model to the next.
            score = _score(judged, matrix)
            scores[mask, 0] = score[mask] - np.average(score, weights=weight)
        outcome, cox = with_weights(y, weight), IPWCoxRegressor()
        try:
            # Warnings about this model's covariate and intervals would mean nothing to the user.
            with silenced():
                bend = Bend.fit(scores[:, 0], y, outcome) if bent else Bend()
                ranks = np.ptp(scores) > 1e-10 and cox.fit(bend(scores), outcome).coef_[0] > 0
        except ValueError as error:
            raise ValueError(
                f"A Cox model cannot be fitted to the score of {type(model).__name__}, so it has "
                f"no absolute risks. Use a simpler model, or more data. The error: {error}"
            ) from error
        if not ranks:
            warn(
                f"The score of {type(model).__name__} ranks no better than chance, so everyone "
                "gets the cohort's average risk."
            )
            cox = IPWCoxRegressor(strata=0).fit(np.zeros_like(scores), outcome)
        return cls(model, float(np.average(_score(model, matrix), weights=weight)), bend, cox)

    @property
    def slope(self) -> float:
        return float(np.nan_to_num(self.cox.coef_[0]))

    @property
    def unique_times_(self) -> Floats:
        return self.cox.unique_times_

    def cumulative_hazard(self, matrix: Floats) -> Floats:
        return self.cox.predict_cumulative_hazard_function(self._column(matrix), return_array=True)

    def predict_survival_function(self, matrix: Floats) -> Floats:
        return np.exp(-self.cumulative_hazard(matrix))

    def risk(self, matrix: Floats, times: ArrayLike, start: Any) -> Floats:
        return self.cox.predict_cumulative_risk(self._column(matrix), times, start=start)

    def _column(self, matrix: Floats) -> Floats:
        return self.bend(_score(self.model, matrix) - self.center)[:, None] * (self.slope > 0)


def _score(model: Any, matrix: Floats) -> Floats:
    """A score on the scale of a log hazard: a predicted time counts by its logarithm."""
    score = predict_score(model, matrix)
    if getattr(model, "loss", None) in ("squared", "ipcwls"):
        return -np.log(-score)
    return score
