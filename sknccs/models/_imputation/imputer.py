"""Chained imputation that is compatible with the Cox model (Bartlett et al. 2015)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sknccs._tables import Covariates
from sknccs._typing import Bools, Floats, Ints
from sknccs._warnings import warn
from sknccs.design._api import MatchedSetsView
from sknccs.exceptions import DesignWarning
from sknccs.models._covariate_model.gaps import Gaps
from sknccs.models._covariate_model.strata import is_clustered, stratum_indicators
from sknccs.models._cox.fit import CoxFit
from sknccs.models._hazards.model import ProportionalHazardsModel
from sknccs.models._imputation.column import ColumnImputer
from sknccs.models._imputation.hazards import Breslow, ConditionalHazard, WeightedHazard
from sknccs.models._imputation.mixing import derived_pair, n_rounds
from sknccs.models._imputation.table import CompletedTable, Sample
from sknccs.models._matched.fit import MatchedFit

_MAX_ORDERED_LEVELS = 100  # a number with more levels is an identifier, and no age or year


class Imputer:
    """The models of the hazard and of each incomplete column, and a state to start them from.

    Parameters
    ----------
    model : ProportionalHazardsModel
        The analysis, fitted to the columns `kept` of the table that `donor` completes.
    gaps : Gaps
    donor : dict
        For each incomplete column, the row from which every row has its value.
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
        donor: dict[int, Ints],
        kept: Ints,
        auxiliary: Ints,
        rng: np.random.Generator,
    ) -> None:
        covariates, fit, outcome = model._covariates, model._hazard, model._outcome
        assert isinstance(fit, CoxFit | MatchedFit)
        frame, inputs = gaps.filled(donor), kept[covariates.input_positions]
        encoded = covariates.inputs.transform(frame.iloc[:, inputs])
        source, free = inputs[covariates.inputs.source], ~np.isnan(fit.coef)
        uses = np.zeros((np.count_nonzero(free), frame.shape[1]), dtype=bool)
        uses[:, kept] = covariates.uses[free]
        if len(auxiliary):
            reader, extra = Covariates.learn(frame.iloc[:, auxiliary])
            encoded, source = np.hstack([encoded, extra]), np.r_[source, auxiliary[reader.source]]
            uses = np.vstack([uses, auxiliary[reader.source][:, None] == np.arange(frame.shape[1])])

        rows, complete = outcome.follow_up, ~np.any(list(gaps.missing.values()), axis=0)
        if isinstance(fit, MatchedFit):
            context, stratum = _matching_predictors(fit.sets, complete), fit.sets.stratum
            weight = outcome.weight if _has_baseline(fit.sets) else (~rows.event).astype(float)
        else:
            context, stratum = stratum_indicators(fit.stratum, complete), fit.stratum
            weight = outcome.weight
        if outcome.has_delayed_entry:
            context = np.vstack([context, np.maximum(rows.entry, rows.start.min())])
        person = np.arange(len(outcome)) if outcome.person is None else outcome.person
        context, event = _not_among(context, encoded.T), rows.event.astype(float)
        sample = Sample(
            gaps.missing, covariates, source, free, uses, context, person, event, weight
        )
        self._table = table = CompletedTable.of(sample, encoded, donor)

        n_extra = len(uses) - int(free.sum())
        coef = np.pad(fit.coef[free], (0, n_extra)) * table.scaling.scale
        self._hazard: ConditionalHazard | WeightedHazard
        if isinstance(fit, MatchedFit):
            held = np.pad(fit.held[free], (0, n_extra)) & ~uses[:, list(gaps.missing)].any(axis=1)
            baseline = Breslow(outcome, fit.sets.stratum) if _has_baseline(fit.sets) else None
            fixed = np.where(held, coef, np.nan)
            self._hazard = ConditionalHazard(fit.sets, fixed, baseline, person.max() + 1)
        else:
            self._hazard = WeightedHazard(fit, person)
        drawn = self._hazard.draw(table.Z, coef, rng)
        self._columns = [ColumnImputer(sample, j, table, drawn) for j in gaps.missing]
        self._coef, self.n_rounds = drawn.estimate, n_rounds(table)
        _warn_if_clustered(gaps, table, stratum)
        _warn_if_derived(gaps, table)

    def impute(self, rounds: int, rng: np.random.Generator) -> dict[int, Ints]:
        """The donors after this many rounds; each draws all parameters, and then all values."""
        table, coef = self._table.copy(), self._coef
        estimates = [column.start for column in self._columns]
        for _ in range(rounds):
            hazard = self._hazard.draw(table.Z, coef, rng)
            coef = hazard.estimate
            for k, column in enumerate(self._columns):
                estimates[k] = column.update(table, hazard, estimates[k], rng)
        return table.donor


def _warn_if_derived(gaps: Gaps, table: CompletedTable) -> None:
    if pair := derived_pair(table):
        derived, source = (gaps.names([j]) for j in pair)
        warn(
            f"The column {derived} is all but determined by {source} and the other columns, and "
            "shares its gaps. The two cannot be imputed separately, so their hazard ratios are "
            "unreliable. Drop one from `X`, and write any derived term in the `formula`.",
            DesignWarning,
        )


def _warn_if_clustered(gaps: Gaps, table: CompletedTable, stratum: Ints) -> None:
    sample, clustered = table.sample, []
    for j, missing in gaps.missing.items():
        rows = np.flatnonzero(~missing)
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
        )


def _matching_predictors(sets: MatchedSetsView, complete: Bools) -> Floats:
    """What the members of a set share. Imputing without it would make them differ too much."""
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
