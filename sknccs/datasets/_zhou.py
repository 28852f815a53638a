"""The simulated cohort of Zhou et al. (2022): a clinical marker and a biomarker."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr

from sknccs._typing import Array, Floats
from sknccs.datasets._weibull import Seed, WeibullModel, start_simulation

_MODEL = WeibullModel({"z": 0.5, "b": 0.5}, rate=np.exp(-3.0), shape=2.0)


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
    y = _MODEL.draw_outcome(columns[:2], censoring, rng)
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
    return _MODEL.coefficient_series()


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
    return _MODEL.risk(X, time)
