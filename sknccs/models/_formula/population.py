"""The people from whom a formula's transforms learn their means, limits and knots."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from sknccs._numerics.indexing import group_sum
from sknccs._typing import Floats
from sknccs.design._api import unperturbed_weights
from sknccs.outcome._api import Outcome


class Population:
    """Row weights under which the training rows describe the cohort, or the controls.

    A person with several rows counts once, shared between the rows by their length of follow-up.
    A perturbed replicate gets the weights of the original design, so that a coefficient has the
    same name and meaning in every replicate.
    """

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome

    def weights(self, among: str) -> Floats:
        if among not in ("cohort", "controls"):
            raise ValueError(f'`among` must be "cohort" or "controls", not {among!r}.')
        if among == "cohort" and self._design_weights is not None:
            weight = self._design_weights * self._share
            # Quantiles take weights as counts, so weights that were scaled down are scaled back.
            return weight * max(1.0, self._share[weight > 0].sum() / weight.sum())
        event, person = self._outcome.follow_up.event, self._outcome.person
        counted = ~event if person is None else np.bincount(person, event)[person] == 0
        if self._design_weights is not None:
            counted &= self._design_weights > 0
        if not counted.any():
            raise ValueError("It learns from the controls, but everyone in `y` has the event.")
        return counted * self._share

    @cached_property
    def _design_weights(self) -> Floats | None:
        return unperturbed_weights(self._outcome)

    @cached_property
    def _share(self) -> Floats:
        """The fraction of its person that each row stands for."""
        person = self._outcome.person
        if person is None:
            return np.ones(len(self._outcome))
        length = self._outcome.follow_up.time - self._outcome.follow_up.start
        length = np.where(np.bincount(person, length)[person] > 0, length, 1.0)
        return length / group_sum(person, length, person.max() + 1)[person]


def weighted_quantiles(values: Floats, weight: Floats, probabilities: Floats) -> Floats:
    """NumPy's and R's default quantiles of a sample in which each value occurs `weight` times."""
    values, weight = values[weight > 0], weight[weight > 0]
    order = np.argsort(values)
    values, through = values[order], np.cumsum(weight[order]).round(7)
    below, fraction = np.divmod((probabilities * (through[-1] - 1)).round(7), 1)
    low, high = (
        values[np.searchsorted(through, below + step).clip(max=len(values) - 1)] for step in (1, 2)
    )
    return low + fraction * (high - low)
