"""Two simulated cohorts, each from a Weibull proportional hazards model."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from sknccs._numerics.drawing import as_generator
from sknccs._typing import Array, Floats
from sknccs.outcome._api import in_unit, pack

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


_SALIM = WeibullModel(
    {
        "age": 0.054,
        "sex": 0.469,
        "cholesterol": 0.006,
        "hdl": -0.023,
        "sbp": 0.013,
        "treatment": 0.286,
        "smoking": 0.537,
    },
    rate=6.23e-6,
    shape=1.011,
)
_MEAN_AND_VARIANCE = {
    "age": (63.1, 59.3),
    "cholesterol": (203.0, 1278.0),
    "hdl": (53.8, 159.0),
    "sbp": (136.0, 488.0),
}
_PREVALENCE = {"sex": 0.51, "treatment": 0.27, "smoking": 0.18}
_CORRELATION = np.array(
    [
        [1.000, -0.158, 0.049, 0.148, 0.267, 0.130, -0.056],
        [-0.158, 1.000, -0.201, -0.315, 0.002, -0.001, 0.273],
        [0.049, -0.201, 1.000, 0.362, 0.103, -0.096, -0.026],
        [0.148, -0.315, 0.362, 1.000, -0.054, -0.158, -0.130],
        [0.267, 0.002, 0.103, -0.054, 1.000, 0.187, 0.039],
        [0.130, -0.001, -0.096, -0.158, 0.187, 1.000, -0.128],
        [-0.056, 0.273, -0.026, -0.130, 0.039, -0.128, 1.000],
    ]
)
_BLOCK = 8_192


def make_salim_cohort(n: int = 50_000, *, random_state: Seed = None) -> tuple[pd.DataFrame, Array]:
    """Simulate the cohort of Salim et al., which mimics the Singapore Chinese Health Study.

    The covariates are correlated normals, with age rounded and three of them cut into 0 and 1.
    The cumulative hazard is ``6.23e-6 * t**1.011 * exp(x @ salim_coefficients())``. Censoring is
    exponential with rate 0.05 a year, and follow-up ends at 25 years. About 3.1% have the event,
    where the paper [1]_ reports about 4%. The covariates' moments are from Table 4.1 of
    B. Delcoigne's doctoral thesis (Karolinska Institutet, 2017).

    Parameters
    ----------
    n : int, default=50_000
        The number of people.
    random_state : int, Generator or RandomState, optional
        Makes the cohort reproducible.

    Returns
    -------
    X : DataFrame of shape (n, 7)
        All floats: `age` (whole years), `sex` (0/1), `cholesterol` and `hdl` (mg/dL), `sbp`
        (mm Hg), `treatment` (antihypertensive, 0/1) and `smoking` (0/1).
    y : structured array of shape (n,)
        `event`, and `time` in years.

    See Also
    --------
    salim_coefficients, salim_risk : The truth.

    References
    ----------
    .. [1] Salim A, Delcoigne B, et al. Comparisons of risk prediction methods using nested
       case-control data. Statistics in Medicine 2017.

    Examples
    --------
    >>> from sknccs.datasets import make_salim_cohort
    >>> X, y = make_salim_cohort(1_000, random_state=0)
    >>> list(X.columns)
    ['age', 'sex', 'cholesterol', 'hdl', 'sbp', 'treatment', 'smoking']
    """
    rng = start_simulation(n, random_state)
    names = list(_SALIM.coefficients)
    factor = np.linalg.cholesky(_CORRELATION)
    # Filled in blocks and changed in place, so that the table is never held twice.
    columns = np.empty((len(names), n))
    for start in range(0, n, _BLOCK):
        block = columns[:, start : start + _BLOCK]
        block[:] = factor @ rng.standard_normal(block.shape)
    for name, column in zip(names, columns, strict=True):
        if name in _PREVALENCE:
            column[:] = column > ndtri(1 - _PREVALENCE[name])
        else:
            mean, variance = _MEAN_AND_VARIANCE[name]
            column *= np.sqrt(variance)
            column += mean
        if name == "age":
            np.rint(column, out=column)
    censoring = np.minimum(rng.exponential(1 / 0.05, n), 25.0)
    y = _SALIM.draw_outcome(columns, censoring, rng)
    return pd.DataFrame(columns.T, columns=names, copy=False), in_unit(y, "years")


def salim_coefficients() -> pd.Series:
    """Give the true log hazard ratios of `make_salim_cohort`.

    Returns
    -------
    Series
        One for each column of the cohort, by name.

    Examples
    --------
    >>> from sknccs.datasets import salim_coefficients
    >>> float(salim_coefficients()["smoking"])
    0.537
    """
    return _SALIM.coefficient_series()


def salim_risk(X: Any, time: ArrayLike) -> Floats:
    """Give the true probability of the event by `time` in `make_salim_cohort`.

    Parameters
    ----------
    X : DataFrame or array of shape (n, 7)
        The cohort's columns: by name in a DataFrame, in order in an array.
    time : float or array-like of shape (n_times,)
        Years from the start of follow-up.

    Returns
    -------
    array of shape (n,) or (n, n_times)

    Examples
    --------
    >>> from sknccs.datasets import salim_risk
    >>> salim_risk([[65, 1, 200, 50, 140, 0, 1]], [5, 10]).round(3)
    array([[0.019, 0.037]])
    """
    return _SALIM.risk(X, time)


_ZHOU = WeibullModel({"z": 0.5, "b": 0.5}, rate=np.exp(-3.0), shape=2.0)


def make_zhou_cohort(n: int = 5_000, *, random_state: Seed = None) -> tuple[pd.DataFrame, Array]:
    """Simulate the cohort of Zhou et al. (2022), for studies that take some events as cases.

    With z, e, e1 and e2 independent standard normals and ``b = z + e``, the cumulative hazard is
    ``(t / exp(1.5))**2 * exp(0.5 * z + 0.5 * b)``. Censoring is at 0.1 plus a gamma variable of
    shape 2 and rate 2, or at 2 if that is sooner. About 10% have the event. The paper predicts
    the risk at time 1.

    Parameters
    ----------
    n : int, default=5_000
        The number of people.
    random_state : int, Generator or RandomState, optional
        Makes the cohort reproducible.

    Returns
    -------
    X : DataFrame of shape (n, 4)
        All floats: the markers `z` and `b`; `match_exact`, 1 where ``z + e1 > 0`` and else 0; and
        `match_caliper`, ``round(5 * Phi(b + e2))``, which the paper matches within 1. Given the
        markers, the last two do not affect the hazard.
    y : structured array of shape (n,)
        `event` and `time`.

    See Also
    --------
    zhou_coefficients, zhou_risk : The truth.

    Examples
    --------
    >>> from sknccs.datasets import make_zhou_cohort
    >>> X, y = make_zhou_cohort(1_000, random_state=0)
    >>> list(X.columns)
    ['z', 'b', 'match_exact', 'match_caliper']
    """
    rng = start_simulation(n, random_state)
    columns = rng.standard_normal((4, n))
    z, b, exact, caliper = columns
    b += z
    exact[:] = z + exact > 0
    caliper[:] = np.rint(5 * ndtr(b + caliper))
    censoring = np.minimum(0.1 + rng.gamma(shape=2, scale=1 / 2, size=n), 2.0)
    y = _ZHOU.draw_outcome(columns[:2], censoring, rng)
    names = ["z", "b", "match_exact", "match_caliper"]
    return pd.DataFrame(columns.T, columns=names, copy=False), y


def zhou_coefficients() -> pd.Series:
    """Give the true log hazard ratios of `make_zhou_cohort`.

    Returns
    -------
    Series
        Those of the markers `z` and `b`.

    Examples
    --------
    >>> from sknccs.datasets import zhou_coefficients
    >>> zhou_coefficients().to_dict()
    {'z': 0.5, 'b': 0.5}
    """
    return _ZHOU.coefficient_series()


def zhou_risk(X: Any, time: ArrayLike) -> Floats:
    """Give the true probability of the event by `time` in `make_zhou_cohort`.

    Parameters
    ----------
    X : DataFrame, or array of shape (n, 2)
        The markers `z` and `b`. A DataFrame's other columns are ignored.
    time : float or array-like of shape (n_times,)
        The time from the start of follow-up.

    Returns
    -------
    array of shape (n,) or (n, n_times)

    Examples
    --------
    >>> from sknccs.datasets import zhou_risk
    >>> zhou_risk([[0, 0], [1, 2]], 1).round(3)
    array([0.049, 0.2  ])
    """
    return _ZHOU.risk(X, time)
