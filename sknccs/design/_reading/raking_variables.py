"""The variables that weights are raked on: influence values of a model of the cohort."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline

from sknccs._numerics.fitting.newton import Scaling, maximise
from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._numerics.indexing import by_row, group_sum, mask_of, order_by
from sknccs._numerics.raking import independent_basis, independent_columns
from sknccs._numerics.risk_sets import SetTimes
from sknccs._protocol import layers
from sknccs._tables import Covariates, as_frame, column_positions, examples, read_strata
from sknccs._typing import Bools, Floats, Ints
from sknccs._warnings import warn
from sknccs.design._known_weights import KnownWeights
from sknccs.design._reading.changes import cohort_table, require_cohort
from sknccs.design._reading.labelled_rows import people_rows
from sknccs.design._studies.recipe import Recipe, Records
from sknccs.exceptions import DesignWarning
from sknccs.outcome._api import Outcome

# The baseline is taken at these quantiles of the event times. Later, few people remain at risk.
_BASELINE_QUANTILES = (0.3, 0.6, 0.9)
_LARGE_STRATUM = 0.15  # of the events
_MIN_EVENTS = 50
# A ridge on standardised columns keeps the fit finite when a rare category has no events. Raking
# is valid on any variables, so the shrinkage causes no bias.
_RIDGE = 0.1

_MAX_LEVELS = 10  # a numeric column with no more distinct values may be a code for groups
_MIN_EXPLAINED = 0.1
_HINT = "Mark values that were not measured with NaN."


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
                _cox_influence(matrix, names, stratum, rows.entry, rows.time, rows.cause == cause)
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
    regression = ProxyRegression(table, group_sum(recipe.subjects, weights, n)[owner])
    kept = np.delete(np.arange(table.shape[1]), _read_proxies(table, proxies, regression))
    has_formula = getattr(model, "formula", None) is not None
    if steps is None and not has_formula:
        keys = column_positions(table.columns[kept], named_strata, "strata")
        matrix, names, strata = _encode_cohort(table, kept, kept[keys], regression)
    else:
        filled = table.copy(deep=False)
        for j in np.flatnonzero(regression.is_expensive).tolist():
            values, measured = regression.likely(j), table.iloc[:, j]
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
    for layer in layers(estimator):
        if isinstance(layer, Pipeline):
            # A sampler would draw a new study, where the whole cohort is wanted.
            steps += [step for _, step in layer.steps[:-1] if not hasattr(step, "fit_resample")]
    model = RakingModel() if estimator is None else layer
    if not hasattr(model, "_cohort_influence"):
        raise TypeError(
            "`estimator` must be an `IPWCoxRegressor`, a `CaseCohortCox` or a "
            f"`TimeSpecificGLM`, or a pipeline that ends in one, not {estimator!r}. Weights "
            "calibrated with the default serve any model, and every cause."
        )
    named = [(f"step{k}", step) for k, step in enumerate(steps)]
    return clone(Pipeline(named)) if steps else None, model


def _read_proxies(table: pd.DataFrame, proxies: Any, regression: ProxyRegression) -> list[int]:
    positions = column_positions(table.columns, proxies, "proxies")
    if incomplete := [table.columns[j] for j in positions if regression.is_expensive[j]]:
        raise ValueError(
            f"`proxies` names {examples(incomplete)}, with NaN, but a proxy must be known for the "
            "whole cohort. Fill its gaps first."
        )
    if positions and not regression.is_expensive.any():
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
    table: pd.DataFrame, kept: Ints, keys: Ints, regression: ProxyRegression
) -> tuple[Floats, list[str], Ints]:
    """`_encode` for the `kept` columns, with the expensive ones imputed and put last."""
    if (lacking := regression.is_expensive[keys]).any():
        raise ValueError(
            f"The estimator's `strata` {examples(table.columns[keys[lacking]])} have NaN, but "
            "must be known for the whole cohort. Calibrate with an estimator that has no such "
            "strata."
        )
    complete, expensive = (kept[regression.is_expensive[kept] == flag] for flag in (False, True))
    matrix, names, strata = np.empty((len(table), 0)), list[str](), keys
    if len(complete):
        places = np.searchsorted(complete, keys).tolist()
        matrix, names, strata = _encode(table.iloc[:, complete], places)
    # Without proxies, a prediction tells no more than the columns that are in the model already.
    if len(kept) == table.shape[1]:
        return matrix, names, strata
    blocks = {table.columns[j]: regression.expected(j) for j in expensive.tolist()}
    imputed = [str(name) for name, block in blocks.items() for _ in block.T]
    return np.hstack([matrix, *blocks.values()]), names + imputed, strata


def _cox_influence(
    matrix: Floats, names: list[str], stratum: Ints, entry: Floats, time: Floats, event: Bools
) -> Floats:
    """Each row's influence on the coefficients, and on the log baseline hazard at a few times."""
    scaling, Z = Scaling.standardise(matrix)
    ridge = _RIDGE * matrix.var(axis=0) / scaling.scale**2
    likelihood, steps = PartialLikelihood.of_cox(
        stratum, entry, time, event.astype(float), np.ones(len(Z))
    )
    _, point = maximise(lambda coef: likelihood.at(Z, coef), names, ridge)
    on_coef = point.score_contributions() @ np.linalg.inv(point.information + np.diag(ridge))
    factors = _baseline_factors(steps, point.increments, stratum[event], time[event])
    on_baseline = point.increment_contributions(factors) + on_coef @ (
        point.increment_slopes.T @ factors
    )
    return np.hstack([on_coef / scaling.scale, on_baseline])


def _baseline_factors(
    steps: SetTimes, increments: Floats, event_stratum: Ints, event_time: Floats
) -> Floats:
    """Columns that turn the baseline's increments into relative cumulative hazards.

    Strata with many events get columns of their own. The others share columns, in which each is
    weighted by its number of steps.
    """
    times = np.unique(np.quantile(event_time, _BASELINE_QUANTILES, method="higher"))
    stratum = steps.stratum
    scale = np.bincount(stratum)[stratum] / np.bincount(stratum, increments)[stratum]
    factors = scale[:, None] * (steps.time[:, None] <= times)
    n_events = np.bincount(event_stratum)
    is_large = n_events >= max(_LARGE_STRATUM * n_events.sum(), _MIN_EVENTS)
    group = np.where(is_large[stratum], stratum, -1)
    return np.hstack([factors * (group == g)[:, None] for g in np.unique(group)])


class ProxyRegression:
    """Weighted regressions of the columns that have NaN on those that have none.

    The sampled people get predictions too, so that the result is one function of what is known
    for everyone. Values of people outside the sample are never read.

    Parameters
    ----------
    table : DataFrame
        The cohort.
    weight : array
        The weight of each row, 0 outside the sample.
    """

    def __init__(self, table: pd.DataFrame, weight: Floats) -> None:
        self._table, self._weight = table, weight
        self._known = table.notna().to_numpy()
        self.is_expensive: Bools = ~self._known.all(axis=0)
        if self.is_expensive.all():
            raise ValueError(
                "Every column of `X` has NaN, but calibration needs some that are known for the "
                "whole cohort. Add such columns, or fill the gaps in those that have only a few."
            )
        outside = self._known[weight == 0]
        if (nearly := self.is_expensive & (2 * outside.sum(axis=0) > len(outside))).any():
            warn(
                f"The columns {examples(table.columns[nearly])} are known for most of the cohort, "
                "but have some NaN, so they count as measured in the sample only. Fill their gaps "
                "first to calibrate on them.",
                DesignWarning,
                key=("nearly complete", *table.columns[nearly]),
            )

    @cached_property
    def _predictors(self) -> Floats:
        matrix = Covariates.learn(self._table.loc[:, ~self.is_expensive], missing_hint=_HINT)[1]
        return np.column_stack([np.ones(len(matrix)), matrix - matrix.mean(axis=0)])

    def _regress(self, measured: Bools, values: Floats) -> tuple[Floats, bool]:
        """Linear predictions for everyone, and whether they explain much of any column."""
        x, weight = self._predictors[measured], self._weight[measured]
        basis, share = independent_basis(x, weight), weight / weight.sum()
        predicted = self._predictors @ (basis @ (basis.T @ (x.T @ by_row(share, values))))
        explained = share @ (predicted[measured] - share @ values) ** 2
        total = share @ (values - share @ values) ** 2
        return predicted, bool((explained > _MIN_EXPLAINED * total + 1e-12).any())

    def _chances(self, measured: Bools, codes: Ints) -> Floats:
        """Everyone's chance of each level, by multinomial regression."""
        weight = self._weight[measured]
        x = self._predictors @ independent_basis(self._predictors[measured], weight)
        model = LogisticRegression(max_iter=1000).fit(x[measured], codes, weight / weight.mean())
        return model.predict_proba(x)

    def _measurements(self, position: int) -> tuple[Bools, pd.Series]:
        measured = self._known[:, position] & (self._weight > 0)
        return measured, self._table.iloc[:, position][measured]

    def expected(self, position: int) -> Floats:
        """A column's expected value or, for categories, the chance of each but the first."""
        measured, column = self._measurements(position)
        if not len(column):
            return np.zeros((len(measured), 1))
        values = Covariates.learn(column.to_frame(), missing_hint=_HINT)[1]
        predicted, is_predictable = self._regress(measured, values)
        # Weak predictions stay linear. They then span no more than the predictors do, so many
        # such columns cannot add many raking totals.
        if is_predictable and np.isin(values, (0, 1)).all():
            codes = values @ np.arange(1, values.shape[1] + 1)
            return self._chances(measured, codes.astype(np.intp))[:, 1:]
        return predicted

    def likely(self, position: int) -> np.ndarray | pd.api.extensions.ExtensionArray:
        """Predictions in the column's own terms: the likeliest level, or else the mean."""
        measured, column = self._measurements(position)
        codes, levels = pd.factorize(column)
        is_text = not pd.api.types.is_numeric_dtype(column) and len(levels) <= len(column) / 5
        if not len(column) or (len(levels) > _MAX_LEVELS and not is_text):
            return self.expected(position)[:, 0]
        if self._regress(measured, np.eye(len(levels))[codes])[1]:
            return levels.array.take(self._chances(measured, codes).argmax(axis=1))
        return levels.array.take(np.full(len(measured), np.bincount(codes).argmax()))
