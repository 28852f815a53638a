"""Simple random draws, of controls from pools and of cases from events: chances and variance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sknccs._frozen import Frozen
from sknccs._numerics.indexing import by_row, mask_of
from sknccs._numerics.pools import Pools
from sknccs._numerics.risk_sets import RiskSets
from sknccs._typing import Array, Floats, Ints
from sknccs.design._studies.matching import PoolsOfPeople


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


@dataclass(frozen=True, eq=False)
class CaseSelection(Frozen):
    """A simple random draw of cases from each group of events: one cause in one stratum.

    Attributes
    ----------
    group : array of shape (n_people,)
        -1 for someone without an event.
    n_events, n_cases : arrays of shape (n_groups,)
        Counted in the cohort.
    """

    group: Ints
    n_events: Floats
    n_cases: Floats

    @classmethod
    def of_every_event(cls, case: Ints, n_people: int) -> CaseSelection:
        """One group, all of whose events are cases."""
        n_cases = np.array([float(len(case))])
        return cls(mask_of(case, n_people) - 1, n_cases, n_cases)

    @cached_property
    def fraction(self) -> Floats:
        return self.n_cases / np.maximum(self.n_events, 1)

    @property
    def is_partial(self) -> bool:
        """Whether chance decided which events are cases."""
        return bool(((self.fraction > 0) & (self.fraction < 1)).any())

    def probability(self, people: Ints | slice, fraction: Floats | None = None) -> Floats:
        """The chance that each of these people had of being a case."""
        return np.append(self.fraction if fraction is None else fraction, 0.0)[self.group[people]]

    def draws(self, people: Ints) -> Draws:
        return Draws.from_groups(self.group[people], self.n_events, self.n_cases)

    def perturbed_fraction(
        self, case: Ints, multiplier: Floats, rng: np.random.Generator
    ) -> Floats:
        """The cases' share of the events' multipliers."""
        if not self.is_partial:
            return self.fraction
        n_groups, events = len(self.n_cases), np.flatnonzero(self.group >= 0)
        unlisted = self.n_events - np.bincount(self.group[events], minlength=n_groups)
        listed = np.bincount(self.group[events], multiplier[events], n_groups)
        total = listed + rng.gamma(np.maximum(unlisted, 0))
        chosen = np.bincount(self.group[case], multiplier[case], n_groups)
        return np.where(self.fraction < 1, chosen / np.maximum(total, 1e-300), 1.0)


def event_groups(cause: Ints, stratum: Ints, n_strata: int) -> Ints:
    """Number the combinations of cause and stratum; -1 is no event."""
    return np.where(cause > 0, (cause - 1) * n_strata + stratum, -1)
