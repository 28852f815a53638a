"""The cases and the controls among the rows of a partial likelihood."""

from __future__ import annotations

import numpy as np

from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._numerics.fitting.small_study import (
    ScoreTerms,
    Terms,
    are_sparser,
    members_per_case,
    survivors_per_case,
)
from sknccs._numerics.indexing import group_sum, mask_of
from sknccs._typing import Floats, Ints


class Roles:
    """Gathers the rows' parts of the score into one term for each event and for each control.

    Parameters
    ----------
    likelihood : PartialLikelihood
    person : array of int or None
        Whose each row is; None if everyone has one row.
    cases_are_sampled : bool
        Whether a case's time before the event is sampled like anyone's, as in a subcohort. If
        not, the controls are the people with no event.
    """

    def __init__(
        self, likelihood: PartialLikelihood, person: Ints | None, cases_are_sampled: bool
    ) -> None:
        weight, events = likelihood.risk_weight, likelihood.event_row
        is_control = (likelihood.risk_sets.stop > 0) & (weight > 0)
        is_control[events] = False
        if person is not None and not cases_are_sampled:
            is_control &= ~mask_of(person[events], person.max() + 1)[person]
        self._rows = rows = np.flatnonzero(is_control)
        self._control: Ints | None = None
        control_weight = weight[rows]
        if person is not None:
            self._control = np.unique(person[rows], return_inverse=True)[1]
            control_weight = np.bincount(self._control, control_weight) / np.bincount(self._control)
        self._case_weight = likelihood.event_weight
        self._unit = float(min(self._case_weight.min(), control_weight.min(initial=np.inf)))
        self.inclusion = self._unit / control_weight
        self.has_sparse_controls = are_sparser(control_weight, self._case_weight)
        # Prentice's method gives a case the subcohort's weight at its own event.
        self._events, self._surplus = events, None
        if cases_are_sampled:
            tied = np.bincount(likelihood.event_set, self._case_weight)[likelihood.event_set]
            self._surplus = (1 - self._unit / np.maximum(weight[events], self._unit)) / tied
        self._per_case = members_per_case if cases_are_sampled else survivors_per_case

    def terms(
        self,
        observed: Floats,
        expected: Floats,
        compensator: Floats,
        coef: Floats,
        information: Floats,
    ) -> ScoreTerms:
        """The terms of one fit, or of a batch of fits along the arrays' second axis.

        The first three arguments are as `LikelihoodPoint` gives them: `event_deviations`,
        `expected` and `compensator`.
        """
        if self._surplus is not None:
            # Take that surplus out of the mean that the case is compared with.
            share = (expected[self._events].T * self._surplus).T
            observed = observed / (1 - share[..., None])
        expected = np.maximum(self._by_control(expected), 1e-300)
        expected = np.ascontiguousarray(expected.T)
        # People go on the last axis, and next to each other in memory, for long inner loops.
        observed, control = (
            np.ascontiguousarray(np.moveaxis(values, 0, -1))
            for values in (observed, self._by_control(compensator))
        )
        control /= expected[..., None, :]

        def side(weight: Floats, deviation: Floats) -> Terms:
            return Terms(weight, deviation, (coef[..., None, :] @ deviation)[..., 0, :])

        return ScoreTerms(
            side(self._case_weight, observed),
            side(expected, control),
            self.inclusion,
            information,
            self._per_case,
            self._unit,
            self.has_sparse_controls,
        )

    def _by_control(self, values: Floats) -> Floats:
        values = values.take(self._rows, axis=0)
        if self._control is None:
            return values
        totals = group_sum(self._control, values.reshape(len(values), -1), len(self.inclusion))
        return totals.reshape(-1, *values.shape[1:])
