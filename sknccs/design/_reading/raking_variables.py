"""The variables that weights are raked on: influence values of a model of the cohort."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from sknccs._numerics.fitting.cox_influence import cox_influence
from sknccs._numerics.indexing import group_sum, mask_of, order_by
from sknccs._numerics.raking import independent_columns
from sknccs._tables import Covariates, as_frame, column_positions, examples, read_strata
from sknccs._typing import Floats, Ints
from sknccs.design._known_weights import KnownWeights
from sknccs.design._reading.labelled_rows import people_rows
from sknccs.design._reading.proxy_regression import Imputer
from sknccs.design._reading.reweighting import cohort_table, require_cohort
from sknccs.design._studies.recipe import Recipe, Records
from sknccs.outcome._api import Outcome


class RakingModel:
    """Mixin for the estimators that `Design.calibrate` accepts. By itself it is the default model.

    The estimator's `strata` and `formula`, if it has any, are used, and its penalty is not.
    """

    _formula_matrix: Callable[..., tuple[Floats, list[str], Ints]]

    def _cohort_influence(
        self, matrix: Floats, names: list[str], outcome: Outcome, stratum: Ints
    ) -> Floats:
        """Each cohort row's influence on each estimate; here, of a Cox model for each cause."""
        rows = outcome.follow_up
        return np.hstack(
            [
                cox_influence(matrix, names, stratum, rows.entry, rows.time, rows.cause == cause)
                for cause in outcome.causes()
            ]
        )


def raking_variables(
    recipe: Recipe, weights: Floats, X: Any, estimator: Any, proxies: Any
) -> Floats:
    """A constant and the influence values, for each member of the cohort.

    `weights` are the subjects', before calibration.
    """
    require_cohort(recipe, "`calibrate` needs")
    table, records = _read_cohort(recipe, X)
    n, owner = len(recipe.labels), records.owner
    outcome = Outcome(records.follow_up, np.ones(len(owner)), None, np.arange(len(owner)))
    if records.person is not None:
        design = KnownWeights.build(outcome, outcome.weight, owner, is_cohort=True)
        outcome = Outcome(outcome.follow_up, outcome.weight, design, outcome.row)
    if not outcome.follow_up.event.any():
        raise ValueError("The cohort has no events, so `calibrate` has no model to fit.")

    steps, model = _split(estimator)
    named_strata = getattr(model, "strata", None)
    imputer = Imputer(table, group_sum(recipe.subjects, weights, n)[owner])
    kept = np.delete(np.arange(table.shape[1]), _read_proxies(table, proxies, imputer))
    has_formula = getattr(model, "formula", None) is not None
    if steps is None and not has_formula:
        keys = column_positions(table.columns[kept], named_strata, "strata")
        matrix, names, strata = _encode_cohort(table, kept, kept[keys], imputer)
    else:
        filled = table.copy(deep=False)
        for j in np.flatnonzero(imputer.is_expensive).tolist():
            values, measured = imputer.likely(j), table.iloc[:, j]
            if has_formula and measured.dtype.kind == "f" and measured.notna().any():
                # A linear prediction may leave the range in which a logarithm is defined.
                values = np.asarray(values, dtype=float).clip(measured.min(), measured.max())
            filled.isetitem(j, values)
        frame = filled.iloc[:, kept]
        if steps is not None:
            y = KnownWeights.build(outcome, outcome.weight, None, is_cohort=True).y
            frame = as_frame(steps.fit_transform(frame, y))
        keys = column_positions(frame.columns, named_strata, "strata")
        matrix, names, strata = (
            model._formula_matrix(frame, outcome, keys) if has_formula else _encode(frame, keys)
        )

    free = np.delete(np.arange(len(names)), strata)
    free = free[independent_columns(matrix[:, free])]
    stratum, _ = read_strata(pd.DataFrame(matrix[:, strata]), range(len(strata)), "strata")
    influence = model._cohort_influence(matrix[:, free], [names[j] for j in free], outcome, stratum)
    if records.person is not None:
        influence = group_sum(owner, influence, n)
    return np.column_stack([np.ones(n), influence])


def _read_cohort(recipe: Recipe, X: Any) -> tuple[pd.DataFrame, Records]:
    """The cohort's rows of follow-up, and the row of `X` for each."""
    n, records = len(recipe.labels), recipe.records
    if records is not None and not mask_of(records.owner, n).all():
        records = None
    if records is not None and records.person is not None and not as_frame(X).index.is_unique:
        order = order_by(records.person, n)
        frame, rows = people_rows(X, recipe, records.person[order], "X")
        return frame.take(rows), Records(records.follow_up.take(order), records.person[order])
    records = recipe.census or records
    if records is None:
        raise ValueError(
            "`calibrate` needs the outcome of the whole cohort, but this design has it for some "
            "people only. Give `with_outcome` everyone's, or calibrate before calling it."
        )
    if (n_rows := len(as_frame(X))) < n:
        raise ValueError(
            f"`X` has {n_rows:,} rows but the cohort has {n:,} people. `calibrate` takes the "
            "whole cohort's table, with NaN where a covariate was not measured."
        )
    table = cohort_table(recipe, X, "X")
    return table if records.person is None else table.take(records.person), records


def _split(estimator: Any) -> tuple[Pipeline | None, RakingModel]:
    """The transformers of a pipeline, if it has any, and its last step."""
    steps: list[Any] = []
    while isinstance(estimator, Pipeline):
        *earlier, (_, estimator) = estimator.steps
        # A sampler would draw a new study, where the whole cohort is wanted.
        steps += [step for _, step in earlier if not hasattr(step, "fit_resample")]
    if not isinstance(estimator, RakingModel | None):
        raise TypeError(
            "`estimator` must be an `IPWCoxRegressor`, a `CaseCohortCox` or a "
            f"`TimeSpecificGLM`, or a pipeline that ends in one, not {estimator!r}. Weights "
            "calibrated with the default serve any model, and every cause."
        )
    named = [(f"step{k}", step) for k, step in enumerate(steps)]
    return clone(Pipeline(named)) if steps else None, estimator or RakingModel()


def _read_proxies(table: pd.DataFrame, proxies: Any, imputer: Imputer) -> list[int]:
    positions = column_positions(table.columns, proxies, "proxies")
    if incomplete := [table.columns[j] for j in positions if imputer.is_expensive[j]]:
        raise ValueError(
            f"`proxies` names {examples(incomplete)}, with NaN, but a proxy must be known for the "
            "whole cohort. Fill its gaps first."
        )
    if positions and not imputer.is_expensive.any():
        raise ValueError(
            "`proxies` are for predicting the columns of `X` that have NaN, and it has none. Add "
            "the expensive covariates, with NaN outside the sample, or leave out `proxies`."
        )
    return positions


def _encode(frame: pd.DataFrame, keys: list[int]) -> tuple[Floats, list[str], Ints]:
    """The matrix, the names of its columns, and which of them define strata."""
    covariates, matrix = Covariates.learn(frame, keys)
    return matrix, covariates.names, np.searchsorted(covariates.source, keys)


def _encode_cohort(
    table: pd.DataFrame, kept: Ints, keys: Ints, imputer: Imputer
) -> tuple[Floats, list[str], Ints]:
    """`_encode` for the `kept` columns, with the expensive ones imputed and put last."""
    if (lacking := imputer.is_expensive[keys]).any():
        raise ValueError(
            f"The estimator's `strata` {examples(table.columns[keys[lacking]])} have NaN, but "
            "must be known for the whole cohort. Calibrate with an estimator that has no such "
            "strata."
        )
    complete, expensive = (kept[imputer.is_expensive[kept] == flag] for flag in (False, True))
    matrix, names, strata = np.empty((len(table), 0)), list[str](), keys
    if len(complete):
        places = np.searchsorted(complete, keys).tolist()
        matrix, names, strata = _encode(table.iloc[:, complete], places)
    # Without proxies, a prediction tells no more than the columns that are in the model already.
    if len(kept) == table.shape[1]:
        return matrix, names, strata
    blocks = {table.columns[j]: imputer.expected(j) for j in expensive.tolist()}
    imputed = [str(name) for name, block in blocks.items() for _ in block.T]
    return np.hstack([matrix, *blocks.values()]), names + imputed, strata
