"""The simulated cohort of Salim et al. (2017): coronary heart disease and its risk factors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from sknccs._typing import Array, Floats
from sknccs.datasets._weibull import Seed, WeibullModel, start_simulation
from sknccs.outcome._api import in_unit

_MODEL = WeibullModel(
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
    names = list(_MODEL.coefficients)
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
    y = _MODEL.draw_outcome(columns, censoring, rng)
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
    return _MODEL.coefficient_series()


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
    return _MODEL.risk(X, time)
