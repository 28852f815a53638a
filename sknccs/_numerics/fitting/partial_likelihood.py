"""The weighted partial likelihood behind every proportional hazards model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sknccs._numerics.indexing import by_row, group_sum, order_by, place_in_run
from sknccs._numerics.risk_sets import RiskSets, SetTimes
from sknccs._typing import Array, Floats, Ints

# Running sums lose as many digits as the terms that they add and subtract are apart.
_MAX_SPREAD = 1e7
_MAX_SQUARED_SPREAD = 1e5  # the baseline's influence divides by squared denominators
_BLOCK_ROWS = 4096  # few enough to stay in the processor's cache
_FEW_COLUMNS = 16


@dataclass(frozen=True)
class PartialLikelihood:
    """``sum over events of w_i [eta_i - log(sum over the event's set of v_j exp(eta_j))]``.

    Attributes
    ----------
    risk_sets : RiskSets
        The rows in each denominator. Every set has an event.
    risk_weight : array of shape (n_rows,)
        ``v``.
    event_row, event_set, event_weight : arrays of shape (n_events,)
        Each event's row, its set, and ``w``.
    group : array of shape (n_rows,)
        Rows of different groups never share a set.
    efron : bool
        Whether tied events leave the denominator gradually.
    offset : array of shape (n_rows,), optional
        A known part of every linear predictor ``eta``.
    """

    risk_sets: RiskSets
    risk_weight: Floats
    event_row: Ints
    event_set: Ints
    event_weight: Floats
    group: Ints
    efron: bool = False
    offset: Floats | None = None

    @classmethod
    def of_cox(
        cls,
        stratum: Ints,
        entry: Floats,
        time: Floats,
        event_weight: Floats,
        risk_weight: Floats,
        efron: bool = False,
        offset: Floats | None = None,
    ) -> tuple[PartialLikelihood, SetTimes]:
        """Cox's likelihood, in which the rows of positive `event_weight` are the events."""
        rows = np.flatnonzero(event_weight > 0)
        sets, event_set = SetTimes.of_events(stratum[rows], time[rows])
        risk_sets = sets.risk_sets(stratum, entry, time)
        return cls(
            risk_sets, risk_weight, rows, event_set, event_weight[rows], stratum, efron, offset
        ), sets

    @cached_property
    def terms(self) -> _Denominators:
        """The logarithms in the sum: one for each set, or for each event under Efron's rule."""
        n_sets = self.risk_sets.n_sets
        total = group_sum(self.event_set, self.event_weight, n_sets)
        if not self.efron or len(self.event_set) == n_sets:
            return _Denominators(total, n_sets)
        owner = self.event_set[order_by(self.event_set, n_sets)]
        tied = np.bincount(owner)[owner]
        return _Denominators(total[owner] / tied, n_sets, owner, place_in_run(owner) / tied)

    @cached_property
    def n_groups(self) -> int:
        return int(self.group.max()) + 1

    def at(self, X: Floats, coef: Floats) -> LikelihoodPoint:
        """Evaluate at the linear predictor ``X @ coef + offset``."""
        return LikelihoodPoint(self, X, X @ coef if self.offset is None else X @ coef + self.offset)

    def sum(self, values: Floats, risk_sets: RiskSets | None = None) -> Floats:
        """Sum rows' values over each term's denominator."""
        terms = self.terms
        total = terms.from_sets((risk_sets or self.risk_sets).sum(values))
        if terms.departed is None:
            return total
        tied = group_sum(self.event_set, values[self.event_row], terms.n_sets)
        return total - by_row(terms.departed, terms.from_sets(tied))

    def accumulate(self, values: Floats, risk_sets: RiskSets | None = None) -> Floats:
        """Sum terms' values over the denominators that hold each row: `sum` transposed."""
        terms = self.terms
        total = (risk_sets or self.risk_sets).accumulate(terms.to_sets(values))
        if terms.departed is not None:
            gone = terms.to_sets(by_row(terms.departed, values))
            total[self.event_row] -= gone[self.event_set]
        return total

    def mean_by_event(self, values: Floats) -> Floats:
        """For each event, the mean of the values of its set's terms."""
        terms = self.terms
        if terms.owner is not None:
            values = by_row(1 / np.bincount(terms.owner), terms.to_sets(values))
        return values.take(self.event_set, axis=0)

    def score_contributions(self, event_deviations: Floats, compensator: Floats) -> Floats:
        """Each row's term of the score: its event's part less its part in the denominators."""
        contributions, rows = -compensator, self.event_row
        observed = by_row(self.event_weight, event_deviations)
        contributions[rows] = observed - compensator.take(rows, axis=0)
        return contributions


@dataclass(frozen=True)
class _Denominators:
    """The weight of each logarithm in the sum and, under Efron's rule, the set that owns it."""

    weight: Floats
    n_sets: int
    owner: Ints | None = None
    departed: Floats | None = None  # the share of the tied events gone from the denominator

    def to_sets(self, values: Floats) -> Floats:
        return values if self.owner is None else group_sum(self.owner, values, self.n_sets)

    def from_sets(self, values: Floats) -> Floats:
        return values if self.owner is None else values[self.owner]


class LikelihoodPoint:
    """A partial likelihood, its derivatives and its residuals at one linear predictor.

    Each group's largest predictor, `shift`, is taken out before exponentiating. So `increments`
    are those of the hazard of a row whose predictor is its group's `shift`.
    """

    def __init__(self, likelihood: PartialLikelihood, X: Floats, predictor: Floats) -> None:
        self.likelihood, self.X, self._terms = likelihood, X, likelihood.terms
        if likelihood.n_groups == 1:
            self.shift = np.array([predictor.max()])
            predictor = predictor - self.shift[0]
        else:
            self.shift = np.full(likelihood.n_groups, -np.inf)
            np.maximum.at(self.shift, likelihood.group, predictor)
            predictor = predictor - self.shift[likelihood.group]
        self.risk = likelihood.risk_weight * np.exp(predictor)
        self._risk_sets = likelihood.risk_sets
        self._denominator = self._sum(self.risk)
        if self._spread_exceeds(_MAX_SPREAD):
            self._risk_sets = likelihood.risk_sets.without_subtraction
            self._denominator = self._sum(self.risk)
        self.value = -np.inf
        if self._denominator.min() > 1e-150:
            self.value = float(
                likelihood.event_weight @ predictor[likelihood.event_row]
                - self._terms.weight @ np.log(self._denominator)
            )

    def _spread_exceeds(self, limit: float) -> bool:
        return bool(self._denominator.max() > limit * self._denominator.min())

    def _sum(self, values: Floats) -> Floats:
        return self.likelihood.sum(values, self._risk_sets)

    def _accumulate(self, values: Floats) -> Floats:
        return self.likelihood.accumulate(values, self._risk_sets)

    def _at_events(self, values: Floats) -> Floats:
        """Share each set's total of the terms' values among its events, by weight."""
        likelihood, terms = self.likelihood, self._terms
        share = likelihood.event_weight / terms.to_sets(terms.weight)[likelihood.event_set]
        rows = np.zeros((len(self.risk), *values.shape[1:]))
        rows[likelihood.event_row] = by_row(share, terms.to_sets(values)[likelihood.event_set])
        return rows

    @cached_property
    def _hazard(self) -> Floats:
        return self._terms.weight / self._denominator

    @cached_property
    def _means(self) -> Floats:
        return self._sum(self.risk[:, None] * self.X) / self._denominator[:, None]

    @cached_property
    def expected(self) -> Floats:
        """Each row's weighted expected number of events."""
        return self.risk * self._accumulate(self._hazard)

    @cached_property
    def residuals(self) -> Floats:
        """Weighted observed minus expected events: the derivative in each row's predictor."""
        residuals = -self.expected
        residuals[self.likelihood.event_row] += self.likelihood.event_weight
        return residuals

    @property
    def score(self) -> Floats:
        return self.residuals @ self.X

    @cached_property
    def information(self) -> Floats:
        return _gram(self.X, np.maximum(self.expected, 0)) - _gram(self._means, self._terms.weight)

    def information_roots(self, X: Floats) -> tuple[Floats, Floats]:
        """A and B for which the information of other columns, at this point, is ``A'A - B'B``."""
        totals = self._sum(by_row(self.risk, X))
        return (
            by_row(np.sqrt(np.maximum(self.expected, 0)), X),
            by_row(np.sqrt(self._terms.weight) / self._denominator, totals),
        )

    @cached_property
    def event_deviations(self) -> Floats:
        """Each event's covariates, less the risk-weighted mean of its set."""
        own = self.X.take(self.likelihood.event_row, axis=0)
        return own - self.likelihood.mean_by_event(self._means)

    @cached_property
    def compensator(self) -> Floats:
        """Each row's `expected` events times its covariates' deviations from its sets' means."""
        compensator = self._accumulate(self._hazard[:, None] * self._means)
        compensator *= -self.risk[:, None]
        compensator += self.expected[:, None] * self.X
        return compensator

    def score_contributions(self) -> Floats:
        """Each row's weight times its influence on the score."""
        return self.likelihood.score_contributions(self.event_deviations, self.compensator)

    def score_bias(self, inclusion: Floats) -> Floats:
        """The score's expected value, to second order, if the rows were sampled with these chances.

        A risk set's mean is a ratio of two weighted sums, which is biased when few sampled rows
        make them. With r a row's weighted relative hazard and S its sum over a set, this is the
        sum over events of ``w * sum over the set of (1 - inclusion) r^2 (x - mean of x) / S^2``.
        """
        of_rows, of_sets = self._relative_variances(inclusion)
        return of_rows @ self.X - of_sets @ self._means

    def sampling_noise(self, inclusion: Floats) -> float:
        """The squared relative error that sampling gives a denominator, averaged over the events.

        It is about the relative bias of the coefficient of a normal covariate.
        """
        return float(self._relative_variances(inclusion)[1].sum() / self._terms.weight.sum())

    def _relative_variances(self, inclusion: Floats) -> tuple[Floats, Floats]:
        """The terms ``w (1 - inclusion) r^2 / S^2``, summed for each row and for each set."""
        likelihood, risk_sets = self.likelihood, self._risk_sets_for_squares
        variance, per_square = (1 - inclusion) * self.risk**2, self._hazard / self._denominator
        of_rows = variance * likelihood.accumulate(per_square, risk_sets)
        return of_rows, per_square * likelihood.sum(variance, risk_sets)

    @property
    def _risk_sets_for_squares(self) -> RiskSets:
        risk_sets, is_spread = self.likelihood.risk_sets, self._spread_exceeds(_MAX_SQUARED_SPREAD)
        return risk_sets.without_subtraction if is_spread else risk_sets

    @property
    def increments(self) -> Floats:
        """The step of the baseline cumulative hazard at each set."""
        return self._terms.to_sets(self._hazard)

    @property
    def increment_slopes(self) -> Floats:
        """The derivatives of `increments` in the coefficients, with `shift` held fixed."""
        return -self._terms.to_sets(self._hazard[:, None] * self._means)

    def increment_contributions(self, factors: Array) -> Floats:
        """Each row's weight times its influence on ``factors.T @ increments``, at fixed `coef`."""
        steps = self._hazard[:, None] * self._terms.from_sets(factors)
        through_denominators = self.likelihood.accumulate(
            steps / self._denominator[:, None], self._risk_sets_for_squares
        )
        return self._at_events(steps) - self.risk[:, None] * through_denominators


def _gram(X: Floats, weight: Floats) -> Floats:
    """``X.T @ diag(weight) @ X``."""
    total, is_wide = np.zeros((X.shape[1], X.shape[1])), X.shape[1] > _FEW_COLUMNS
    # A matrix times its own transpose takes half the work, but BLAS is slow at it if narrow.
    factor = (np.sqrt(weight) if is_wide else weight)[:, None]
    for begin in range(0, len(X), _BLOCK_ROWS):
        rows = X[begin : begin + _BLOCK_ROWS]
        weighted = factor[begin : begin + _BLOCK_ROWS] * rows
        total += weighted.T @ (weighted if is_wide else rows)
    return (total + total.T) / 2
