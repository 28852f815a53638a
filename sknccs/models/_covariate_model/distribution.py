"""The distribution of one covariate on a few values, its *nodes*, and the moments of that.

In this folder and its users, arrays have people on their last axis, so that sums over the few
nodes run along long rows of memory.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from sknccs._numerics.indexing import group_sum, run_starts
from sknccs._typing import Floats, Ints

MAX_NODES = 24
_LEVELS = np.array([0.004, 0.02, 0.07, 0.18, 0.38, 0.62, 0.82, 0.93, 0.98, 0.996])
_NEGLIGIBLE = -200.0  # smaller logarithms give products that are subnormal, and slow
_FEW_FUNCTIONS = 12  # of the nodes, up to which a loop over them is the faster way to a covariance
_PEOPLE_AT_ONCE = 4096  # few enough to stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Location:
    """Values as combinations of two nodes: ``(1 - share) * lower + share * upper``."""

    lower: Ints
    upper: Ints
    share: Floats

    @classmethod
    def at(cls, node: Ints) -> Location:
        return cls(node, node, np.zeros(len(node)))

    def take(self, rows: Ints) -> Location:
        return Location(self.lower[rows], self.upper[rows], self.share[rows])

    def spread(self, n_nodes: int) -> Floats:
        """The weight of each node in each value, shape (n_nodes, n_values)."""
        weights, each = np.zeros((n_nodes, len(self.share))), np.arange(len(self.share))
        weights[self.upper, each] = self.share
        weights[self.lower, each] += 1 - self.share
        return weights


@dataclass(frozen=True, eq=False)
class Support:
    """The nodes of a covariate, and where its observed values lie among them.

    A categorical covariate, or a number with few distinct values, has a node for each value.

    Attributes
    ----------
    nodes : array of shape (n_columns, n_nodes)
        The covariate's encoded columns at each node.
    observed : Location
    """

    nodes: Floats
    observed: Location

    @classmethod
    def of_quadrature(cls, values: Floats, weight: Floats) -> Support:
        """Cut the values into bins, and give each bin the two nodes of its Gauss rule.

        The nodes then carry the first three moments of every bin. Rounding the values to a grid
        would change their variance, and the marker's coefficient with it.
        """
        if (exact := cls._of_distinct(values)) is not None:
            return exact
        x, bins = values[0], _bins(values[0], MAX_NODES // 2)
        total = np.bincount(bins, weight)
        mean = np.bincount(bins, weight * x) / total
        gap = x - mean[bins]
        variance = np.bincount(bins, weight * gap**2) / total
        is_wide = variance > 1e-16 * x.var()
        variance[~is_wide] = 1.0
        middle = np.bincount(bins, weight * gap**2 * gap) / total / (2 * variance) * is_wide
        reach = np.sqrt(variance + middle**2)
        low, high = mean + middle - reach * is_wide, mean + middle + reach * is_wide
        upper = np.cumsum(1 + is_wide) - 1
        lower, nodes = upper - is_wide, np.empty(upper[-1] + 1)
        nodes[lower], nodes[upper] = low, high
        share = (x - low[bins]) / (2 * reach[bins]) * is_wide[bins]
        return cls(nodes[None], Location(lower[bins], upper[bins], share))

    @classmethod
    def of_bins(cls, values: Floats, weight: Floats) -> Support:
        """Cut the values into narrow bins, each with one node at its mean."""
        if (exact := cls._of_distinct(values)) is not None:
            return exact
        bins = _bins(values[0], MAX_NODES)
        nodes = np.bincount(bins, weight * values[0]) / np.bincount(bins, weight)
        return cls(nodes[None], Location.at(bins))

    @classmethod
    def _of_distinct(cls, values: Floats) -> Support | None:
        # Several columns are the indicators of one categorical, so this sum tells levels apart.
        key = np.arange(1, len(values) + 1) @ (values > values.min(axis=1, keepdims=True))
        distinct, first, node = np.unique(
            key if len(values) > 1 else values[0], return_index=True, return_inverse=True
        )
        if len(values) == 1 and len(distinct) > MAX_NODES:
            return None
        return cls(values[:, first], Location.at(node))

    def __len__(self) -> int:
        return self.nodes.shape[1]

    @cached_property
    def counts(self) -> Floats:
        """How many of the observed values each node stands for."""
        place, n = self.observed, len(self)
        return group_sum(place.lower, 1 - place.share, n) + group_sum(place.upper, place.share, n)

    @cached_property
    def statistics(self) -> Floats:
        """Standardised functions of the nodes, through which predictors change the distribution.

        The covariate's own columns come first. A number also has its normal score, which acts on
        the bulk of a skewed distribution, and the squares of both, which change the spread.
        """
        mass, functions = np.maximum(self.counts, 1e-3), self.nodes
        mass = mass / mass.sum()
        if len(functions) == 1 and len(self) > 2:
            score = ndtri(np.cumsum(mass) - mass / 2)
            functions = np.vstack([functions, score, score**2, (functions - functions @ mass) ** 2])
        functions = functions - (functions @ mass)[:, None]
        return functions / np.maximum(np.sqrt(functions**2 @ mass), 1e-300)[:, None]


def score_knots(values: Floats) -> tuple[Floats, Floats]:
    """Knots for `np.interp`, which turn these values into roughly standard normal ones."""
    knots, place = np.unique(np.quantile(values, _LEVELS), return_inverse=True)
    return knots, np.bincount(place, ndtri(_LEVELS)) / np.bincount(place)


def _bins(values: Floats, n_bins: int) -> Ints:
    """Bins halfway between equal counts and equal widths, so that tails are resolved too."""
    distinct, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    rank = (np.cumsum(counts) - counts / 2) / len(values)
    position = (rank + (distinct - distinct[0]) / (distinct[-1] - distinct[0])) / 2
    # The offset keeps round positions off the edges, where rounding error would pick the bin.
    bins = np.minimum((position * n_bins + 1e-7).astype(np.intp), n_bins - 1)
    return np.unique(bins, return_inverse=True)[1][place]


def normalise(logits: Floats) -> tuple[Floats, Floats]:
    """Probabilities down each column, written over `logits`, and the log of each normaliser."""
    top = logits.max(axis=0)
    logits -= top
    np.maximum(logits, _NEGLIGIBLE, out=logits)
    probability = np.exp(logits, out=logits)
    total = probability.sum(axis=0)
    probability *= 1 / total
    return probability, top + np.log(total)


def draw_nodes(probability: Floats, uniform: Floats) -> Ints:
    """The node at the quantile `uniform` of each column."""
    below = np.cumsum(probability, axis=0)
    return (below[:-1] < uniform * below[-1]).sum(axis=0)


@dataclass(frozen=True, eq=False)
class LogitTerms:
    """Terms of a log probability, each a person's feature times a function of the node.

    The parameters are an intercept for each node, and then a coefficient for each term. Their
    *statistics* are what they multiply: the indicators of the nodes, and the terms.

    Attributes
    ----------
    functions : array of shape (n_functions, n_nodes)
    function : array of int, shape (n_terms,)
        The function in each term.
    features : array of shape (n_terms, n)
    feature : array of int, shape (n_terms,)
        A number for each term's feature, which terms with equal features may share.
    """

    functions: Floats
    function: Ints
    features: Floats
    feature: Ints

    def extended(self, functions: Floats, function: Ints, features: Floats) -> LogitTerms:
        """These terms followed by others, whose `function` counts within the new `functions`."""
        return LogitTerms(
            np.vstack([self.functions, functions]),
            np.concatenate([self.function, function + len(self.functions)]),
            np.vstack([self.features, features]),
            np.r_[self.feature, self.feature.max(initial=0) + 1 + np.arange(len(function))],
        )

    def logits(self, parameters: Floats) -> Floats:
        """The unnormalised log probabilities, shape (n_nodes, n)."""
        n_nodes = self.functions.shape[1]
        logits = (self.functions[self.function].T * parameters[n_nodes:]) @ self.features
        logits += parameters[:n_nodes, None]
        return logits

    def totals(self, mass: Floats) -> Floats:
        """Each person's sum over the nodes of `mass` times the statistics, (n_parameters, n)."""
        totals = np.empty((len(mass) + len(self.function), mass.shape[1]))
        totals[: len(mass)] = mass
        np.multiply(self.features, (self.functions @ mass)[self.function], out=totals[len(mass) :])
        return totals

    def total(self, mass: Floats, weight: Floats) -> Floats:
        """``totals(mass) @ weight``, without an array of parameters by people."""
        by_function = ((self.functions @ mass) * weight) @ self.features.T
        return np.r_[mass @ weight, by_function[self.function, np.arange(len(self.function))]]


class Moments:
    """The mean and covariance of the statistics of some terms, under given probabilities."""

    def __init__(self, terms: LogitTerms, probability: Floats) -> None:
        self.terms, self.probability = terms, probability

    @cached_property
    def mean(self) -> Floats:
        """Shape (n_parameters, n)."""
        return self.terms.totals(self.probability)

    def covariance(self, weight: Floats) -> Floats:
        """The weighted sum over people of the covariance matrices."""
        terms, n_nodes = self.terms, len(self.probability)
        if len(terms.functions) > _FEW_FUNCTIONS:
            return self._covariance_by_feature(weight)
        # With the terms in order of function, each function's are a slice.
        order = np.argsort(terms.function, kind="stable")
        function, functions = terms.function[order], terms.functions
        starts = run_starts(function).tolist()
        upper = np.zeros((n_nodes + len(order), n_nodes + len(order)))
        of_nodes, with_nodes = upper[:n_nodes, :n_nodes], upper[:n_nodes, n_nodes:]
        of_terms = upper[n_nodes:, n_nodes:]
        for begin in range(0, len(weight), _PEOPLE_AT_ONCE):
            people = slice(begin, begin + _PEOPLE_AT_ONCE)
            probability, features = self.probability[:, people], terms.features[order, people]
            mass, means = probability * weight[people], functions @ probability
            of_nodes += np.diag(mass.sum(axis=1)) - mass @ probability.T
            with_nodes += (mass @ features.T) * functions[function].T
            with_nodes -= mass @ (features * means[function]).T
            for first, stop in pairwise([*starts, len(order)]):
                k = function[first]
                covariances = (functions[k] * functions) @ probability - means[k] * means
                products = (covariances * weight[people])[function[first:]]
                products *= features[first:]
                of_terms[first:stop, first:] += features[first:stop] @ products.T
        place = np.r_[:n_nodes, n_nodes + np.argsort(order)]
        return (np.triu(upper) + np.triu(upper, 1).T)[np.ix_(place, place)]

    def _covariance_by_feature(self, weight: Floats) -> Floats:
        """`covariance`, for a category with many levels, whose terms share a few features."""
        terms, n_nodes = self.terms, len(self.probability)
        _, first, feature = np.unique(terms.feature, return_index=True, return_inverse=True)
        features = np.vstack([np.ones(len(weight)), terms.features[first]])
        feature = np.r_[np.zeros(n_nodes, dtype=np.intp), 1 + feature]
        functions = np.vstack([np.eye(n_nodes), terms.functions[terms.function]])
        mass, squares = self.probability * weight, np.empty((len(feature), len(feature)))
        for k, values in enumerate(features):
            by_node = features @ (mass * values).T
            squares[feature == k] = functions[feature == k] @ (functions * by_node[feature]).T
        if (weight < 0).any():
            return squares - (self.mean * weight) @ self.mean.T
        root = self.mean * np.sqrt(weight)  # a matrix times its own transpose takes half the work
        return squares - root @ root.T

    def covariance_with(self, function: Floats) -> Floats:
        """Each person's covariances of the statistics with one more function of the nodes."""
        mass = function[:, None] - function @ self.probability
        mass *= self.probability
        return self.terms.totals(mass)


class RegressionPoint:
    """The weighted log likelihood of known values at `parameters`, for Newton's method.

    `observed` sums their statistics, from `LogitTerms.total`. `offset` is added to the logits.
    """

    def __init__(
        self,
        terms: LogitTerms,
        observed: Floats,
        weight: Floats,
        parameters: Floats,
        offset: Floats | None = None,
    ) -> None:
        logits = terms.logits(parameters)
        if offset is not None:
            logits += offset
        probability, log_total = normalise(logits)
        self.moments, self._observed, self._weight = Moments(terms, probability), observed, weight
        self.value = float(parameters @ observed - log_total @ weight)

    @cached_property
    def score(self) -> Floats:
        return self._observed - self.moments.terms.total(self.moments.probability, self._weight)

    @cached_property
    def information(self) -> Floats:
        return self.moments.covariance(self._weight)
