"""The hazard models from which each round of imputation draws its coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._typing import Floats, Ints
from sknccs.design._api import MatchedSetsView
from sknccs.models._covariate_model.regression import approach
from sknccs.models._cox.fit import CoxFit
from sknccs.models._matched.likelihood import ConditionalLikelihood
from sknccs.outcome._api import Outcome

_RIDGE = 0.1  # on standardised columns: one round's values may separate a rare category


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


class Breslow:
    """The cohort's baseline hazard, from the weighted rows."""

    def __init__(self, outcome: Outcome, stratum: Ints) -> None:
        rows, weight = outcome.follow_up, outcome.weight
        self._likelihood, _ = PartialLikelihood.of_cox(
            stratum, rows.entry, rows.time, weight * rows.event, weight
        )

    def log_hazard(self, Z: Floats, coef: Floats) -> Floats:
        """The log of its increase over each row's follow-up."""
        likelihood = self._likelihood
        point = likelihood.at(Z, coef)
        hazard = likelihood.risk_sets.accumulate(point.increments)
        return np.log(np.maximum(hazard, 1e-300)) - point.shift[likelihood.group]


class WeightedHazard:
    """The weighted or case-cohort likelihood that `fit` maximised, with its robust variance."""

    def __init__(self, fit: CoxFit, person: Ints) -> None:
        rows = fit._rows
        self._source, self._person = rows.source, person[rows.source]
        self._n_people = person.max() + 1
        # The tolerance and the ridge assume that an event weighs about 1.
        scale = rows.event_weight[rows.event_weight > 0].mean()
        rows = replace(rows, event_weight=rows.event_weight / scale)
        self._likelihood, _ = rows.likelihood(fit.stratum, efron=False)
        self._baseline = Breslow(fit.outcome, fit.stratum)

    def draw(self, Z: Floats, start: Floats, rng: np.random.Generator) -> HazardDraw:
        """Fit the standardised matrix `Z` from `start`, and perturb the estimate."""
        penalty = _RIDGE * np.eye(len(start))
        estimate, point = approach(partial(self._likelihood.at, Z[self._source]), start, penalty)
        noise = rng.standard_normal(self._n_people)
        score = noise[self._person] @ point.score_contributions()
        coef = estimate + np.linalg.solve(point.information + penalty, score)
        return HazardDraw(estimate, coef, self._baseline.log_hazard(Z, coef), noise)


@dataclass(frozen=True, eq=False)
class ConditionalHazard:
    """The conditional likelihood of the matched sets.

    Attributes
    ----------
    sets : MatchedSetsView
    held : array of shape (n_columns,)
        The coefficients that do not come from that likelihood, and NaN for those that do.
    baseline : Breslow or None
        Without it the hazard is taken to be small, as for a rare disease.
    n_people : int
    """

    sets: MatchedSetsView
    held: Floats
    baseline: Breslow | None
    n_people: int

    def draw(self, Z: Floats, start: Floats, rng: np.random.Generator) -> HazardDraw:
        free, estimate = np.isnan(self.held), np.nan_to_num(self.held)
        likelihood = ConditionalLikelihood(self.sets, Z[:, free], Z @ estimate)
        penalty = _RIDGE * np.eye(len(start[free]))
        estimate[free], point = approach(likelihood.at, start[free], penalty)
        values, vectors = np.linalg.eigh(point.information)
        spread = np.sqrt(np.maximum(values, 0)) / (values + _RIDGE)
        coef = estimate.copy()
        coef[free] += (vectors * spread) @ (vectors.T @ rng.standard_normal(len(values)))
        noise = rng.standard_normal(self.n_people)
        if self.baseline is None:
            return HazardDraw(estimate, coef, np.full(len(Z), -np.inf), noise)
        return HazardDraw(estimate, coef, self.baseline.log_hazard(Z, coef), noise)
