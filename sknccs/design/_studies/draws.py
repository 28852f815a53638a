"""Simple random draws from pools of people: their inclusion probabilities and variance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sknccs._numerics.indexing import by_row
from sknccs._numerics.pools import Pools
from sknccs._numerics.risk_sets import RiskSets
from sknccs._typing import Array, Floats, Ints
from sknccs.design._studies.eligibility import PoolsOfPeople


@dataclass(frozen=True, eq=False)
class Draws:
    """Independent draws of `n_drawn` people, without replacement, from pools of `n_eligible`.

    `pools` may know only some of the pools' people, such as those who were sampled.
    """

    pools: Pools | PoolsOfPeople | RiskSets
    n_eligible: Array
    n_drawn: Array

    @classmethod
    def from_groups(cls, group: Ints, n_eligible: Array, n_drawn: Array) -> Draws:
        """Pools that do not overlap. People of group -1 are in none."""
        return cls(RiskSets(np.maximum(group, 0), group + 1, len(n_drawn)), n_eligible, n_drawn)

    def probability(self, exponent: Floats | None = None) -> Floats:
        """Each person's chance of being drawn at least once, ``1 - prod (1 - m/n)^exponent``."""
        fraction = self.n_drawn / np.maximum(self.n_eligible, 1)
        whole = fraction >= 1
        log_missed = np.log1p(-np.where(whole, 0.0, fraction))
        if exponent is not None:
            log_missed *= exponent
        probability = self.pools.accumulate(log_missed)
        np.negative(np.expm1(probability, out=probability), out=probability)
        if exponent is None:
            # Subtracting a case's own set leaves rounding error. Set it to exactly 0.
            probability[probability < fraction.min(initial=1, where=fraction > 0) / 2] = 0.0
        if whole.any():
            probability[self.pools.accumulate(whole.astype(float)) > 0.5] = 1.0
        return probability

    @cached_property
    def _coupling(self) -> Floats:
        """The c_k of `variance_saved`: the negative covariance that a draw's fixed size causes."""
        n, m = self.n_eligible.astype(float), self.n_drawn.astype(float)
        if isinstance(self.pools, RiskSets):
            # Without overlap the chance of drawing both is known, and the term is exact.
            top, bottom = m * m, np.maximum(m - 1, 0) * n * (n - m)
        else:
            top, bottom = m, np.maximum(n - 1, 0) * (n - m)
        return np.divide(top, bottom, out=np.zeros(len(n)), where=bottom > 0)

    @cached_property
    def own_coupling(self) -> Floats:
        """For each person, the sum of c_k over the pools that hold them."""
        return self.pools.accumulate(self._coupling)

    def variance_saved(self, a: Floats) -> Floats:
        """``sum over k of c_k [A_k A_k' - sum over j of a_j a_j']``, with A_k the pool's sum."""
        totals = self.pools.sum(a)
        return totals.T @ by_row(self._coupling, totals) - a.T @ by_row(self.own_coupling, a)

    def couple(self, a: Floats) -> Floats:
        """Multiply a vector by the matrix of the quadratic form `variance_saved`."""
        return self.pools.accumulate(self._coupling * self.pools.sum(a)) - self.own_coupling * a
