"""The weighted fit that starts the full likelihood, and the test of whether the two disagree."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from sknccs._numerics.fitting.binomial import BinomialPoint
from sknccs._numerics.fitting.newton import NewtonSearch, Scaling, check_identified, maximise
from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._numerics.risk_sets import RiskSets
from sknccs._typing import Bools, Floats
from sknccs.models._likelihood.batches import Cohort, MarkerChain
from sknccs.models._likelihood.likelihood import Point

_RIDGE = 0.1  # on standardised columns: the complete people alone may not fix every coefficient
_MAX_RELATIVE_WEIGHT = 10.0


class Disagreement(NamedTuple):
    """The weighted estimate of each coefficient less the full likelihood's, and its error."""

    difference: Floats
    standard_error: Floats


class WeightedFit:
    """A Cox model of the people with every marker, weighted by their estimated chance of that.

    Parameters
    ----------
    cohort : Cohort
    likelihood : PartialLikelihood
        That of the whole cohort.
    hazard : array of shape (n,)
        Each person's cumulative hazard, without covariates.
    names : list of str
    """

    def __init__(
        self, cohort: Cohort, likelihood: PartialLikelihood, hazard: Floats, names: list[str]
    ) -> None:
        self._cohort, self._everyone = cohort, likelihood
        complete = cohort.is_complete
        self._people = people = np.flatnonzero(complete)
        self._inverse_chance = _inverse_chance(cohort, complete, hazard)[people]
        weight = self._inverse_chance * cohort.weight[people]
        step = np.full(len(complete), -1)
        step[likelihood.event_row] = likelihood.event_set
        self._step, cases = step[people], np.flatnonzero(step[people] >= 0)
        used, event_set = np.unique(self._step[cases], return_inverse=True)
        sets = likelihood.risk_sets
        self._risk_sets = RiskSets(sets.first[people], sets.stop[people], sets.n_sets)
        first, stop = (np.searchsorted(used, ends[people]) for ends in (sets.first, sets.stop))
        own = PartialLikelihood(
            RiskSets(first, stop, len(used)),
            weight,
            cases,
            event_set,
            weight[cases],
            likelihood.group[people],
        )
        self._Z = Z = np.ascontiguousarray(cohort.columns[:, people].T)
        # A covariate may be constant in these people and still be estimable from the others.
        is_marker = np.arange(len(names)) >= cohort.marker_columns[0].start
        checked = np.flatnonzero(is_marker | (np.ptp(Z, axis=0) > 0))
        at_zero = own.at(Z[:, checked], np.zeros(len(checked)))
        check_identified(at_zero.information, [names[j] for j in checked])
        ridge = np.full(len(names), _RIDGE)
        self.coef, point = maximise(lambda coef: own.at(Z, coef), names, ridge)
        self._information, self._weight = point.information + np.diag(ridge), weight

    def rough_risks(self) -> Floats:
        """Everyone's relative hazard, with the mean effect of the markers if any is missing."""
        cohort, known = self._cohort, self._cohort.marker_columns[0].start
        own = np.exp(np.minimum(self._Z[:, known:] @ self.coef[known:], 30.0))
        effect = np.full(len(cohort.weight), np.average(own.clip(max=30), weights=self._weight))
        effect[self._people] = own
        return effect * np.exp(np.minimum(self.coef[:known] @ cohort.columns[:known], 30.0))

    def disagreement(self, chain: MarkerChain, point: Point) -> Disagreement:
        """Compare the full likelihood's maximum, `point`, with an augmented weighted estimate.

        That estimate's score exceeds the full likelihood's by the sum over the complete people of
        (weight - 1) times their *surprise*: their score, less what it would have been had they not
        been measured. If the markers' model holds, surprises have mean 0 whatever the weights, so a
        poor model of who was measured gives no false alarm.
        """
        people, sets, parameters = self._people, self._risk_sets, point.parameters
        steps, extra = np.exp(point.log_steps)[:, None], self._inverse_chance - 1
        hazard = np.maximum(self._everyone.risk_sets.accumulate(steps[:, 0]), 0)
        center, bread = self._risk_set_means(steps), np.linalg.inv(self._information).astype(float)
        surprise, of_risk = np.zeros((len(people), len(parameters))), np.zeros((len(people), 1))
        by_model = np.zeros(len(bread))
        for sign in (1, -1):
            missing = np.full((len(chain.models), len(people)), sign < 0)
            for batch in chain.batches(people, missing, parameters, hazard, rough=True):
                own, at = np.searchsorted(people, batch.people), (parameters, hazard[batch.people])
                if (part := batch.derivatives(*at, np.zeros(len(own)))) is not None:
                    surprise[own] += sign * part.score.T
                    of_risk[own, 0] += sign * part.risk
                    if sign < 0:
                        by_model += (
                            batch.score_variance(*at, center[own].T, bread) @ extra[own] ** 2
                        )
        scores = surprise[:, len(chain.start) :] + of_risk * hazard[people, None] * center
        terms = extra[:, None] * (scores @ bread)

        # The maximum was fitted to the same surprises, which takes away part of their variance.
        with_parameters, with_steps = surprise.T @ terms, -steps * sets.sum(of_risk * terms)
        by_parameters, by_steps = point.information.solve(with_parameters, with_steps)
        fitted = surprise @ by_parameters - of_risk * sets.accumulate(steps * by_steps)
        explained = (with_parameters * by_parameters).sum(0) + (with_steps * by_steps).sum(0)
        seen = ((terms - fitted) ** 2).sum(0) + np.maximum(explained - (fitted**2).sum(0), 0)
        # A few controls seldom show a skewed marker's tail, which the model knows from the cases.
        return Disagreement(terms.sum(axis=0), np.sqrt(np.maximum(seen, by_model - explained)))

    def _risk_set_means(self, steps: Floats) -> Floats:
        """The risk sets' mean columns, averaged over each complete person's time at risk."""
        sets, risk = self._risk_sets, self._weight * np.exp(self._Z @ self.coef)
        total = sets.sum(risk)
        means = sets.sum(risk[:, None] * self._Z) / np.maximum(total, 1e-9 * total.max())[:, None]
        return sets.accumulate(steps * means) / np.maximum(sets.accumulate(steps), 1e-12)


def _inverse_chance(cohort: Cohort, complete: Bools, hazard: Floats) -> Floats:
    """One over the chance of being complete, by logistic regression in cases and in the others."""
    exposure = np.log(hazard + 0.02 * hazard.mean())
    columns = np.vstack([np.ones(len(hazard)), exposure, cohort.predictors]).T
    weight = np.ones(len(hazard))
    for group in (np.flatnonzero(cohort.event == status) for status in (0, 1)):
        has = complete[group]
        if has.all() or not has.any():
            continue
        X, ones = Scaling.standardise(columns[group])[1], np.ones(len(group))
        X[:, 0], start = 1.0, np.zeros(X.shape[1])
        start[0] = logit(has.mean())
        search = NewtonSearch(partial(BinomialPoint, "logit", X, has, ones), start)
        search.converge(np.diag(np.r_[0.0, np.ones(len(start) - 1)]))
        inverse = 1 / np.maximum(expit(X @ search.coef), has.mean() / _MAX_RELATIVE_WEIGHT)
        weight[group] = inverse * len(group) / inverse[has].sum()
    return weight
