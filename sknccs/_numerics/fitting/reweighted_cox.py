"""How a fitted Cox model's cumulative hazards respond to the weights, without refitting it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sknccs._numerics.fitting.newton import maximise
from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._numerics.indexing import by_row
from sknccs._typing import Bools, Floats, Ints


class CoxRows(NamedTuple):
    """Centred covariates and a stratum for each of some intervals ``(entry, time]``."""

    Z: Floats
    stratum: Ints
    entry: Floats
    time: Floats


class ReweightedCox:
    """The cumulative hazards over the intervals `targets`, as a function of the training weights.

    The coefficients move linearly, by their influence values. The baseline is Breslow's, computed
    exactly at those coefficients and weights.

    Parameters
    ----------
    rows, event, weight
        The training data. Rows of weight 0 keep that weight.
    coef : array of shape (n_columns,)
    contributions : array of shape (n_rows, n_columns)
        Each row's weight times its influence on `coef`.
    targets : CoxRows
    """

    def __init__(
        self,
        rows: CoxRows,
        event: Bools,
        weight: Floats,
        coef: Floats,
        contributions: Floats,
        targets: CoxRows,
    ) -> None:
        self._likelihood, steps = PartialLikelihood.of_cox(
            rows.stratum, rows.entry, rows.time, weight * event, weight
        )
        self._windows = steps.risk_sets(targets.stratum, targets.entry, targets.time)
        self._Z, self._target_Z = np.asfortranarray(rows.Z), np.asfortranarray(targets.Z)
        self._coef, self._weight, self._contributions = coef, weight, contributions
        self._influence = np.ascontiguousarray(contributions.T / np.where(weight > 0, weight, 1))

    @classmethod
    def fit(
        cls,
        rows: CoxRows,
        event: Bools,
        weight: Floats,
        targets: CoxRows,
        names: list[str],
        ridge: float = 0.0,
    ) -> ReweightedCox:
        """Fit the model. `ridge` is on the scale at which an average event weighs 1."""
        relative = weight / weight[event].mean()
        likelihood, _ = PartialLikelihood.of_cox(
            rows.stratum, rows.entry, rows.time, relative * event, relative
        )
        penalty = np.full(len(names), ridge)
        coef, point = maximise(lambda coef: likelihood.at(rows.Z, coef), names, penalty)
        bread = np.linalg.inv(point.information + np.diag(penalty))
        return cls(rows, event, weight, coef, point.score_contributions() @ bread, targets)

    def at(self, weight: Floats, step: Floats | float = 0.0) -> Floats:
        """The targets' cumulative hazards under these weights, with `step` added to `coef`."""
        likelihood = self._likelihood
        coef = self._coef + step + self._influence @ (weight - self._weight)
        at_risk = likelihood.risk_sets.sum(weight * _exp(self._Z @ coef))
        events = np.bincount(likelihood.event_set, weight[likelihood.event_row], len(at_risk))
        baseline = self._windows.accumulate(events / np.maximum(at_risk, 1e-300))
        return _exp(self._target_Z @ coef) * np.maximum(baseline, 0)

    def contributions(self, gradient: Floats) -> Floats:
        """Each training row's weight times its influence on m functions of the targets' hazards.

        `gradient`, of shape (n_targets, m), holds their derivatives in those hazards. The model
        must have one stratum.
        """
        point = self._likelihood.at(self._Z, self._coef)
        scaled = by_row(_exp(self._target_Z @ self._coef - point.shift[0]), gradient)
        windows = self._windows
        factors = windows.sum(scaled)
        slopes = self._target_Z.T @ by_row(windows.accumulate(point.increments), scaled)
        slopes += point.increment_slopes.T @ factors
        return point.increment_contributions(factors) + self._contributions @ slopes


def _exp(predictor: Floats) -> Floats:
    return np.exp(np.minimum(predictor, 300.0))


def first_cause_chance(hazards: Floats) -> Floats:
    """Each row's chance of the first cause, from cumulative hazards by cause, period and row.

    Within a period, the causes' hazards are taken to keep their ratio.
    """
    total = hazards.sum(axis=0)
    earlier = np.zeros_like(total)
    np.cumsum(total[:-1], axis=0, out=earlier[1:])
    share = hazards[0] / np.maximum(total, 1e-300)
    return (np.exp(-earlier) * -np.expm1(-total) * share).sum(axis=0)
