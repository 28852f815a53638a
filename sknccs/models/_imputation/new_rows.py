"""Imputing the gaps in new rows, from their other covariates and never from their outcome."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import qmc

from sknccs._tables import Covariates
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs._warnings import silenced
from sknccs.models._covariate_model.distribution import (
    RegressionPoint,
    draw_nodes,
    normalise,
)
from sknccs.models._covariate_model.gaps import set_cells
from sknccs.models._covariate_model.regression import (
    CovariateModel,
    Trend,
    approach,
    choose_model,
    large_strata,
)
from sknccs.models._imputation.column import DONORS_PER_NODE, Donors

N_COMPLETIONS = 32
_ROUNDS = 6  # of Gibbs sampling, for a row with several gaps
_ROWS_AT_ONCE = 256


class ImputedRows(NamedTuple):
    """The new rows that have gaps, and each completion's log hazard ratio to a typical one."""

    rows: Ints
    log_ratio: Floats  # (N_COMPLETIONS, len(rows))

    def mean_hazard(self, hazard: Floats) -> Floats:
        """Minus the log of these rows' mean survival, from their typical cumulative hazards."""
        ratio = np.exp(self.log_ratio)
        least, total = ratio.min(axis=0), np.zeros(hazard.T.shape)
        for each in ratio - least:
            total += np.expm1(-each * hazard.T)
        return (least * hazard.T - np.log1p(total / len(ratio))).T

    def mean_risk(self, risk: Floats) -> Floats:
        """Everyone's risks, with those of the typical completions replaced by means, in place."""
        hazard = -np.log1p(-np.minimum(risk[self.rows], 1 - 1e-16))
        risk[self.rows] = -np.expm1(-self.mean_hazard(hazard))
        return risk


class _Regression(NamedTuple):
    donors: Donors
    model: CovariateModel
    parameters: Floats


class NewRowImputer:
    """Regressions of each covariate on the others in the cohort, each fitted when first needed.

    All rows share one set of stratified random numbers. So a row's completions are the same in
    every call, whatever other rows come with it.

    Parameters
    ----------
    reader : Covariates
        The reader of the covariates.
    tables : callable
        Gives the training rows' covariates, from a few imputations one after another.
    event, weight : arrays of shape (n,)
        With `weight`, the training rows stand for the cohort.
    applies : dict
        The training rows to which a column applies, if not all, by its position for `reader`.
    """

    def __init__(
        self,
        reader: Covariates,
        tables: Callable[[], pd.DataFrame],
        event: Bools,
        weight: Floats,
        applies: dict[int, Bools],
    ) -> None:
        self._reader, self._tables, self._applies = reader, tables, applies
        self._event, self._weight = event, weight / weight.mean()
        self._regressions: dict[int, _Regression] = {}
        assert reader.limits is not None
        self._keys = np.flatnonzero(np.isnan(reader.limits[0]))
        # A stratum is never imputed: the row's baseline would not be known.
        self.columns: Ints = np.setdiff1d(reader.source, reader.source[self._keys])

    def complete(self, rows: pd.DataFrame, missing: dict[int, Bools]) -> dict[int, Array]:
        """For each incomplete column, values for its gaps: shape (N_COMPLETIONS, n_gaps)."""
        rows = rows.copy(deep=False)
        for j, mask in missing.items():
            set_cells(rows, j, mask, self._frame.iloc[0, j])
        with silenced():  # the prediction itself warns of what is odd in these rows
            encoded = self._reader.transform(rows)
        parts = [
            self._draw(encoded[part], {j: mask[part] for j, mask in missing.items()})
            for part in np.array_split(np.arange(len(rows)), -(-len(rows) // _ROWS_AT_ONCE))
        ]
        fills = {j: np.hstack([part[j] for part in parts if j in part]) for j in missing}
        return {
            j: fill if fill.dtype.kind == "f" else self._frame.iloc[:, j].to_numpy()[fill]
            for j, fill in fills.items()
        }

    def _draw(self, encoded: Floats, missing: dict[int, Bools]) -> dict[int, Array]:
        """The donors or values for the gaps, after Gibbs sampling in each copy of the rows."""
        copy = np.repeat(np.arange(N_COMPLETIONS), len(encoded))
        encoded = np.tile(encoded, (N_COMPLETIONS, 1))
        masks = {j: np.tile(mask, N_COMPLETIONS) for j, mask in missing.items() if mask.any()}
        n_gaps, fills = np.sum(list(masks.values()), axis=0), {}
        # A row's last draws take the first of Sobol's dimensions, which are the most even.
        rank = dict(zip(masks, np.cumsum(list(masks.values()), axis=0) - 1, strict=True))
        sobol = qmc.Sobol((_ROUNDS + 1) * int(n_gaps.max()), scramble=False)
        levels = sobol.random(N_COMPLETIONS) + 0.5 / N_COMPLETIONS
        for j, mask in masks.items():
            level, pool = levels[copy, _ROUNDS * n_gaps + rank[j]][mask], self._pool(j)
            own = np.flatnonzero(self._reader.source == j)
            encoded[np.ix_(mask, own)] = self._encoded[
                np.ix_(pool[(level * len(pool)).astype(np.intp)], own)
            ]
        for rounds_left in reversed(range(_ROUNDS)):
            for j, mask in masks.items():
                rows = np.flatnonzero(mask & ((n_gaps > 1) | (rounds_left == 0)))
                if not len(rows):
                    continue
                donors, model, parameters = self._regression(j)
                predictors = self._predictors(encoded[rows], j)
                level = levels[copy[rows], (rounds_left * n_gaps + rank[j])[rows]]
                probability = normalise(model.terms(predictors).logits(parameters))[0]
                node, each = draw_nodes(probability, level), np.arange(len(rows))
                # The same number picks the quantile within the node.
                beyond = (np.cumsum(probability, axis=0)[node, each] - level) / probability[
                    node, each
                ]
                choice = ((1 - beyond) * DONORS_PER_NODE).clip(0, DONORS_PER_NODE - 1)
                fills[j] = fill = donors.fills(node, choice.astype(np.intp), predictors)
                own = np.flatnonzero(self._reader.source == j)
                is_value = fill.dtype.kind == "f"
                encoded[np.ix_(rows, own)] = (
                    fill[:, None] if is_value else self._encoded[np.ix_(fill, own)]
                )
        return {j: fill.reshape(N_COMPLETIONS, -1) for j, fill in fills.items()}

    @cached_property
    def _frame(self) -> pd.DataFrame:
        return self._tables().set_axis(self._reader.labels, axis=1)

    @cached_property
    def _encoded(self) -> Floats:
        with silenced():
            return self._reader.transform(self._frame)

    @cached_property
    def _strata(self) -> list[tuple[int, Floats]]:
        """Each stratum variable's encoded column, and its values that get an indicator."""
        strata = []
        for k in self._keys.tolist():
            values, stratum = np.unique(self._encoded[: len(self._event), k], return_inverse=True)
            strata.append((k, values[large_strata(stratum, self._weight > 0)]))
        return strata

    def _predictors(self, encoded: Floats, position: int) -> Floats:
        indicators = (values[:, None] == encoded[:, k] for k, values in self._strata)
        return np.vstack([encoded.T[self._reader.source != position], *indicators])

    def _pool(self, position: int) -> Ints:
        """The rows of `_frame` that the column's regression is fitted to."""
        used = self._applies.get(position, True) & (self._weight > 0)
        return np.flatnonzero(np.tile(used, len(self._frame) // len(used)))

    def _regression(self, position: int) -> _Regression:
        if position in self._regressions:
            return self._regressions[position]
        n, rows = len(self._event), self._pool(position)
        encoded, weight = self._encoded[rows], self._weight[rows % n] * n / len(self._frame)
        values = encoded.T[self._reader.source == position]
        predictors = self._predictors(encoded, position)
        donors = Donors(
            rows, values, predictors, weight, Trend.learn(values, predictors, may_log=True)
        )
        # The terms are chosen on one table, since the others repeat its people.
        support, first = donors.support, np.flatnonzero(rows < n)
        no_offset = np.zeros((len(support), len(first)))
        event = self._event[rows[first]].astype(float)
        model, start = choose_model(support, predictors[:, first], event, no_offset, first)
        terms = model.terms(predictors)
        observed = terms.total(support.observed.spread(len(support)), weight)
        evaluate = partial(RegressionPoint, terms, observed, weight)
        found = _Regression(donors, model, approach(evaluate, start, model.penalty())[0])
        return self._regressions.setdefault(position, found)
