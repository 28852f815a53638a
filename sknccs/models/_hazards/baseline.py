"""Baseline cumulative hazards: one step function for each stratum, and whole curves from them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sksurv.functions import StepFunction

from sknccs._numerics.risk_sets import SetTimes
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs._warnings import warn
from sknccs.exceptions import ExtrapolationWarning
from sknccs.models._windows import Span, Windows

_FEW_STRATA = 100  # up to which a loop over them beats the fixed cost of `groupby`


@dataclass(frozen=True, eq=False)
class Baseline:
    """The steps of the hazard of a row x of stratum s, to be multiplied by its relative hazard.

    The relative hazard is ``exp((x - center) @ coef - shift[s])``.

    Attributes
    ----------
    steps : SetTimes
        The stratum and time of each step. A stratum may have none.
    increments : array of shape (n_steps,)
    center : array of shape (n_columns,)
        The covariates to which variances and influence values of the baseline refer.
    shift : array of shape (n_strata,)
        Constants that keep the exponentials in range.
    span : Span
    """

    steps: SetTimes
    increments: Floats
    center: Floats
    shift: Floats
    span: Span

    @cached_property
    def has_steps(self) -> Bools:
        """Whether each stratum has an event."""
        return np.bincount(self.steps.stratum, minlength=len(self.shift)) > 0

    @cached_property
    def _cumulative(self) -> Floats:
        # One sum for each stratum, so that a small hazard is not a difference of large totals.
        if len(self.shift) <= _FEW_STRATA:
            parts = np.split(self.increments, np.flatnonzero(np.diff(self.steps.stratum)) + 1)
            return np.concatenate([np.cumsum(part) for part in parts])
        return pd.Series(self.increments).groupby(self.steps.stratum).cumsum().to_numpy()

    def step_ranges(self, stratum: Ints, after: Floats, until: Floats) -> tuple[Ints, Ints]:
        """The steps ``first <= k < stop`` that lie in ``(after, until]``; shapes broadcast."""
        first, stop = (self._count_through(stratum, time) for time in (after, until))
        return np.broadcast_to(first, stop.shape), stop

    def window_ranges(self, stratum: Ints, windows: Windows) -> tuple[Ints, Ints]:
        """`step_ranges` of shape (n, n_times), or (1, n_times) if all rows share them."""
        column = stratum[:1, None] if len(self.shift) == 1 else stratum[:, None]
        return self.step_ranges(column, *self.span.bounds(windows))

    def increase(self, first: Ints, stop: Ints) -> Floats:
        """The sum of the increments in each range, which lies within one stratum."""
        empty = stop <= first
        first = np.where(empty, 0, first)
        total = self._cumulative[stop - 1] - self._cumulative[first] + self.increments[first]
        return np.where(empty, 0.0, total)

    def through(self, stratum: Ints, time: Floats) -> Floats:
        """The sum of a stratum's increments up to and including `time`; shapes broadcast."""
        return self.increase(*self.step_ranges(stratum, np.array(-np.inf), time))

    @cached_property
    def reference_time(self) -> float:
        """The median time of the steps."""
        return float(np.quantile(self.steps.time, 0.5, method="higher"))

    @cached_property
    def stratum_scores(self) -> Floats:
        """The log ratio of each stratum's hazard by `reference_time` to the strata's mean."""
        hazard = self.through(np.arange(len(self.shift)), np.array(self.reference_time))
        seen = hazard > 0
        scores = np.empty(len(hazard))
        scores[seen] = np.log(hazard[seen]) - self.shift[seen]
        scores[~seen] = scores[seen].min() - np.log(2)
        return scores - np.logaddexp.reduce(scores[seen]) + np.log(len(scores))

    def _count_through(self, stratum: Ints, time: Floats) -> Ints:
        stratum, time = np.broadcast_arrays(stratum, time)
        return self.steps.count_through(stratum.ravel(), time.ravel()).reshape(time.shape)


def relative_hazard(predictor: Floats) -> Floats:
    """``exp(predictor)``, capped so that an extreme covariate cannot give inf * 0 = NaN."""
    return np.exp(np.minimum(predictor, 300.0))


def warn_if_eventless(has_events: Bools, stratum: Ints) -> None:
    """Warn of rows whose stratum has a baseline of 0."""
    if n := np.count_nonzero(~has_events[stratum]):
        warn(
            f"{n:,} rows of `X` are in a stratum that had no event in training, so their "
            "estimated risk is 0. Merge small strata.",
            ExtrapolationWarning,
            key="stratum without events",
        )


def warn_if_no_hazard(hazard: Floats, horizons: Floats, has_events: Bools | None = None) -> None:
    """Warn if nothing that was asked for has any hazard, as when `times` is in the wrong unit.

    `has_events` is whether each row's stratum has any; the others have had their own warning.
    """
    if horizons.any() and not hazard.any() and (has_events is None or has_events.any()):
        warn(
            f"The training data have no event within a horizon of {horizons.max():g}, so every "
            "estimated risk is 0: a lack of information, not certainty. Check that `times` is in "
            "the unit of `y`, or ask for a longer horizon.",
            ExtrapolationWarning,
            key="no hazard",
        )


class _Curve(StepFunction):
    """A step function that keeps its starting value until its first step.

    `StepFunction` carries its first step back to time 0, which is wrong if that step is an event.
    """

    def __init__(self, x: Floats, y: Floats, initial: float) -> None:
        super().__init__(x, y, domain=(min(0.0, x[0]), None))
        self._initial = initial

    def __call__(self, x: Any) -> Any:
        values = np.where(np.atleast_1d(x) < self.x[0], self._initial, super().__call__(x))
        return values[0] if len(values) == 1 else values


def as_curves(times: Floats, values: Floats, initial: float) -> Array:
    """One `StepFunction` for each row of `values`, equal to `initial` before the first time."""
    curves = np.empty(len(values), dtype=object)
    curves[:] = [_Curve(times, row, initial) for row in values]
    return curves
