"""Imputing one column, given the others and the hazard model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sknccs._numerics.indexing import group_sum
from sknccs._typing import Bools, Floats, Ints
from sknccs.models._covariate_model.distribution import RegressionPoint, draw_nodes, normalise
from sknccs.models._covariate_model.regression import approach, choose_model
from sknccs.models._covariate_model.support import Location, Support
from sknccs.models._imputation.hazards import HazardDraw
from sknccs.models._imputation.table import CompletedTable, Sample

_DONORS_PER_NODE = 64
_LEAST_WEIGHT = 0.01  # of a donor, relative to the mean


class Estimate(NamedTuple):
    """The fitted parameters of f, and their information."""

    parameters: Floats
    information: Floats | None


class ColumnImputer:
    """Draws a column's missing values in proportion to ``f(x | others) * likelihood``.

    Each missing value is replaced by an observed one, its *donor's*. A *unit* gets one value: it is
    a person, or a row if the column varies within people.

    Parameters
    ----------
    sample : Sample
    position : int
        The column's position in `X`.
    table : CompletedTable
    hazard : HazardDraw
        With `table`, the state from which the terms of f are chosen.

    Attributes
    ----------
    start : Estimate
        The fit of f in that state.
    """

    def __init__(
        self, sample: Sample, position: int, table: CompletedTable, hazard: HazardDraw
    ) -> None:
        self._sample, self.position = sample, position
        missing, own = sample.missing[position], sample.encoded_columns(position)
        self._others = np.delete(np.arange(table.encoded.shape[1]), own)
        values = table.encoded[:, own].T
        self._unit, self._row = _units(sample.person, missing, values)
        observed, self._absent = (np.flatnonzero(missing[self._row] == gap) for gap in (0, 1))
        self._rows = np.flatnonzero(missing[self._row][self._unit])
        self._weight = sample.weight[self._row] / sample.weight[self._row].mean()

        donors, weight = self._row[observed], np.maximum(self._weight[observed], _LEAST_WEIGHT)
        support = Support.of_bins(values[:, donors], weight)
        self._node = np.zeros(len(missing), dtype=np.intp)  # of the rows that can be donors
        self._node[donors] = support.observed.lower
        self._donors = donors[_quantile_members(support.observed.lower, values[0, donors], weight)]
        self._typical = self._donors[:, _DONORS_PER_NODE // 2]

        offset = self._log_likelihood(table, hazard, np.arange(len(missing)), self._typical)
        event = group_sum(self._unit, sample.event, len(self._row))
        self._model, rough = choose_model(
            support, self._predictors(table)[:, observed], event[observed], offset[:, observed]
        )
        self._penalty = self._model.penalty()
        self.start, *_ = self._fit(table, Estimate(rough, None))

    def update(
        self, table: CompletedTable, hazard: HazardDraw, start: Estimate, rng: np.random.Generator
    ) -> Estimate:
        """Impute the column afresh in `table`, and return the estimate of f that was used."""
        sample, n_nodes, absent = self._sample, len(self._donors), self._absent
        estimate, point, mass = self._fit(table, start)
        terms, noise = point.moments.terms, hazard.noise[sample.person[self._row]]
        score = terms.total(mass - point.moments.probability, self._weight * noise)
        parameters = estimate.parameters + np.linalg.solve(point.information + self._penalty, score)

        # Each unit is offered one donor from every node, so the hazard is that of real values.
        choice = rng.integers(_DONORS_PER_NODE, size=(n_nodes, len(absent)))
        offered = np.take_along_axis(self._donors, choice, axis=1)
        place = np.searchsorted(absent, self._unit[self._rows])
        logits = replace(terms, features=terms.features.take(absent, axis=1)).logits(parameters)
        logits += self._log_likelihood(table, hazard, self._rows, offered[:, place])
        node = draw_nodes(normalise(logits)[0], rng.random(len(absent)))
        donor = self._row.copy()
        donor[absent] = offered[node, np.arange(len(absent))]
        rows = np.flatnonzero(sample.missing[self.position])
        table.impute(self.position, rows, donor[self._unit[rows]])
        return estimate

    def _fit(
        self, table: CompletedTable, start: Estimate
    ) -> tuple[Estimate, RegressionPoint, Floats]:
        """Fit f to the completed column. Also returns the indicators of each unit's node."""
        terms, node = self._model.terms(self._predictors(table)), self._node
        mass = Location.at(node[table.donor[self.position][self._row]]).spread(len(self._donors))
        evaluate = partial(RegressionPoint, terms, terms.total(mass, self._weight), self._weight)
        parameters, point = approach(evaluate, start.parameters, self._penalty, start.information)
        return Estimate(parameters, point.information), point, mass

    def _predictors(self, table: CompletedTable) -> Floats:
        columns = np.vstack([table.encoded.T[self._others], self._sample.context])
        return columns.take(self._row, axis=1)

    def _log_likelihood(
        self, table: CompletedTable, hazard: HazardDraw, rows: Ints, donors: Ints
    ) -> Floats:
        """That of these rows' follow-up with each node's donors, summed within each unit."""
        predictor = table.predictors_with(self.position, rows, donors, hazard.coef)
        expected = np.exp(np.minimum(predictor + hazard.log_hazard[rows], 50.0))
        values = self._sample.event[rows] * predictor - expected
        values[np.isnan(values)] = -np.exp(55.0)  # a formula cannot be computed there
        if len(self._row) == len(self._unit):
            return values
        present, place = np.unique(self._unit[rows], return_inverse=True)
        return group_sum(place, values.T, len(present)).T


def _units(person: Ints, missing: Bools, values: Floats) -> tuple[Ints, Ints]:
    """The unit of each row, and a row of each unit: one with a value, if there is one."""
    order = np.lexsort((missing, person))
    _, first, unit = np.unique(person[order], return_index=True, return_inverse=True)
    row, unit = order[first], unit[np.argsort(order)]
    if len(row) < len(person) and (missing | (values == values[:, row[unit]]).all(axis=0)).all():
        return unit, row
    return np.arange(len(person)), np.arange(len(person))


def _quantile_members(node: Ints, values: Floats, weight: Floats) -> Ints:
    """The members of each node at evenly spaced weighted quantiles, shape (n_nodes, n_donors)."""
    order, total = np.lexsort((values, node)), np.bincount(node, weight)
    below = np.cumsum(weight[order] / total[node[order]])
    levels = (np.arange(_DONORS_PER_NODE) + 0.5) / _DONORS_PER_NODE
    return order[np.searchsorted(below, np.arange(len(total))[:, None] + levels)]
