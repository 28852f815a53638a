"""The table that is being completed, and the imputation of one of its columns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from sknccs._numerics.fitting.newton import Scaling
from sknccs._numerics.indexing import group_sum
from sknccs._typing import Bools, Floats, Ints
from sknccs.models._covariate_model.distribution import (
    Location,
    RegressionPoint,
    Support,
    draw_nodes,
    normalise,
)
from sknccs.models._covariate_model.regression import approach, choose_model
from sknccs.models._terms.covariates import ModelCovariates

_CELLS_AT_ONCE = 1_000_000
_DONORS_PER_NODE = 64
_LEAST_WEIGHT = 0.01  # of a donor, relative to the mean


class HazardDraw(NamedTuple):
    """The estimate, a draw around it, and each row's log cumulative baseline hazard at the draw.

    `noise` holds a standard normal number for each person, by which their score was multiplied to
    make the draw. The covariates' models use the same numbers: in a sample, a few heavy controls
    move both kinds of estimate together.
    """

    estimate: Floats
    coef: Floats
    log_hazard: Floats
    noise: Floats


@dataclass(frozen=True, eq=False)
class Sample:
    """The data that stay fixed from one round of imputation to the next.

    The *encoded* table holds the model's inputs and then the auxiliary columns, as numbers. The
    hazard's matrix `Z` is made from it, by the formula if there is one, and is standardised.

    Attributes
    ----------
    missing : dict
        A mask of rows for the position in `X` of each incomplete column.
    covariates : ModelCovariates
    source : array of int
        The position in `X` of each encoded column.
    free : array of bool
        The columns of the model's matrix that have a coefficient. The auxiliary columns follow
        them in `Z`: they may have an effect of their own.
    uses : array of bool, shape (n_columns of Z, n_columns of X)
    context : array of shape (n_predictors, n)
        Predictors that come from the design and the follow-up, such as the time of entry.
    person, event, weight : arrays of shape (n,)
        With `weight`, the rows stand for the people whom the covariates' models describe.
    """

    missing: dict[int, Bools]
    covariates: ModelCovariates
    source: Ints
    free: Bools
    uses: Bools
    context: Floats
    person: Ints
    event: Floats
    weight: Floats

    def encoded_columns(self, position: int) -> Ints:
        return np.flatnonzero(self.source == position)

    def matrix(self, encoded: Floats, wanted: Bools) -> Floats:
        """The `wanted` columns of the hazard's matrix, unscaled, for these encoded rows."""
        n_inputs, n_free = len(self.covariates.inputs.names), np.count_nonzero(self.free)
        of_model = self.free.copy()
        of_model[self.free] = wanted[:n_free]
        matrix = self.covariates.expand(encoded[:, :n_inputs], of_model)
        return np.hstack([matrix[:, of_model], encoded[:, n_inputs:][:, wanted[n_free:]]])


@dataclass(eq=False)
class CompletedTable:
    """The sample with a value in every cell.

    Attributes
    ----------
    donor : dict
        For each incomplete column, the row from which every row has its value.
    """

    sample: Sample
    encoded: Floats
    scaling: Scaling
    Z: Floats
    donor: dict[int, Ints]

    @classmethod
    def of(cls, sample: Sample, encoded: Floats, donor: dict[int, Ints]) -> Self:
        matrix = sample.matrix(encoded, np.ones(len(sample.uses), dtype=bool))
        return cls(sample, encoded, *Scaling.standardise(matrix), donor).copy()

    def copy(self) -> Self:
        donor = {j: rows.copy() for j, rows in self.donor.items()}
        return type(self)(self.sample, self.encoded.copy(), self.scaling, self.Z.copy(), donor)

    def impute(self, position: int, rows: Ints, donors: Ints) -> None:
        """Give these rows their donors' values in one column."""
        own, changed = self.sample.encoded_columns(position), self.sample.uses[:, position]
        self.donor[position][rows] = donors
        self.encoded[rows[:, None], own] = self.encoded[donors[:, None], own]
        self.Z[rows[:, None], changed.nonzero()[0]] = self._scaled(self.encoded[rows], changed)

    def predictors_with(self, position: int, rows: Ints, donors: Ints, coef: Floats) -> Floats:
        """The linear predictors of `rows` with other values in one column, shape (k, n_rows).

        `donors` has shape (k,), or (k, n_rows) if they differ between the rows.
        """
        changed, donors = self.sample.uses[:, position], donors.reshape(len(donors), -1)
        rest = (self.Z @ (coef * ~changed))[rows]
        if not len(rows) or self.sample.uses[changed].sum(axis=1).max(initial=1) == 1:
            return rest + (self.Z @ (coef * changed))[donors]
        # An interaction: the terms must be computed anew for each pair of a row and a donor.
        own, donors = self.sample.encoded_columns(position), donors + np.zeros_like(rows)
        n_parts = -(-donors.size * (len(changed) + len(self.sample.source)) // _CELLS_AT_ONCE)
        parts = []
        for part in np.array_split(donors, min(n_parts, len(donors))):
            encoded = self.encoded[np.tile(rows, len(part))]
            encoded[:, own] = self.encoded[part.reshape(-1, 1), own]
            values = self._scaled(encoded, changed)
            values[~np.isfinite(values)] = np.nan
            parts.append((values @ coef[changed]).reshape(part.shape))
        return rest + np.vstack(parts)

    def _scaled(self, encoded: Floats, wanted: Bools) -> Floats:
        matrix = self.sample.matrix(encoded, wanted)
        return (matrix - self.scaling.center[wanted]) / self.scaling.scale[wanted]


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
        """The log likelihood of each unit's follow-up, had it the value of each node's donor."""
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
