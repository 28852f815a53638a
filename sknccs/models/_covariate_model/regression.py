"""The regression of one covariate on others, and the choice of its terms.

The probability of node g for a person with predictors z is proportional to
``exp(a_g + sum over terms of c T(g) F(z))``. The free intercepts ``a_g`` leave the shape free.
Normal, gamma and multinomial regression are special cases, and so is the distribution of a marker
of any shape given a proxy that measures it with normal error.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from sknccs._numerics.fitting.newton import E, NewtonSearch, Scaling
from sknccs._typing import Bools, Floats, Ints
from sknccs.models._covariate_model.distribution import (
    MAX_NODES,
    LogitTerms,
    RegressionPoint,
    Support,
    normalise,
    score_knots,
)

# Weak normal priors, which keep the coefficients finite when a category predicts perfectly.
_RIDGE_ON_NODES, _RIDGE_ON_SLOPES, _RIDGE_ON_OTHERS = 1e-5, 0.01, 0.1
_RIDGE_ON_HAZARD = 0.1  # on standardised columns, which may separate a rare category
_NARROW = 0.1  # a variance within risk sets, under which that ridge is scaled down
_CHI_SQUARED_TO_ENTER = 3.0  # lenient: a needless term costs less than one that is left out
_MAX_ADDED_TERMS = 16
_FEW_LEVELS = 12
_PEOPLE_PER_TERM = 15
_MAX_CURVED, _MAX_PAIRED = 20, 6  # predictors with non-linear terms, and with products
# Shares of a number's variance that its predictors leave. Above the first, rounding to the nodes
# costs under about 1% of its coefficient; below the second, it is collinear and has none.
CLOSELY_PREDICTED, _DETERMINED = 0.2, 1e-12
_MIN_IN_STRATUM = 5  # observed values, for a stratum to get a term of its own
_MAX_STRATA = 100
_NOTABLE_CORRELATION, _SIGNIFICANT_Z = 0.1, 3.3


@dataclass(frozen=True, eq=False)
class Factors:
    """The standardised predictors whose pairwise products are the features of a regression.

    With p predictors, factor 0 is the constant, factors 1 to p are the predictors standardised,
    and the next p are their normal scores. A binary predictor is scaled to a range of 1, and has
    no score.
    """

    center: Floats
    scale: Floats
    is_number: Bools
    knots: dict[int, tuple[Floats, Floats]]

    @classmethod
    def learn(cls, predictors: Floats) -> Factors:
        low, high = predictors.min(axis=1), predictors.max(axis=1)
        is_number = ((predictors > low[:, None]) & (predictors < high[:, None])).any(axis=1)
        scale = np.where(is_number, predictors.std(axis=1), np.where(high > low, high - low, 1.0))
        knots = {j: score_knots(predictors[j]) for j in np.flatnonzero(is_number).tolist()}
        return cls(predictors.mean(axis=1), scale, is_number, knots)

    def products(self, predictors: Floats, left: Ints, right: Ints) -> Floats:
        """The products of these pairs of factors, shape (n_pairs, n)."""
        p = len(predictors)
        needed, place = np.unique(np.concatenate([left, right]), return_inverse=True)
        values = np.ones((len(needed), predictors.shape[1]))
        for row, factor in zip(values, needed.tolist(), strict=True):
            if factor > p:
                row[:] = np.interp(predictors[factor - p - 1], *self.knots[factor - p - 1])
            elif factor:
                row[:] = (predictors[factor - 1] - self.center[factor - 1]) / self.scale[factor - 1]
        products = np.empty((len(left), predictors.shape[1]))
        for row, a, b in zip(products, *np.split(place, 2), strict=True):
            np.multiply(values[a], values[b], out=row)
        return products


@dataclass(frozen=True, eq=False)
class CovariateModel:
    """The terms of one covariate's regression; its parameters are kept by whoever fits it.

    Attributes
    ----------
    support : Support
    factors : Factors
    table : array of int, shape (n_terms, 3)
        Each term's position in ``support.statistics``, and its two factors.
    """

    support: Support
    factors: Factors
    table: Ints

    @property
    def n_parameters(self) -> int:
        return len(self.support) + len(self.table)

    def terms(self, predictors: Floats) -> LogitTerms:
        """The terms for people with these predictors, of shape (n_predictors, n)."""
        function, left, right = self.table.T
        functions = self.support.statistics[: function.max(initial=0) + 1]
        pairs, feature = np.unique(left * (2 * len(predictors) + 1) + right, return_inverse=True)
        features = self.factors.products(predictors, *np.divmod(pairs, 2 * len(predictors) + 1))
        return LogitTerms(functions, function, features[feature], feature)

    def penalty(self, n_extra: int = 0) -> Floats:
        """The matrix of the quadratic penalty, with room for `n_extra` more terms."""
        n, (_, left, right) = len(self.support), self.table.T
        is_slope = (right == 0) & np.isin(left, 1 + np.flatnonzero(self.factors.is_number))
        ridge = np.where(is_slope, _RIDGE_ON_SLOPES, _RIDGE_ON_OTHERS)
        penalty = np.diag(
            np.concatenate([np.full(n, _RIDGE_ON_NODES), ridge, np.full(n_extra, _RIDGE_ON_OTHERS)])
        )
        penalty[:n, :n] += 1 / n  # the probabilities do not depend on the intercepts' sum
        return penalty


@dataclass(frozen=True, eq=False)
class Trend:
    """The least-squares prediction of a number that the predictors nearly determine.

    Nodes for such a number itself would be further apart than its values are for given predictors,
    and that rounding would shrink its coefficient. So the nodes are those of its residual.

    Attributes
    ----------
    floors : array of shape (n_predictors,)
        Positive for the predictors whose logarithm is a predictor too: the least that is taken.
    coef : array
        For the constant, the predictors and those logarithms.
    is_log : bool
        Whether the residual is that of the number's logarithm.
    least : float
        A limit under which no value is drawn, for a number that is never negative.
    """

    floors: Floats
    coef: Floats
    is_log: bool
    least: float

    @classmethod
    def learn(cls, values: Floats, predictors: Floats, *, may_log: bool = False) -> Trend | None:
        """None unless `values`, of shape (n_columns, n), is one closely predicted number."""
        x, n = values[0], values.shape[1]
        if len(values) > 1 or not len(predictors) or len(np.unique(x)) <= MAX_NODES:
            return None
        floors = np.maximum(predictors.min(axis=1), 0) / 2
        scaling, Z = Scaling.standardise(_with_logs(predictors, floors).T)
        if n < 3 * Z.shape[1]:
            return None
        targets = np.column_stack([x, np.log(x)] if may_log and x.min() > 0 else [x])
        mean = targets.mean(axis=0)
        slopes, _, rank, _ = np.linalg.lstsq(Z, targets - mean, rcond=1e-8)
        variance = ((targets - mean - Z @ slopes) ** 2).sum(axis=0) / (n - 1 - rank)
        # The better normal likelihood chooses the scale; the logarithm's has a Jacobian.
        is_log = len(mean) > 1 and bool(variance[1] * np.exp(2 * mean[1]) < variance[0])
        k = int(is_log)
        if not _DETERMINED < variance[k] / targets[:, k].var() < CLOSELY_PREDICTED:
            return None
        coef, least = slopes[:, k] / scaling.scale, x.min() / 2 if x.min() >= 0 else -np.inf
        return cls(floors, np.r_[mean[k] - scaling.center @ coef, coef], is_log, least)

    def at(self, predictors: Floats) -> Floats:
        """The prediction for each person."""
        return self.coef[0] + self.coef[1:] @ _with_logs(predictors, self.floors)

    def residuals(self, values: Floats, predictors: Floats) -> Floats:
        return (np.log(np.maximum(values, self.least)) if self.is_log else values) - self.at(
            predictors
        )

    def values(self, residuals: Floats, predictors: Floats) -> Floats:
        """The inverse of `residuals`."""
        values = residuals + self.at(predictors)
        return np.exp(values) if self.is_log else np.maximum(values, self.least)


def _with_logs(predictors: Floats, floors: Floats) -> Floats:
    has_log = floors > 0
    return np.vstack([predictors, np.log(np.maximum(predictors[has_log], floors[has_log, None]))])


def hazard_ridge(information: Floats) -> Floats:
    """A weak penalty matrix for rough Cox fits, from one event's information at coefficients of 0.

    It is weaker along combinations of columns that vary little within risk sets, such as the
    difference of two close ones. Their coefficients are large, and a full ridge would shrink them.
    """
    variance, axes = np.linalg.eigh(information)
    relief = (1 - variance / _NARROW).clip(0, 1 - 1e-6)
    return _RIDGE_ON_HAZARD * (np.eye(len(variance)) - (axes * relief) @ axes.T)


def approach(
    evaluate: Callable[[Floats], E],
    start: Floats,
    penalty: Floats,
    information: Floats | None = None,
) -> tuple[Floats, E]:
    """The maximum, to a small part of a standard error, and the point before the last Newton step.

    Large samples need this tolerance too: their outermost nodes still hold only a few people.
    The `information` of a fit to similar data saves computing it for the first step.
    """
    search = NewtonSearch(evaluate, start)
    if information is not None:
        gradient = search.point.score - penalty @ start
        search.advance(np.linalg.solve(information + penalty, gradient).astype(float), penalty)
    search.converge(penalty, 0.03 * len(start))
    return search.coef + search.step(penalty)[0].clip(-1, 1), search.point


def choose_model(
    support: Support, predictors: Floats, event: Floats, offset: Floats, rows: Ints | None = None
) -> tuple[CovariateModel, Floats]:
    """Choose the terms from the people in whom the covariate is observed, and fit them roughly.

    Every predictor has a linear term. Terms for the spread and the skew, curves and products are
    added one at a time, while a score test asks for them.

    Parameters
    ----------
    support : Support
    predictors : array of shape (n_predictors, n)
    event : array of shape (n,)
    offset : array of shape (n_nodes, n)
        The log likelihood of each person's follow-up at each node, from a rough hazard model. It
        corrects for a sample that is rich in cases. While terms are chosen, one more term in
        `event` takes up the error of that model.
    rows : array of int, optional
        Which of ``support.observed`` these people are, if not all.
    """
    factors, n, n_own = Factors.learn(predictors), predictors.shape[1], len(support.nodes)
    location = support.observed if rows is None else support.observed.take(rows)
    mass, weight = location.spread(len(support)), np.ones(n)
    if (mass.sum(axis=1) < 0).any():
        # A value beyond its bin's nodes weighs less than 0 on the far one. If those who make up for
        # that are not among `rows`, the likelihood has no maximum.
        mass = mass.clip(0, 1)
    linear = [(k, 1 + j, 0) for k in range(n_own) for j in range(len(predictors))]
    model = CovariateModel(support, factors, np.array(linear, dtype=np.intp).reshape(-1, 3))
    adjustment = np.arange(n_own), np.tile(event, (n_own, 1))
    candidates = replace(model, table=_candidates(support, factors, predictors, mass))
    offered, is_open = candidates.terms(predictors), np.ones(len(candidates.table), dtype=bool)
    # Each level of a category has its own candidates. With many, the best must beat what chance
    # gives as the largest of so many statistics.
    least = _CHI_SQUARED_TO_ENTER if n_own <= _FEW_LEVELS else 2 * np.log(1 + len(is_open))
    start = np.log(np.maximum(support.counts, 0.1) / normalise(offset.copy())[0].sum(axis=1))
    parameters = np.concatenate([start - start.mean(), np.zeros(len(linear) + n_own)])
    n_allowed = min(_MAX_ADDED_TERMS, n // _PEOPLE_PER_TERM, len(candidates.table))
    information = None
    for n_added in range(n_allowed + 1):
        terms = model.terms(predictors).extended(support.statistics[:n_own], *adjustment)
        penalty, observed = model.penalty(n_own), terms.total(mass, weight)
        search = NewtonSearch(
            partial(RegressionPoint, terms, observed, weight, offset=offset), parameters
        )
        if information is not None:
            search.point.information = information
        parameters = search.converge(penalty).coef
        if n_added == n_allowed:
            break
        statistic, cross, variance = _score_tests(search, penalty, offered, mass)
        best, place = int((statistic * is_open).argmax()), model.n_parameters
        if statistic[best] * is_open[best] < least:
            break
        # The new term starts at 0, so the information only gains the row that its test computed.
        is_open[best], parameters = False, np.insert(parameters, place, 0.0)
        row = np.insert(cross[:, best], place, variance[best])
        information = np.insert(search.point.information, place, cross[:, best], axis=0)
        information = np.insert(information, place, row, axis=1)
        model = replace(model, table=np.vstack([model.table, candidates.table[best]]))
    return model, parameters[: model.n_parameters]


def _candidates(support: Support, factors: Factors, predictors: Floats, mass: Floats) -> Ints:
    """The terms that may be added, as rows of `CovariateModel.table`."""
    p, n_own = len(predictors), len(support.nodes)
    centered = predictors - factors.center[:, None]
    spread = np.maximum(centered.std(axis=1), 1e-300)
    strength = np.linalg.norm(support.statistics @ mass @ centered.T, axis=0) / spread
    order = np.argsort(-strength, kind="stable")
    bounded = 1 + np.arange(p) + p * factors.is_number
    curved = bounded[order[factors.is_number[order]][:_MAX_CURVED]].tolist()
    features = [(a, 0) for a in curved] + [(a, a) for a in curved]
    features += combinations(bounded[order[:_MAX_PAIRED]].tolist(), 2)
    n_statistics = len(support.statistics)
    table = [(k, a, b) for k in range(n_statistics) for a, b in features]
    table += [(k, 1 + j, 0) for k in range(n_own, n_statistics) for j in range(p)]
    return np.array(table, dtype=np.intp).reshape(-1, 3)


def _score_tests(
    search: NewtonSearch[RegressionPoint], penalty: Floats, offered: LogitTerms, mass: Floats
) -> tuple[Floats, Floats, Floats]:
    """For adding each `offered` term alone: chi-squared, and its cross and own information."""
    point = search.point
    functions, probability = offered.functions, point.moments.probability
    score = ((functions @ (mass - probability))[offered.function] * offered.features).sum(axis=1)
    variance, cross = np.empty(len(score)), np.empty((len(search.coef), len(score)))
    for k, function in enumerate(functions):
        own = offered.function == k
        features = offered.features[own]
        variance[own] = features**2 @ (function**2 @ probability - (function @ probability) ** 2)
        cross[:, own] = point.moments.covariance_with(function) @ features.T
    slopes = np.linalg.solve(point.information + penalty, cross)
    score -= (point.score - penalty @ search.coef) @ slopes
    left = np.maximum(variance - (cross * slopes).sum(axis=0), 0) + _RIDGE_ON_OTHERS
    return score**2 / left, cross, variance


def large_strata(stratum: Ints, observed: Bools) -> Ints:
    """The strata that get an indicator; those with few `observed` people share the reference."""
    counts = np.bincount(stratum, observed)
    large = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts >= _MIN_IN_STRATUM)]
    large = large[:_MAX_STRATA]
    return large[int(len(large) == len(counts)) :]


def stratum_indicators(stratum: Ints, observed: Bools) -> Floats:
    """Indicators of the `large_strata`, as predictors, shape (n_indicators, n)."""
    return (large_strata(stratum, observed)[:, None] == stratum).astype(float)


def is_clustered(values: Floats, predictors: Floats, stratum: Ints) -> bool:
    """Whether people of one stratum have more similar values than the predictors explain.

    The test is of the correlation of regression residuals within strata. `values` has shape
    (n_columns, n), and `predictors` (n_predictors, n).
    """
    counts = np.bincount(stratum)
    if np.count_nonzero(counts > 1) < 2:
        return False
    X, Y = (Scaling.standardise(rows.T)[1] for rows in (predictors, values))
    for residual in (Y - X @ np.linalg.lstsq(X, Y, rcond=1e-9)[0]).T:
        total, squares, fourths = (np.bincount(stratum, residual**power) for power in (1, 2, 4))
        # The residuals add up to 0 in a stratum that has a term of its own.
        used = (counts > 1) & (np.abs(total) > 1e-6)
        others = counts[used] - 1
        products = ((total**2 - squares)[used] / others).sum()
        error = np.sqrt(2 * ((squares**2 - fourths)[used] / others**2).sum())
        if products > max(_NOTABLE_CORRELATION * squares[used].sum(), _SIGNIFICANT_Z * error):
            return True
    return False
