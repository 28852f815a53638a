"""Weighted estimates beside the full likelihood: to start it, to check it and to shrink it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.special import expit, logit

from sknccs._numerics.fitting.binomial import BinomialPoint
from sknccs._numerics.fitting.newton import NewtonSearch, Scaling, check_identified
from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._numerics.risk_sets import RiskSets
from sknccs._typing import Bools, Floats, Ints
from sknccs.models._covariate_model.regression import Trend, hazard_ridge
from sknccs.models._likelihood.batches import Cohort, MarkerChain, bounded_exp
from sknccs.models._likelihood.likelihood import Point

_MAX_RELATIVE_WEIGHT = 10.0


class Disagreement(NamedTuple):
    """The weighted estimate of the coefficients less the full likelihood's.

    Attributes
    ----------
    difference : array of shape (n_columns,)
    covariance : array of shape (n_columns, n_columns)
        The empirical covariance of the difference.
    by_model : array of shape (n_columns, n_columns)
        Its covariance if the markers' model holds. A few controls seldom show a skewed marker's
        tail, which that model knows from the cases, so a test takes the larger of the two.
    """

    difference: Floats
    covariance: Floats
    by_model: Floats

    def transformed(self, matrix: Floats) -> Disagreement:
        """The same for the coefficients ``coef @ matrix``."""
        return Disagreement(self.difference @ matrix, *(matrix.T @ m @ matrix for m in self[1:]))

    def shrinkage(self, covariance: Floats) -> tuple[Floats, Floats]:
        """The move from the maximum, whose `covariance` is given, and the covariance that it adds.

        Along a direction with the difference d and its variance s^2, the move is ``l d`` with
        ``l = d^2 / (d^2 + s^2)``. Its slope in d is ``l (3 - 2 l)``, which, up to 1, scales the
        error that it brings. The directions are those in which both estimates are uncorrelated, so
        the result does not depend on units or reference levels.
        """
        variance, axes = eigh(self.covariance, covariance)
        variance, difference, back = (
            np.maximum(variance, 0),
            self.difference @ axes,
            covariance @ axes,
        )
        share = difference**2 / np.maximum(difference**2 + variance, 1e-300)
        added = variance * np.minimum(share * (3 - 2 * share), 1) ** 2
        return back @ (share * difference), (back * added) @ back.T


def at_least(matrix: Floats, floor: Floats, metric: Floats | None = None) -> Floats:
    """A symmetric matrix, raised to `floor` in the directions in which it is less.

    The directions are orthogonal in `metric`, which is positive definite; by default, `floor`.
    """
    metric = floor if metric is None else metric
    shortfall, axes = eigh(floor - matrix, metric)
    back = metric @ axes
    return matrix + (back * np.maximum(shortfall, 0)) @ back.T


class _Phase(NamedTuple):
    """People of whom more markers were measured, with their weights less 1.

    `before` and `after`, of shape (n_markers, len(people)), mark those that they lacked.
    """

    people: Ints
    before: Bools
    after: Bools
    extra: Floats

    def surprises(self, chain: MarkerChain, parameters: Floats, hazard: Floats) -> list[Floats]:
        """The changes in each person's `score`, `risk` and its slopes in the coefficients."""
        people, coef = self.people, slice(len(chain.start), None)
        changes = np.zeros((len(people), len(parameters) + 1 + len(parameters[coef])))
        for sign, missing in ((1, self.after), (-1, self.before)):
            for batch in chain.batches(people, missing, parameters, hazard, rough=True):
                own = np.searchsorted(people, batch.people)
                part = batch.derivatives(parameters, hazard[batch.people], np.zeros(len(own)))
                if part is None:
                    changes[own] = np.nan
                else:
                    changes[own] += (
                        sign * np.vstack([part.score, part.risk, part.risk_slopes[coef]]).T
                    )
        return np.hsplit(np.nan_to_num(changes, copy=False), [len(parameters), len(parameters) + 1])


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
        self._cohort, self._everyone, self._hazard = cohort, likelihood, hazard
        complete = cohort.is_complete
        self._people = people = np.flatnonzero(complete)
        self._inverse_chance = _inverse_chance(cohort, complete, cohort.applies, hazard)[people]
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
        search = NewtonSearch(partial(own.at, Z), np.zeros(len(names)))
        at_zero = search.point.information
        check_identified(at_zero[np.ix_(checked, checked)], [names[j] for j in checked])
        self.coef = search.converge(hazard_ridge(at_zero / weight[cases].sum()), 1e-16).coef
        self._weight = weight

    def rough_predictors(self) -> Floats:
        """Everyone's log relative hazard, with the markers' expected effect if any is missing."""
        cohort, people, known = self._cohort, self._people, self._cohort.marker_columns[0].start
        own, everyone = (
            self._Z[:, known:] @ self.coef[known:],
            self.coef[:known] @ cohort.columns[:known],
        )
        if trend := Trend.learn(own[None], cohort.predictors[:, people]):
            predicted = trend.at(cohort.predictors)
            own, everyone = own - predicted[people], everyone + predicted
        mean = np.average(bounded_exp(own).clip(max=30), weights=self._weight)
        effect = np.full(len(everyone), np.log(mean))
        effect[people] = own
        return everyone + effect

    def disagreement(self, chain: MarkerChain, point: Point) -> Disagreement:
        """One Newton step to an augmented weighted estimate, less the full likelihood's own step.

        That estimate's score exceeds the full likelihood's by the sum over the measured people of
        (weight - 1) times their *surprise*: their score, less what it would have been had they not
        been measured. If the markers' model holds, surprises have mean 0 whatever the weights, so a
        poor model of who was measured gives no false alarm.

        The risk sets' means in that score come from the whole cohort, with nobody's markers known.
        Means of the few weighted people in small strata would bias it, as they do a weighted fit.
        """
        information, coef = point.information, slice(len(chain.start), None)
        everyone, steps = self._everyone.risk_sets, np.exp(point.log_steps)[:, None]
        hazard = np.maximum(everyone.accumulate(steps[:, 0]), 0)
        phases = list(self._phases(chain.cohort))
        found = [phase.surprises(chain, point.parameters, hazard) for phase in phases]
        surprise, of_risk, of_slopes = map(np.vstack, zip(*found, strict=True))
        people = np.concatenate([phase.people for phase in phases])
        extra = np.concatenate([phase.extra for phase in phases])[:, None]
        sets = RiskSets(everyone.first[people], everyone.stop[people], everyone.n_sets)
        weight = self._cohort.weight[people, None]
        means = information.cross[:, coef] - steps * sets.sum(weight * of_slopes)
        means /= information.expected - steps * sets.sum(weight * of_risk)
        mean_totals = sets.accumulate(steps * means)

        # Knowing every marker would give no less information than the maximum has.
        covariance = information.covariance[coef, coef]
        predictor = self._Z @ point.parameters[coef] + chain.cohort.offset[self._people]
        complete = self._information(predictor, steps, means)
        bread = np.linalg.inv(at_least(complete, np.linalg.inv(covariance).astype(float)))
        # The baseline fell where someone's risk was high. Each is given the hazard without that.
        own_pull = sets.accumulate(steps**2 / information.expected) / np.maximum(
            hazard[people, None], 1e-300
        )
        extra = extra * (1 + of_risk * own_pull)
        terms = extra * ((surprise[:, coef] + of_risk * mean_totals) @ bread)

        # The maximum was fitted to the same surprises, which takes away part of their variance.
        with_parameters = surprise.T @ (weight * terms)
        with_steps = -steps * sets.sum(weight * of_risk * terms)
        by_parameters, by_steps = information.solve(with_parameters, with_steps)
        fitted = surprise @ by_parameters - of_risk * sets.accumulate(steps * by_steps)
        explained = with_parameters.T @ by_parameters + with_steps.T @ by_steps
        elsewhere = at_least(explained - fitted.T @ (weight * fitted), 0 * explained, covariance)
        seen = (terms - fitted).T @ (weight * (terms - fitted)) + elsewhere

        last, by_model = phases[0], np.zeros(bread.shape)
        for batch in chain.batches(last.people, last.before, point.parameters, hazard, rough=True):
            own, cumulative = np.searchsorted(last.people, batch.people), hazard[batch.people]
            center, factor = (
                mean_totals[own].T / np.maximum(cumulative, 1e-12),
                weight[own] * extra[own] ** 2,
            )
            by_model += batch.score_covariance(point.parameters, cumulative, center, factor[:, 0])
        # Away from the maximum, the full likelihood's own score is not 0.
        own_score = np.linalg.solve(covariance, point.step[0][coef])
        return Disagreement(
            weight[:, 0] @ terms + bread @ own_score - point.step[0][coef],
            seen,
            bread @ by_model @ bread - explained,
        )

    def _phases(self, cohort: Cohort) -> Iterator[_Phase]:
        """The measurements as nested phases, last first: each has the next markers of the chain.

        So a marker that most people have is weighted by its own chance, and not by a rarer one's.
        What is known of someone after their first gap is in the maximum, but not in the weighted
        estimate, and so has the weight 0.
        """
        lacks = np.logical_or.accumulate(cohort.missing)
        is_first = np.r_[True, (lacks[1:] != lacks[:-1]).any(axis=1)]
        marker, stop = np.arange(len(lacks))[:, None], len(lacks)
        for first in np.flatnonzero(is_first)[::-1].tolist():
            people, inverse = np.flatnonzero(~lacks[first]), self._inverse_chance
            if stop < len(lacks):
                applies = cohort.applies[:stop]
                inverse = _inverse_chance(cohort, ~lacks[first], applies, self._hazard)[people]
            before, after = ((marker >= j) & cohort.applies[:, people] for j in (first, stop))
            yield _Phase(people, before, after, inverse - 1)
            stop = first
        before = lacks & cohort.applies
        if len(people := np.flatnonzero((before != cohort.missing).any(axis=0))):
            yield _Phase(
                people, before[:, people], cohort.missing[:, people], np.full(len(people), -1.0)
            )

    def _information(self, predictor: Floats, steps: Floats, means: Floats) -> Floats:
        """The weighted estimate of the cohort's Cox information, given the risk sets' `means`."""
        sets, Z = self._risk_sets, self._Z
        risk = (self._weight * bounded_exp(predictor))[:, None]
        cross = (steps * sets.sum(risk * Z)).T @ means
        squares = Z.T @ (risk * sets.accumulate(steps) * Z) + means.T @ (
            steps * sets.sum(risk) * means
        )
        return squares - cross - cross.T


def _inverse_chance(cohort: Cohort, complete: Bools, applies: Bools, hazard: Floats) -> Floats:
    """One over the chance of being complete, by logistic regression in cases and in the others.

    `applies` has a row for each marker in question. The result is 1 for those to whom none applies.
    """
    exposure = np.log(hazard + 0.02 * hazard.mean())
    columns = np.vstack([np.ones(len(hazard)), exposure, cohort.predictors]).T
    weight, is_asked = np.ones(len(hazard)), applies.any(axis=0)
    for group in (np.flatnonzero((cohort.event == status) & is_asked) for status in (0, 1)):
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
