"""Which events became cases."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sknccs._frozen import Frozen
from sknccs._numerics.indexing import mask_of
from sknccs._typing import Floats, Ints
from sknccs.design._studies.draws import Draws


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
