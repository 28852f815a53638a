"""The table that is being completed, and the imputation of one of its columns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from sknccs._numerics.fitting.newton import Scaling
from sknccs._numerics.indexing import group_sum
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs.models._covariate_model.distribution import (
    Location,
    RegressionPoint,
    Support,
    draw_nodes,
    normalise,
)
from sknccs.models._covariate_model.regression import Trend, approach, choose_model
from sknccs.models._terms.covariates import ModelCovariates

_CELLS_AT_ONCE = 1_000_000
DONORS_PER_NODE = 64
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
    applies : dict
        For the same columns, the rows that are not in a `BlankGroup`.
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
    applies: dict[int, Bools]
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
    fills : dict
        What is in the gaps, as `Gaps.filled` takes it, for the columns that have been imputed.
    """

    sample: Sample
    encoded: Floats
    scaling: Scaling
    Z: Floats
    fills: dict[int, Array]

    @classmethod
    def of(cls, sample: Sample, encoded: Floats) -> Self:
        matrix = sample.matrix(encoded, np.ones(len(sample.uses), dtype=bool))
        return cls(sample, encoded, *Scaling.standardise(matrix), {})

    def copy(self) -> Self:
        return type(self)(self.sample, self.encoded.copy(), self.scaling, self.Z.copy(), {})

    def impute(self, position: int, fill: Array) -> None:
        """Fill the gaps of one column, given each row's donor or value."""
        own, changed = self.sample.encoded_columns(position), self.sample.uses[:, position]
        self.fills[position], rows = fill, np.flatnonzero(self.sample.missing[position])
        self.encoded[rows[:, None], own] = self._values(own, fill[rows])
        self.Z[rows[:, None], changed.nonzero()[0]] = self._scaled(self.encoded[rows], changed)

    def predictors_with(self, position: int, rows: Ints, fills: Array, coef: Floats) -> Floats:
        """The linear predictors of `rows` with other values in one column, shape (k, n_rows).

        `fills` holds donors or values, and has shape (k, 1) or (k, n_rows).
        """
        changed = self.sample.uses[:, position]
        rest = (self.Z @ (coef * ~changed))[rows]
        if not len(rows):
            return np.zeros((len(fills), 0))
        if fills.dtype.kind != "f" and self.sample.uses[changed].sum(axis=1).max(initial=1) == 1:
            return rest + (self.Z @ (coef * changed))[fills]
        # With an interaction, or values that nobody has, the terms must be computed anew.
        own, fills = self.sample.encoded_columns(position), fills + np.zeros_like(rows)
        n_parts = -(-fills.size * (len(changed) + len(self.sample.source)) // _CELLS_AT_ONCE)
        parts = []
        for part in np.array_split(fills, min(n_parts, len(fills))):
            encoded = self.encoded[np.tile(rows, len(part))]
            encoded[:, own] = self._values(own, part.ravel())
            values = self._scaled(encoded, changed)
            values[~np.isfinite(values)] = np.nan
            parts.append((values @ coef[changed]).reshape(part.shape))
        return rest + np.vstack(parts)

    def _values(self, own: Ints, fill: Array) -> Floats:
        return fill[:, None] if fill.dtype.kind == "f" else self.encoded[fill[:, None], own]

    def _scaled(self, encoded: Floats, wanted: Bools) -> Floats:
        matrix = self.sample.matrix(encoded, wanted)
        return (matrix - self.scaling.center[wanted]) / self.scaling.scale[wanted]


class Estimate(NamedTuple):
    """The fitted parameters of f, and their information."""

    parameters: Floats
    information: Floats | None


class Donors:
    """The observed values of one column, sorted into nodes, from which its gaps are filled.

    A gap gets the value of a *donor*. If other columns nearly determine this one, it gets its own
    prediction plus the donor's residual instead: see `Trend`.

    Parameters
    ----------
    rows : array of int
        The rows that have the column.
    values, predictors : arrays of shape (n_columns, len(rows))
    weight : array of shape (len(rows),)
    trend : Trend or None
    """

    def __init__(
        self, rows: Ints, values: Floats, predictors: Floats, weight: Floats, trend: Trend | None
    ) -> None:
        self._trend, weight = trend, np.maximum(weight, _LEAST_WEIGHT)
        if trend is not None:
            values = trend.residuals(values, predictors)
        self.support = Support.of_bins(values, weight)
        node, key = self.support.observed.lower, np.arange(1, len(values) + 1) @ values
        members = _quantile_members(node, values[0], weight)
        self._rows, self._residuals = rows[members], values[0, members]
        self._tops = np.full(len(self.support), -np.inf)
        np.maximum.at(self._tops, node, key)

    def nodes(self, values: Floats, predictors: Floats) -> Ints:
        """The node of each of these values."""
        if self._trend is not None:
            values = self._trend.residuals(values, predictors)
        return np.searchsorted(self._tops[:-1], np.arange(1, len(values) + 1) @ values)

    def fills(self, node: Ints, choice: Ints | int, predictors: Floats) -> Array:
        """The rows of the chosen donors of these nodes or, with a trend, the values they give.

        A `choice` runs from 0 to `DONORS_PER_NODE`, in order of value.
        """
        if self._trend is None:
            return self._rows[node, choice]
        return self._trend.values(self._residuals[node, choice], predictors)


class ColumnImputer:
    """Draws a column's missing values in proportion to ``f(x | others) * likelihood``.

    A *unit* gets one value: it is a person, or a row if the column varies within people.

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
        missing, self._own = sample.missing[position], sample.encoded_columns(position)
        self._others = np.delete(np.arange(table.encoded.shape[1]), self._own)
        values = table.encoded[:, self._own].T
        self._unit, self._row = _units(sample.person, missing, values)
        lacks, applies = missing[self._row], sample.applies[position][self._row]
        observed, self._absent = np.flatnonzero(~lacks & applies), np.flatnonzero(lacks)
        self._rows = np.flatnonzero(lacks[self._unit])
        self._weight = sample.weight[self._row] * applies / sample.weight[self._row].mean()

        # Other columns' starting values would hide a close link, which the complete rows show.
        predictors, incomplete = (
            self._predictors(table),
            np.any(list(sample.missing.values()), axis=0),
        )
        whole = observed[~incomplete[self._row[observed]]]
        trend = Trend.learn(values[:, self._row[whole]], predictors[:, whole], may_log=True)
        if trend is not None:
            observed = whole
        rows = self._row[observed]
        known = values[:, rows], predictors[:, observed]
        trend = trend or Trend.learn(*known, may_log=True)
        self._donors = donors = Donors(rows, *known, self._weight[observed], trend)
        self._every_node = np.arange(len(donors.support))[:, None]

        typical = donors.fills(self._every_node, DONORS_PER_NODE // 2, predictors[:, self._unit])
        offset = self._log_likelihood(table, hazard, np.arange(len(missing)), typical)
        event = group_sum(self._unit, sample.event, len(self._row))
        self._model, rough = choose_model(
            donors.support, known[1], event[observed], offset[:, observed]
        )
        self._penalty = self._model.penalty()
        self.start, *_ = self._fit(table, predictors, Estimate(rough, None))

    def update(
        self, table: CompletedTable, hazard: HazardDraw, start: Estimate, rng: np.random.Generator
    ) -> Estimate:
        """Impute the column afresh in `table`, and return the estimate of f that was used."""
        sample, absent, predictors = self._sample, self._absent, self._predictors(table)
        estimate, point, mass = self._fit(table, predictors, start)
        terms, noise = point.moments.terms, hazard.noise[sample.person[self._row]]
        score = terms.total(mass - point.moments.probability, self._weight * noise)
        parameters = estimate.parameters + np.linalg.solve(point.information + self._penalty, score)

        # Each unit is offered one donor from every node, so the hazard is that of real values.
        choice = rng.integers(DONORS_PER_NODE, size=(len(mass), len(absent)))
        offered = self._donors.fills(self._every_node, choice, predictors[:, absent])
        place = np.searchsorted(absent, self._unit[self._rows])
        logits = replace(terms, features=terms.features.take(absent, axis=1)).logits(parameters)
        logits += self._log_likelihood(table, hazard, self._rows, offered[:, place])
        node = draw_nodes(normalise(logits)[0], rng.random(len(absent)))
        has_values = offered.dtype.kind == "f"
        fill = table.encoded[self._row, self._own[0]] if has_values else self._row.copy()
        fill[absent] = offered[node, np.arange(len(absent))]
        unchanged = table.encoded[:, self._own[0]] if has_values else np.arange(len(self._unit))
        table.impute(
            self.position, np.where(sample.missing[self.position], fill[self._unit], unchanged)
        )
        return estimate

    def _fit(
        self, table: CompletedTable, predictors: Floats, start: Estimate
    ) -> tuple[Estimate, RegressionPoint, Floats]:
        """Fit f to the completed column. Also returns the indicators of each unit's node."""
        terms, values = self._model.terms(predictors), table.encoded[self._row[:, None], self._own]
        mass = Location.at(self._donors.nodes(values.T, predictors)).spread(len(self._every_node))
        evaluate = partial(RegressionPoint, terms, terms.total(mass, self._weight), self._weight)
        parameters, point = approach(evaluate, start.parameters, self._penalty, start.information)
        return Estimate(parameters, point.information), point, mass

    def _predictors(self, table: CompletedTable) -> Floats:
        columns = np.vstack([table.encoded.T[self._others], self._sample.context])
        return columns.take(self._row, axis=1)

    def _log_likelihood(
        self, table: CompletedTable, hazard: HazardDraw, rows: Ints, fills: Array
    ) -> Floats:
        """The log likelihood of each unit's follow-up, had it the fill that each node offers."""
        predictor = table.predictors_with(self.position, rows, fills, hazard.coef)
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
    levels = (np.arange(DONORS_PER_NODE) + 0.5) / DONORS_PER_NODE
    return order[np.searchsorted(below, np.arange(len(total))[:, None] + levels)]
