"""A binary regression on the status at one horizon, and its variance."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from sknccs._numerics.fitting.binomial import LINKS, BinomialPoint
from sknccs._numerics.fitting.newton import Scaling, maximise
from sknccs._numerics.fitting.small_study import ScoreTerms, Terms, are_sparser
from sknccs._typing import Bools, Floats, Ints
from sknccs.models._small_study import warn_if_few
from sknccs.outcome._api import Gradient, Outcome, status_at


class HorizonFit:
    """Maximises the likelihood under double weights.

    Attributes
    ----------
    center : array of shape (n_columns,)
    params : array of shape (1 + n_columns,)
        The linear predictor at `center`, and then the coefficients.
    """

    def __init__(
        self,
        matrix: Floats,
        names: list[str],
        outcome: Outcome,
        time: float,
        link: str,
        cause: int | None,
    ) -> None:
        self._outcome = outcome
        self._horizon = horizon = status_at(outcome, time, cause=cause)
        self._known = known = horizon.weight > 0
        scaling, Z = Scaling.standardise(matrix.take(horizon.rows[known], axis=0))
        Z = np.column_stack([np.ones(len(Z)), Z])
        event, weight = horizon.event[known], horizon.weight[known] / horizon.weight[known].mean()
        start = np.zeros(Z.shape[1])
        start[0] = LINKS[link].predictor(np.clip(np.mean(weight * event), 1e-3, 1 - 1e-3))
        try:
            coef, self._point = maximise(
                lambda b: BinomialPoint(link, Z, event, weight, b),
                ["intercept", *names],
                start=start,
            )
        except ValueError as error:
            # The solver's own way out is a penalty, which this model does not have.
            raise ValueError(
                f"{str(error).rsplit('. ', 1)[0]}. This is at the horizon {time:g}, by which "
                f"{event.sum():,} rows have the event. Merge or drop columns, or choose another."
            ) from None
        self.center, self._scale = scaling.center, np.r_[1.0, scaling.scale]
        self.params = coef / self._scale
        self.n_free = len(coef)
        self._link, self._Z, self._weight = link, Z, weight

    @cached_property
    def _terms(self) -> ScoreTerms | None:
        """The score, split into the parts of those with and without the event by the horizon."""
        event, weight, Z = self._horizon.event[self._known], self._weight, self._Z
        if event.all():
            return None
        predictor = Z @ (self.params * self._scale)
        loss = _loss(self._link, predictor)
        sampling_weight = self._outcome.weight[self._horizon.rows[self._known]]
        cases, controls = np.flatnonzero(event), np.flatnonzero(~event)

        def side(rows: Ints, weight: Floats) -> Terms:
            return Terms(weight[rows], Z.take(rows, axis=0).T.copy(), np.log(loss[rows]))

        return ScoreTerms(
            side(cases, weight),
            side(controls, np.maximum(weight * loss, 1e-300)),
            sampling_weight.min() / sampling_weight[controls],
            self._point.information,
            partial(_controls_per_case, self._link, predictor[cases]),
            weight.min(),
            are_sparser(sampling_weight[controls], sampling_weight[cases]),
        )

    def warn_if_few(self, names: list[str]) -> None:
        """Warn of coefficients that rest on a handful of people."""
        if not self._outcome.is_replicate and self._terms is not None:
            other_way = " A Cox model also uses the events after the horizon."
            warn_if_few(self._terms, self._outcome, [None, *names], other_way)

    @cached_property
    def unseen(self) -> Floats | None:
        """What a small study adds to the covariance for the standardised columns, if anything."""
        if self._terms is None or not self._terms.has_sparse_controls:
            return None
        sandwiches = self._outcome.sandwiches(self.contributions * self._scale)
        return self._terms.added_covariance(*sandwiches)

    def move(self, step: Floats) -> None:
        """Add a step, for the standardised columns, to `params`."""
        self.params = self.params + step / self._scale

    @property
    def status(self) -> tuple[Ints, Bools]:
        """The training rows whose status at the horizon is known, and whether it is the event."""
        return self._horizon.rows[self._known], self._horizon.event[self._known]

    @cached_property
    def contributions(self) -> Floats:
        """Each training row's weight times its influence on `params`, with G taken as known."""
        bread = np.linalg.inv(self._point.information) / self._scale
        contributions = np.zeros((len(self._outcome), len(self.params)))
        contributions[self._horizon.rows[self._known]] = self._point.score_contributions() @ bread
        return contributions

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of `params`."""
        added = 0.0 if self.unseen is None else self.unseen / np.outer(self._scale, self._scale)
        return self._sandwich() + added

    def _sandwich(self) -> Floats:
        """The design covariance of `params`, allowing for the estimated censoring curve G."""
        horizon = self._horizon
        weight = np.where(self._known, horizon.weight, 1.0)
        influence = self.contributions.take(horizon.rows, axis=0) / weight[:, None]
        return horizon.covariance(Gradient(influence, influence, np.zeros_like(influence)))


def _loss(link: str, predictor: Floats) -> Floats:
    """Minus the slope of the log likelihood, in the predictor, of someone with no event."""
    no_event = np.zeros(len(predictor), dtype=bool)
    return np.maximum(-LINKS[link].terms(predictor, no_event)[1], 1e-300)


def _controls_per_case(link: str, predictor: Floats, *_: Floats) -> Floats:
    """`ScoreTerms.controls_per_case`, for cases with these linear predictors.

    It needs no margin: a case whose event was certain holds no information in this model.
    """
    risk = np.maximum(LINKS[link].probability(predictor), 1e-300)
    return _loss(link, predictor) * (1 - risk) / risk
