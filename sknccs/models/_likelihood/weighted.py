"""The weighted fit that starts the full likelihood, and the test of whether the two disagree."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from sknccs._numerics.fitting.binomial import BinomialPoint
from sknccs._numerics.fitting.newton import Scaling, check_identified, maximise
from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._numerics.risk_sets import RiskSets
from sknccs._typing import Bools, Floats, Ints
from sknccs.models._covariate_model.regression import converge
from sknccs.models._likelihood.chain import Cohort, MarkerChain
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
        complete = ~cohort.missing.any(axis=0)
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
        own = np.exp(np.minimum(self._Z[:, known:] @ self.coef[known:], 10.0))
        effect = np.full(len(cohort.weight), np.average(own, weights=self._weight))
        effect[self._people] = own
        return effect * np.exp(np.minimum(self.coef[:known] @ cohort.columns[:known], 30.0))

    def disagreement(self, chain: MarkerChain, point: Point) -> Disagreement:
        """Compare the full likelihood's maximum, `point`, with an augmented weighted estimate.

        That estimate's score exceeds the full likelihood's by the sum over the complete people of
        (weight - 1) times their *surprise*: their score, less what it would have been had they not
        been measured. If the markers' model holds, surprises have mean 0 whatever the weights, so a
        poor model of who was measured gives no false alarm.
        """
        steps, sets = np.exp(point.log_steps), self._risk_sets
        surprise, risk_surprise = self._surprises(chain, point)
        risk = self._weight * np.exp(self._Z @ point.parameters[len(chain.start) :])
        total = sets.sum(risk)
        means = sets.sum(risk[:, None] * self._Z)
        means /= np.maximum(total, 1e-9 * total.max())[:, None]
        scores = surprise[:, len(chain.start) :] + risk_surprise[:, None] * sets.accumulate(
            steps[:, None] * means
        )
        terms = (self._inverse_chance - 1)[:, None] * np.linalg.solve(self._information, scores.T).T

        # The maximum was fitted to the same surprises, which takes away part of their variance.
        with_parameters = surprise.T @ terms
        with_steps = -steps[:, None] * sets.sum(risk_surprise[:, None] * terms)
        by_parameters, by_steps = point.information.solve(with_parameters, with_steps)
        fitted = surprise @ by_parameters - risk_surprise[:, None] * sets.accumulate(
            steps[:, None] * by_steps
        )
        explained = (with_parameters * by_parameters).sum(0) + (with_steps * by_steps).sum(0)
        variance = ((terms - fitted) ** 2).sum(0) + np.maximum(explained - (fitted**2).sum(0), 0)
        return Disagreement(terms.sum(axis=0), np.sqrt(variance))

    def _surprises(self, chain: MarkerChain, point: Point) -> tuple[Floats, Floats]:
        """The complete people's scores and relative hazards, less those as if unmeasured."""
        people, parameters = self._people, point.parameters
        hazard = np.maximum(self._everyone.risk_sets.accumulate(np.exp(point.log_steps)), 0)
        score, risk = np.zeros((len(people), len(parameters))), np.zeros(len(people))
        for sign in (1, -1):
            missing = np.full((len(chain.models), len(people)), sign < 0)
            for block in chain.blocks(people, missing, parameters, hazard):
                own: Ints = np.searchsorted(people, block.people)
                part = block.derivatives(parameters, hazard[block.people], np.zeros(len(own)))
                if part is not None:
                    score[own] += sign * part.score.T
                    risk[own] += sign * part.risk
        return score, risk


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
        search = converge(
            partial(BinomialPoint, "logit", X, has, ones),
            start,
            np.diag(np.r_[0.0, np.ones(len(start) - 1)]),
        )
        inverse = 1 / np.maximum(expit(X @ search.coef), has.mean() / _MAX_RELATIVE_WEIGHT)
        weight[group] = inverse * len(group) / inverse[has].sum()
    return weight
