"""An adjustment for censoring that goes with risk, which needs no large weights.

Inverse weights fail where some kind of person is almost never followed to the horizon, such as the
very old when other deaths are censored: the sample then holds nobody to weight up. So the censored
keep their own weight, split between event and non-event by their estimated chance of the event.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from sknccs._numerics.fitting.newton import Scaling, maximise
from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._numerics.fitting.reweighted_cox import CoxRows, ReweightedCox, first_cause_chance
from sknccs._numerics.indexing import by_row
from sknccs._numerics.splines import natural_spline
from sknccs._numerics.ties import just_after
from sknccs._typing import Floats
from sknccs.outcome._censoring.status import Adjustment, Gradient, Horizon, Status
from sknccs.outcome._outcome import Outcome

_FEWEST_LOST = 10  # with fewer, what predicts censoring cannot be estimated and hardly matters
_LOST_PER_GROUP = 10
_EVENTS_PER_PERIOD, _MOST_PERIODS = 150, 3
_EVENTS_FOR_SPLINE = 40
_MOST_COLUMNS, _EVENTS_PER_COLUMN = 30, 5
_RIDGE = 0.1  # keeps a separated column finite; an event carries about 1 unit of information


def imputed_status(
    status: Status, risks: Sequence[Floats], covariates: Sequence[Floats]
) -> ImputedStatus:
    """One adjustment for any number of models, from their risks and their columns, by row.

    The event is predicted from the risks, and from the combination of all columns that best
    predicts censoring. With no risks, it is predicted from the columns themselves.
    """
    outcome, rows = status.outcome, status.rows
    columns = [matrix[rows] for matrix in covariates]
    entry = [outcome.follow_up.start[rows]] if outcome.has_delayed_entry else []
    if risks:
        scores = _log_hazards(np.column_stack(risks)[rows])
        narrow = [matrix for matrix in columns if matrix.shape[1] <= _MOST_COLUMNS]
        leaving = _censoring_predictor(status, np.column_stack([scores, *narrow, *entry]))
        return ImputedStatus(status, scores, leaving)
    return ImputedStatus(status, np.column_stack(columns), *entry)


def _log_hazards(risks: Floats) -> Floats:
    """The log cumulative hazards. Risks of exactly 0 or 1 go to the ends of the others' range."""
    inner = risks[(risks > 0) & (risks < 1)]
    risks = np.clip(risks, inner.min(initial=0.5) / 2, (1 + inner.max(initial=0.5)) / 2)
    return np.log(-np.log1p(-np.clip(risks, 1e-9, 1 - 1e-9)))


def _censoring_predictor(status: Status, columns: Floats) -> Floats:
    """The linear predictor of a Cox model of being lost, after one Newton step from 0.

    One step stays finite where one group has all the censoring. The weights of those lost at about
    the same time are scaled to a mean of 1: in a nested study the first to leave have the largest
    weights, and a few of them would otherwise decide the result.
    """
    Z, n = _orthonormal(columns, status), len(columns)
    if np.count_nonzero(status.lost) < _FEWEST_LOST:
        return np.zeros(n)
    time, weight = status.duration[status.lost], status.weight[status.lost]
    group = np.searchsorted(np.sort(time)[_LOST_PER_GROUP:-_LOST_PER_GROUP:_LOST_PER_GROUP], time)
    evened = np.zeros(n)
    evened[status.lost] = weight * np.bincount(group)[group] / np.bincount(group, weight)[group]
    point = _likelihood(status.censoring_exit, evened, status.weight).at(Z, np.zeros(Z.shape[1]))
    return Z @ np.linalg.pinv(point.information, hermitian=True) @ point.score


def _event_predictor(status: Status, Z: Floats) -> Floats:
    """The linear predictor of a Cox model of the event by the horizon."""
    if Z.shape[1] < 2:
        return Z.sum(axis=1)
    weight = status.weight / status.weight[status.event].mean()
    likelihood = _likelihood(status.duration, weight * status.event, weight)
    names, ridge = ["risk"] * Z.shape[1], np.full(Z.shape[1], _RIDGE)
    return Z @ maximise(lambda coef: likelihood.at(Z, coef), names, ridge)[0]


def _likelihood(time: Floats, event_weight: Floats, weight: Floats) -> PartialLikelihood:
    """The partial likelihood of units in one stratum, on the time since entry."""
    stratum, entry = np.zeros(len(time), dtype=np.intp), np.full(len(time), -np.inf)
    return PartialLikelihood.of_cox(stratum, entry, time, event_weight, weight)[0]


class ImputedStatus(Adjustment):
    """A unit lost at time C counts as an event by its chance of one in ``(C, t]``.

    That chance comes from Cox models: one for the cause of interest and one for all other causes,
    in each of up to three periods. Their terms are the columns of `scores`, a spline of the
    combination of them that best predicts the event, and any `other` columns. So the scores need
    not be calibrated, nor their effects constant in time.
    """

    def __init__(self, status: Status, scores: Floats, *other: Floats) -> None:
        super().__init__(status)
        self._lost = np.flatnonzero(status.lost)
        n_periods = int(np.clip(status.event.sum() // _EVENTS_PER_PERIOD, 1, _MOST_PERIODS))
        cuts = np.quantile(status.duration[status.event], np.arange(1, n_periods) / n_periods)
        edges = np.unique(np.r_[-np.inf, cuts, just_after(status.time)])
        self._shape = (2, len(edges) - 1, len(self._lost))
        # A regression's columns all count. A table too wide for one gives its leading components.
        n_columns = max(_MOST_COLUMNS, status.event.sum() // _EVENTS_PER_COLUMN)
        scores = _orthonormal(scores, status)[:, :n_columns]
        spline = _spline(_event_predictor(status, scores), status)
        linear = _orthonormal(np.column_stack([scores, *other]), status)
        curved = _orthonormal(np.column_stack([linear, spline]), status)
        stratum, start = np.zeros(len(scores), dtype=np.intp), np.full(len(scores), -np.inf)

        self._models: dict[tuple[int, int], ReweightedCox] = {}
        for cause, ends in enumerate((status.event, status.ended & ~status.event)):
            for period, (begin, end) in enumerate(pairwise(edges)):
                event = ends & (begin < status.duration) & (status.duration <= end)
                if not event.any():
                    continue
                Z = curved if event.sum() >= _EVENTS_FOR_SPLINE else linear
                rows = CoxRows(Z, stratum, start, status.duration)
                lost, until = self._lost, np.full(len(self._lost), end)
                targets = CoxRows(Z[lost], stratum[lost], status.duration[lost], until)
                self._models[cause, period] = ReweightedCox.fit(
                    rows, event, status.weight, targets, ["risk"] * Z.shape[1], _RIDGE
                )

    def weigh(self, outcome: Outcome) -> Horizon:
        weight = outcome.weight[self.status.rows]
        chance = self.status.event.astype(float)
        chance[self._lost] = np.minimum(first_cause_chance(self._hazards(weight)), 1)
        return Horizon(self, weight, weight * chance, weight)

    def contributions(self, horizon: Horizon, gradient: Gradient) -> Floats:
        status = self.status
        contributions = np.add(*horizon.through_weights(gradient))
        in_chance = by_row(status.weight, gradient.event - gradient.non_event)[self._lost]
        hazards = self._hazards(status.weight)
        chance = first_cause_chance(hazards)
        for key, model in self._models.items():
            # A forward difference: the chance is smooth, and of order 1, in each hazard.
            moved = hazards.copy()
            moved[key] += 1e-7
            slope = (first_cause_chance(moved) - chance) / 1e-7
            contributions += model.contributions(by_row(slope, in_chance))
        return status.to_rows(contributions)

    def _hazards(self, weight: Floats) -> Floats:
        """The lost units' cumulative hazards after leaving, by cause, period and unit."""
        hazards = np.zeros(self._shape)
        for key, model in self._models.items():
            hazards[key] = model.at(weight)
        return hazards


def _spline(score: Floats, status: Status) -> Floats:
    """The non-linear columns of a natural cubic spline, with knots among the events' scores."""
    knots = np.unique(np.quantile(score[status.event], [0.05, 0.35, 0.65, 0.95]))
    return natural_spline(score, knots)[:, 1:]


def _orthonormal(columns: Floats, status: Status) -> Floats:
    """The principal components, the largest first, with variance 1; 0 for units without weight."""
    counted = status.weight > 0
    left, values, _ = np.linalg.svd(Scaling.standardise(columns[counted])[1], full_matrices=False)
    independent = values > 1e-6 * np.sqrt(len(left))
    Z = np.zeros((len(columns), np.count_nonzero(independent)))
    Z[counted] = left[:, independent] * np.sqrt(len(left))
    return Z
