"""Turning a machine-learning model's predictions into absolute risks for the cohort."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import gen_batches

from sknccs._predict import predict_score, risk_from_curves
from sknccs._typing import Array, Bools, Floats
from sknccs._warnings import warn
from sknccs.design import with_weights
from sknccs.models._cox.ipw_cox import IPWCoxRegressor
from sknccs.models._hazards.baseline import warn_if_no_hazard
from sknccs.outcome._api import read_horizons

_CELLS_AT_ONCE = 1 << 21  # rows times points of a curve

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


@dataclass(frozen=True, eq=False)
class ScoreCurves:
    """A weighted Cox model whose one covariate is a model's score, less `center`."""

    model: Any
    center: float
    cox: IPWCoxRegressor

    @classmethod
    def fit(
        cls, model: Any, held_out: HeldOut, matrix: Floats, y: Array, weight: Floats
    ) -> ScoreCurves:
        """Fit the slope and the baseline to the held-out rows' scores."""
        scores = np.empty((len(y), 1))
        for judged, mask in held_out:
            # A score's level is arbitrary, and differs from one fold's model to the next.
            score = _score(judged, matrix)
            scores[mask, 0] = score[mask] - np.average(score, weights=weight)
        outcome, cox = with_weights(y, weight), IPWCoxRegressor()
        try:
            ranks = np.ptp(scores) > 1e-10 and cox.fit(scores, outcome).coef_[0] > 0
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
        return cls(model, float(np.average(_score(model, matrix), weights=weight)), cox)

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
        return (_score(self.model, matrix) - self.center)[:, None] * (self.slope > 0)


def _score(model: Any, matrix: Floats) -> Floats:
    """A score on the scale of a log hazard: a predicted time counts by its logarithm."""
    score = predict_score(model, matrix)
    if getattr(model, "loss", None) in ("squared", "ipcwls"):
        return -np.log(-score)
    return score
