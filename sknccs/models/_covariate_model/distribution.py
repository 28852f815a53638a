"""Log-linear distributions on a covariate's nodes, and the moments that their derivatives need.

In this folder and its users, arrays have people on their last axis, so that sums over the few
nodes run along long rows of memory.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from sknccs._numerics.indexing import run_starts
from sknccs._typing import Floats, Ints

_NEGLIGIBLE = -200.0  # smaller logarithms give products that are subnormal, and slow
_PEOPLE_AT_ONCE = 4096  # few enough to stay in the processor's cache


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
class Terms:
    """Terms of a log probability, each a person's feature times a function of the node.

    The parameters are an intercept for each node, and then a coefficient for each term. Their
    *statistics* are what they multiply: the indicators of the nodes, and the terms.

    Attributes
    ----------
    functions : array of shape (n_functions, n_nodes)
    function : array of int, shape (n_terms,)
        The function in each term.
    features : array of shape (n_terms, n)
    """

    functions: Floats
    function: Ints
    features: Floats

    def extended(self, functions: Floats, function: Ints, features: Floats) -> Terms:
        """These terms followed by others, whose `function` counts within the new `functions`."""
        return Terms(
            np.vstack([self.functions, functions]),
            np.concatenate([self.function, function + len(self.functions)]),
            np.vstack([self.features, features]),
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

    def __init__(self, terms: Terms, probability: Floats) -> None:
        self.terms, self.probability = terms, probability

    @cached_property
    def mean(self) -> Floats:
        """Shape (n_parameters, n)."""
        return self.terms.totals(self.probability)

    def covariance(self, weight: Floats) -> Floats:
        """The weighted sum over people of the covariance matrices."""
        terms, n_nodes = self.terms, len(self.probability)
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

    def covariance_with(self, function: Floats) -> Floats:
        """Each person's covariances of the statistics with one more function of the nodes."""
        mass = function[:, None] - function @ self.probability
        mass *= self.probability
        return self.terms.totals(mass)


class RegressionPoint:
    """The weighted log likelihood of known values at `parameters`, for Newton's method.

    `observed` sums their statistics, from `Terms.total`. `offset` is added to the logits.
    """

    def __init__(
        self,
        terms: Terms,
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
