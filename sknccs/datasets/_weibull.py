"""What the simulated cohorts share: a Weibull proportional hazards model, and their seeding."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._numerics.drawing import as_generator
from sknccs._typing import Array, Floats
from sknccs.outcome._api import pack

Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None

# Simulations often give a cohort and its sampler one seed. On a stream of its own, the cohort is
# still independent of who is sampled from it.
_COHORT_STREAM = 0xC0407


def start_simulation(n: int, random_state: Seed) -> np.random.Generator:
    """Check a simulated cohort's arguments, and return its random generator."""
    if not isinstance(n, Integral) or isinstance(n, bool) or n < 1:
        raise ValueError(f"`n` must be a positive integer, not {n!r}.")
    if isinstance(random_state, int | np.integer):
        return np.random.default_rng(
            np.random.SeedSequence(int(random_state), spawn_key=(_COHORT_STREAM,))
        )
    return as_generator(random_state)


@dataclass(frozen=True)
class WeibullModel:
    """The cumulative hazard ``H(t | x) = rate * t**shape * exp(x @ coefficients)``."""

    coefficients: dict[str, float]
    rate: float
    shape: float

    def coefficient_series(self) -> pd.Series:
        return pd.Series(self.coefficients, name="coefficient")

    def draw_outcome(self, columns: Floats, censoring: Floats, rng: np.random.Generator) -> Array:
        """A `y` for covariates of shape (n_covariates, n), censored at the given times."""
        time = self._hazard_at_one(columns)
        # H(T) is a standard exponential. In place, since a cohort may have millions of people.
        np.divide(rng.standard_exponential(len(time)), time, out=time)
        time **= 1 / self.shape
        event = time <= censoring
        return pack({"event": event, "time": np.minimum(time, censoring, out=time)})

    def risk(self, X: Any, time: ArrayLike) -> Floats:
        times = np.asarray(time, dtype=float)
        if times.ndim > 1 or not (times >= 0).all():
            raise ValueError(f"`time` must be one or a list of numbers from 0 up, not {time!r}.")
        hazard = np.multiply.outer(self._hazard_at_one(self._columns(X)), times**self.shape)
        return -np.expm1(-hazard)

    def _hazard_at_one(self, columns: Floats) -> Floats:
        hazard = np.array(list(self.coefficients.values())) @ columns
        np.exp(hazard, out=hazard)
        hazard *= self.rate
        return hazard

    def _columns(self, X: Any) -> Floats:
        names = list(self.coefficients)
        if hasattr(X, "columns"):
            if missing := [name for name in names if name not in X.columns]:
                raise ValueError(f"`X` lacks the columns {missing}; the true risk needs {names}.")
            return np.array([np.asarray(X[name], dtype=float) for name in names])
        values = np.asarray(X, dtype=float)
        if values.ndim != 2 or values.shape[1] != len(names):
            raise ValueError(
                f"`X` has the shape {values.shape}. Give a DataFrame, or an array with exactly "
                f"the columns {names}."
            )
        return values.T
