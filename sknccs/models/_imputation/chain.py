"""Chained imputation that is compatible with the Cox model (Bartlett et al. 2015).

Each round draws the hazard's coefficients, and then the missing values of each column in turn.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import eigh

from sknccs._numerics.fitting.newton import Scaling
from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._numerics.normal import symmetric_root
from sknccs._protocol import fitted_hazards
from sknccs._tables import Covariates
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs._warnings import warn
from sknccs.design._api import MatchedSetsView
from sknccs.exceptions import DesignWarning
from sknccs.models._covariate_model.gaps import Gaps
from sknccs.models._covariate_model.regression import (
    approach,
    hazard_ridge,
    is_clustered,
    stratum_indicators,
)
from sknccs.models._cox.fit import CoxFit
from sknccs.models._hazards.model import ProportionalHazardsModel
from sknccs.models._imputation.column import ColumnImputer, CompletedTable, HazardDraw, Sample
from sknccs.models._matched.likelihood import ConditionalLikelihood
from sknccs.outcome._api import Outcome

_MAX_ORDERED_LEVELS = 100  # a number with more levels is an identifier, and no age or year
_MEMORY = 0.002  # the share of the variance between imputations that their common start may hide
_MIN_ROUNDS, _MAX_ROUNDS = 3, 100
_DETERMINED = 0.01  # the share of a column's variance that is left when others determine it


class Breslow:
    """The cohort's baseline hazard, from the weighted rows."""

    def __init__(self, outcome: Outcome, stratum: Ints) -> None:
        rows, weight = outcome.follow_up, outcome.weight
        self._likelihood, _ = PartialLikelihood.of_cox(
            stratum, rows.entry, rows.time, weight * rows.event, weight
        )

    def log_hazard(self, Z: Floats, coef: Floats) -> Floats:
        """The log cumulative baseline hazard over each row's follow-up."""
        likelihood = self._likelihood
        point = likelihood.at(Z, coef)
        hazard = likelihood.risk_sets.accumulate(point.increments)
        return np.log(np.maximum(hazard, 1e-300)) - point.shift[likelihood.group]


class WeightedHazard:
    """The weighted or case-cohort likelihood that `fit` maximised, with its robust variance.

    `Z` is the standardised matrix at the start. `held` has the coefficients that are fixed, and NaN
    for the others.
    """

    def __init__(self, fit: CoxFit, Z: Floats, held: Floats, person: Ints) -> None:
        rows, self._held, self._free = fit.rows, np.nan_to_num(held), np.isnan(held)
        self._source, self._person = rows.source, person[rows.source]
        self._n_people = person.max() + 1
        # The tolerance and the ridge assume that an event weighs about 1.
        scale = rows.event_weight[rows.event_weight > 0].mean()
        rows = replace(rows, event_weight=rows.event_weight / scale)
        self._likelihood, _ = rows.likelihood(fit.stratum, efron=False)
        self._baseline = Breslow(fit.outcome, fit.stratum)
        null = self._likelihood.at(Z[self._source][:, self._free], np.zeros(self._free.sum()))
        self._penalty = hazard_ridge(null.information / rows.event_weight.sum())

    def draw(self, Z: Floats, start: Floats, rng: np.random.Generator) -> HazardDraw:
        """Fit the standardised matrix `Z` from `start`, and perturb the estimate."""
        free, estimate, rows = self._free, self._held.copy(), Z[self._source]
        likelihood = (
            replace(self._likelihood, offset=rows @ estimate)
            if estimate.any()
            else self._likelihood
        )
        evaluate = partial(likelihood.at, rows.compress(free, axis=1))
        estimate[free], point = approach(evaluate, start[free], self._penalty)
        noise, coef = rng.standard_normal(self._n_people), estimate.copy()
        score = noise[self._person] @ point.score_contributions()
        coef[free] += np.linalg.solve(point.information + self._penalty, score)
        return HazardDraw(estimate, coef, self._baseline.log_hazard(Z, coef), noise)


class ConditionalHazard:
    """The conditional likelihood of the matched sets. The arguments are as in `WeightedHazard`.

    Where the sets give no baseline, the hazard is taken to be small, as for a rare disease.
    """

    def __init__(self, sets: MatchedSetsView, Z: Floats, held: Floats, person: Ints) -> None:
        self._sets, self._held, self._free = sets, np.nan_to_num(held), np.isnan(held)
        self._baseline = Breslow(sets.outcome, sets.stratum) if _has_baseline(sets) else None
        self._n_people = person.max() + 1
        likelihood = ConditionalLikelihood(sets, Z[:, self._free], np.zeros(len(Z)))
        self._penalty = hazard_ridge(
            likelihood.at(np.zeros(self._free.sum())).information / len(sets)
        )

    def draw(self, Z: Floats, start: Floats, rng: np.random.Generator) -> HazardDraw:
        free, estimate = self._free, self._held.copy()
        likelihood = ConditionalLikelihood(self._sets, Z[:, free], Z @ estimate)
        estimate[free], point = approach(likelihood.at, start[free], self._penalty)
        score = symmetric_root(point.information) @ rng.standard_normal(free.sum())
        coef = estimate.copy()
        coef[free] += np.linalg.solve(point.information + self._penalty, score)
        noise = rng.standard_normal(self._n_people)
        if self._baseline is None:
            return HazardDraw(estimate, coef, np.full(len(Z), -np.inf), noise)
        return HazardDraw(estimate, coef, self._baseline.log_hazard(Z, coef), noise)


class ChainedImputer:
    """The models of the hazard and of each incomplete column, and a state to start them from.

    Parameters
    ----------
    model : ProportionalHazardsModel
        The analysis, fitted to the columns `kept` of the table that `fills` completes.
    gaps : Gaps
    fills : dict
        As `Gaps.filled` takes it.
    kept, auxiliary : arrays of int
        Positions in `X`.
    rng : Generator

    Attributes
    ----------
    n_rounds : int
        How many rounds one imputation needs.
    """

    def __init__(
        self,
        model: ProportionalHazardsModel,
        gaps: Gaps,
        fills: dict[int, Array],
        kept: Ints,
        auxiliary: Ints,
        rng: np.random.Generator,
    ) -> None:
        hazards, outcome = fitted_hazards(model), model._outcome
        covariates, fit = hazards.covariates, hazards.fit
        frame, inputs = gaps.filled(fills), kept[covariates.input_positions]
        encoded = covariates.inputs.transform(frame.iloc[:, inputs])
        source, free = inputs[covariates.inputs.source], ~np.isnan(fit.coef)
        uses = np.zeros((np.count_nonzero(free), frame.shape[1]), dtype=bool)
        uses[:, kept] = covariates.uses[free]
        if len(auxiliary):
            reader, extra = Covariates.learn(frame.iloc[:, auxiliary])
            encoded, source = np.hstack([encoded, extra]), np.r_[source, auxiliary[reader.source]]
            uses = np.vstack([uses, auxiliary[reader.source][:, None] == np.arange(frame.shape[1])])

        rows, complete = outcome.follow_up, ~np.any(list(gaps.missing.values()), axis=0)
        stratum, weight = strata_and_weights(model)
        if compares_within_sets(model):
            context = _matching_predictors(fit.sets, complete)
        else:
            context = stratum_indicators(stratum, complete)
        if outcome.has_delayed_entry:
            context = np.vstack([context, np.maximum(rows.entry, rows.start.min())])
        person = np.arange(len(outcome)) if outcome.person is None else outcome.person
        context, event = _not_among(context, encoded.T), rows.event.astype(float)
        applies = {j: gaps.applies(j) for j in gaps.missing}
        sample = Sample(
            gaps.missing, applies, covariates, source, free, uses, context, person, event, weight
        )
        self._table = table = CompletedTable.of(sample, encoded)

        n_extra = len(uses) - int(free.sum())
        coef = np.pad(fit.coef[free], (0, n_extra)) * table.scaling.scale
        is_held = np.isin(np.flatnonzero(free), covariates.offset_columns)
        if compares_within_sets(model):
            # A coefficient from the weighted fit is held too, unless the imputations change it.
            is_held |= fit.held[free] & ~uses[: free.sum(), list(gaps.missing)].any(axis=1)
        held = np.where(np.pad(is_held, (0, n_extra)), coef, np.nan)
        self._hazard = (
            ConditionalHazard(fit.sets, table.Z, held, person)
            if compares_within_sets(model)
            else WeightedHazard(fit, table.Z, held, person)
        )
        drawn = self._hazard.draw(table.Z, coef, rng)
        self._columns = [ColumnImputer(sample, j, table, drawn) for j in gaps.missing]
        self._coef, self.n_rounds = drawn.estimate, n_rounds(table)
        _warn_if_clustered(gaps, table, stratum)
        _warn_if_derived(gaps, table)

    def impute(
        self, rounds: int, rng: np.random.Generator, tick: Callable[[], object] = lambda: None
    ) -> dict[int, Array]:
        """The fills after this many rounds; each draws all parameters, and then all values."""
        table, coef = self._table.copy(), self._coef
        estimates = [column.start for column in self._columns]
        for _ in range(rounds):
            hazard = self._hazard.draw(table.Z, coef, rng)
            coef = hazard.estimate
            for k, column in enumerate(self._columns):
                estimates[k] = column.update(table, hazard, estimates[k], rng)
            tick()
        return table.fills


def strata_and_weights(model: Any) -> tuple[Ints, Floats]:
    """Each training row's stratum in a fitted estimator, and its weight in the covariates' models.

    Sets that have no weights are modelled by their controls, as for a rare disease.
    """
    fit, outcome = fitted_hazards(model).fit, model._outcome
    if not compares_within_sets(model):
        return fit.stratum, outcome.weight
    is_control = ~outcome.follow_up.event
    return fit.sets.stratum, outcome.weight if _has_baseline(fit.sets) else is_control.astype(float)


def compares_within_sets(estimator: Any) -> bool:
    """Whether its likelihood is the conditional one, and its fit has the matched `sets`."""
    return getattr(estimator, "_compares_within_sets", False)


def _warn_if_derived(gaps: Gaps, table: CompletedTable) -> None:
    if pair := derived_pair(table):
        derived, source = (gaps.names([j]) for j in pair)
        warn(
            f"The column {derived} is all but determined by {source} and the other columns, and "
            "shares its gaps. The two cannot be imputed separately, so their hazard ratios are "
            "unreliable. Drop one from `X`, and write any derived term in the `formula`.",
            DesignWarning,
            key=("derived column", derived),
        )


def _warn_if_clustered(gaps: Gaps, table: CompletedTable, stratum: Ints) -> None:
    sample, clustered = table.sample, []
    for j, missing in gaps.missing.items():
        rows = np.flatnonzero(~missing & sample.applies[j])
        rows = rows[np.unique(sample.person[rows], return_index=True)[1]]
        own, encoded = sample.source == j, table.encoded[rows].T
        predictors = np.vstack([encoded[~own], sample.context[:, rows], sample.event[rows]])
        if is_clustered(encoded[own], predictors, stratum[rows]):
            clustered.append(j)
    if clustered:
        warn(
            f"People in the same stratum have similar values of {gaps.names(clustered)}, as "
            "relatives would, but the strata are too small for the imputations to follow that. "
            "This biases those hazard ratios towards 1. Compare with a fit to the people who have "
            "every value.",
            DesignWarning,
            key=("alike within strata", gaps.names(clustered)),
        )


def _matching_predictors(sets: MatchedSetsView, complete: Bools) -> Floats:
    """The matching variables as predictors, so that imputed values stay alike within a set."""
    assert sets.matching is not None
    predictors, n = [sets.measures.T], len(complete)
    for _, levels in sets.matching.levels.items():
        codes, values = pd.factorize(levels)
        predictors.append(indicators := stratum_indicators(codes[sets.stratum], complete))
        is_ordered = levels.dtype.kind in "iuf" and len(values) <= _MAX_ORDERED_LEVELS
        if is_ordered and len(indicators) < len(values) - 1:
            predictors.append(levels.to_numpy(dtype=float)[None, sets.stratum])
    row, owner = np.r_[sets.case_row, sets.control_row], np.r_[sets.case_set, sets.control_set]
    if sets.case_level is not None and sets.control_level is not None:
        level = np.zeros(n, dtype=np.intp)
        level[row] = np.r_[sets.case_level, sets.control_level]
        predictors.append(stratum_indicators(level, complete))
    if not _has_baseline(sets):
        # The models are then those of the controls, who were at risk at their set's time.
        time = sets.outcome.follow_up.time.copy()
        time[row] = time[sets.case_row[sets.first_case]][owner]
        predictors.append(time[None])
    return np.vstack(predictors)


def _has_baseline(sets: MatchedSetsView) -> bool:
    """Whether the rows have whole follow-up and weights, which give the cohort's hazard."""
    return not sets.at_index_dates and bool(np.isfinite(sets.outcome.weight).all())


def _not_among(candidates: Floats, known: Floats) -> Floats:
    """The candidates that are not linear combinations of the known rows and a constant."""
    basis, centered = (v - v.mean(axis=1, keepdims=True) for v in (known, candidates))
    basis = basis / np.maximum(np.linalg.norm(basis, axis=1, keepdims=True), 1e-300)
    residuals = centered - np.linalg.lstsq(basis.T, centered.T)[0].T @ basis
    return candidates[np.linalg.norm(residuals, axis=1) > 1e-6 * np.linalg.norm(centered, axis=1)]


def n_rounds(table: CompletedTable) -> int:
    """Enough rounds for an imputation to become independent of where it started."""
    correlation = max(_through_parameters(table.sample), _through_columns(table), 0.01)
    rounds = np.log(_MEMORY) / (2 * np.log(min(correlation, 0.99)))
    return int(np.clip(np.ceil(rounds), _MIN_ROUNDS, _MAX_ROUNDS))


def _through_parameters(sample: Sample) -> float:
    """The correlation of successive estimates, which is the fraction of missing information.

    That is taken as the share of the cases, or of the others, who lack one of the two least
    complete columns.
    """
    groups = [group for group in (sample.event > 0, sample.event == 0) if group.any()]
    observed = np.sort([[1 - mask[g].mean() for mask in sample.missing.values()] for g in groups])
    return float(1 - observed[:, :2].prod(axis=1).min())


def _through_columns(table: CompletedTable) -> float:
    """The correlation of successive values, for people who lack several related columns.

    It is about the rate of a Gibbs sampler for normal columns: for two, their partial R-squared.
    """
    sample = table.sample
    n_missing = np.sum(list(sample.missing.values()), axis=0)
    together = [j for j, mask in sample.missing.items() if (n_missing[mask] > 1).mean() > 0.1]
    if len(together) < 2:
        return 0.0
    rows = n_missing == 0
    has_enough = np.count_nonzero(rows) > 3 * len(sample.source)
    Z = Scaling.standardise(table.encoded[rows] if has_enough else table.encoded)[1]
    own = np.flatnonzero(np.isin(sample.source, together))
    precision = np.linalg.inv(Z.T @ Z / len(Z) + 1e-6 * np.eye(Z.shape[1]))[np.ix_(own, own)]
    within_columns = precision * (sample.source[own, None] == sample.source[own])
    return float((1 - eigh(precision, within_columns, eigvals_only=True)[0]) ** 2)


def derived_pair(table: CompletedTable) -> tuple[int, int] | None:
    """The positions in `X` of an incomplete column and another from which it seems to be computed.

    A computed column has the gaps of its source, and is nearly a quadratic function of it and the
    other columns. Imputing each given the other then hardly moves either.
    """
    sample = table.sample
    complete = ~np.any(list(sample.missing.values()), axis=0)
    Z = Scaling.standardise(table.encoded[complete])[1] if complete.any() else table.encoded[:0]
    for derived, source in permutations(sample.missing, 2):
        if (sample.missing[source] & ~sample.missing[derived]).any():
            continue
        target, others = Z[:, sample.encoded_columns(derived)[0]], Z[:, sample.source != derived]
        products = [others * Z[:, [j]] for j in sample.encoded_columns(source)]
        terms = np.hstack([np.ones((len(Z), 1)), others, *products])
        if len(Z) > 3 * terms.shape[1]:
            residual = target - terms @ np.linalg.lstsq(terms, target, rcond=1e-9)[0]
            if residual @ residual < _DETERMINED * (target @ target):
                return derived, source
    return None
