"""Observed and predicted risk in groups of predicted risk."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import gen_batches

from sknccs._numerics.indexing import group_sum
from sknccs._numerics.normal import normal_quantile
from sknccs._numerics.ranks import count_exceeded, weighted_quantile_groups
from sknccs._tables import examples
from sknccs._typing import Array, Floats, Ints
from sknccs._warnings import warn
from sknccs.metrics._inputs import read_at_horizon, read_cutoffs
from sknccs.outcome._api import Gradient, Horizon

_GROUPS_AT_ONCE = 10  # bounds the memory of the variance


def calibration_table(
    y: Array,
    risk: ArrayLike,
    time: float,
    *,
    n_groups: int = 10,
    cutoffs: ArrayLike | None = None,
    cause: int | None = None,
    censoring_covariates: Any = None,
    sample_weight: ArrayLike | None = None,
    confidence: float | None = None,
) -> pd.DataFrame:
    """Observed and predicted risk at a horizon, in groups of predicted risk.

    By default the groups are weighted quantiles, so each stands for about the same share of the
    cohort. With `cutoffs` they are clinical risk categories.

    Parameters
    ----------
    y : structured array of shape (n,)
        `design.y`, or a plain outcome.
    risk : array-like of shape (n,)
        The predicted chance of the event by `time`, from a model or a published equation.
    time : float
        The horizon, counted from each subject's entry.
    n_groups : int, default=10
        Tied risks stay together, so there may be fewer.
    cutoffs : array-like, optional
        The limits between risk categories, such as ``(0.05, 0.20)``, used in place of `n_groups`.
        A category includes its upper limit. An empty one is left out, and the others keep their
        numbers.
    cause, censoring_covariates, sample_weight
        As for `time_dependent_auc`, which also says how subjects are weighted.
    confidence : float, optional
        Such as 0.95, to add the columns `lower` and `upper`.

    Returns
    -------
    table : DataFrame
        One row for each group, numbered from 1 by rising risk, with these columns:

        - `min_risk`, `max_risk`: the range of its predicted risks;
        - `n_subjects`, `n_events`: its sampled subjects, and their events by the horizon;
        - `weight`: the number of people in the cohort that it stands for;
        - `predicted`: their mean predicted risk;
        - `observed`: their observed risk. It is NaN, with a warning, if all were censored;
        - `lower`, `upper`: Wilson's interval for `observed`, at the effective sample size that its
          design-based variance implies. The predicted risks are taken as fixed.

    Examples
    --------
    >>> from sknccs import make_outcome
    >>> from sknccs.metrics import calibration_table
    >>> y = make_outcome([1, 1, 0, 0], [1, 2, 3, 4])
    >>> table = calibration_table(y, [0.9, 0.7, 0.3, 0.1], 2.5, n_groups=2)
    >>> table[["predicted", "observed"]]
           predicted  observed
    group
    1            0.2       0.0
    2            0.8       1.0
    >>> calibration_table(y, [0.9, 0.7, 0.3, 0.1], 2.5, cutoffs=[0.2])["n_subjects"].tolist()
    [1, 3]
    """
    if not isinstance(n_groups, Integral) or n_groups < 1:
        raise ValueError(f"`n_groups` must be a positive integer, but is {n_groups!r}.")
    limits = None if cutoffs is None else read_cutoffs(cutoffs, "cutoffs")
    z = None if confidence is None else normal_quantile(confidence)
    horizon, (chance,) = read_at_horizon(
        y, time, cause, censoring_covariates, sample_weight, probability=True, risk=risk
    )
    return calibration_at(horizon, chance, n_groups, z, limits)


def calibration_at(
    horizon: Horizon, chance: Floats, n_groups: int, z: float | None, cutoffs: Floats | None = None
) -> pd.DataFrame:
    """The table from each unit's risk, with any limits at `z` standard errors."""
    counted = horizon.sampling_weight > 0
    chance, weight = chance[counted], horizon.sampling_weight[counted]
    if cutoffs is None:
        group = weighted_quantile_groups(chance, weight, n_groups)
        numbers = pd.RangeIndex(1, group.max() + 2, name="group")
    else:
        occupied, group = np.unique(count_exceeded(cutoffs, chance), return_inverse=True)
        numbers = pd.Index(occupied + 1, name="group")
    size, known, events = (
        group_sum(group, values[counted], group.max() + 1)
        for values in (horizon.sampling_weight, horizon.weight, horizon.event_weight)
    )
    if not known.all():
        warn(
            f"Everyone in group {examples(numbers[known == 0])} was censored before "
            "the horizon, so `observed` is NaN there. Lower `n_groups`, or drop a cut-off.",
            key="censored risk group",
        )
    observed = events / np.where(known > 0, known, np.nan)
    limits = {}
    if z is not None:
        of_unit = np.full(len(counted), -1)
        of_unit[counted] = group
        sizes = _effective_sizes(horizon, of_unit, observed, known)
        limits["lower"], limits["upper"] = wilson_limits(observed, sizes, z)
    lowest, highest = np.ones(len(size)), np.zeros(len(size))
    np.minimum.at(lowest, group, chance)
    np.maximum.at(highest, group, chance)
    return pd.DataFrame(
        {
            "min_risk": lowest,
            "max_risk": highest,
            "n_subjects": np.bincount(group),
            "n_events": np.bincount(group[horizon.event[counted]], minlength=len(size)),
            "weight": size,
            "predicted": np.bincount(group, weight * chance) / size,
            "observed": observed,
            **limits,
        },
        index=numbers,
    )


def _effective_sizes(horizon: Horizon, group: Ints, observed: Floats, total: Floats) -> Floats:
    """The sizes of simple random samples that would estimate the groups' risks as precisely."""
    variance, share = np.empty(len(total)), np.nan_to_num(observed)
    total = np.where(total > 0, total, np.inf)
    for part in gen_batches(len(total), _GROUPS_AT_ONCE):
        scaled = (group[:, None] == np.arange(part.start, part.stop)) / total[part]
        gradient = Gradient(scaled * (1 - share[part]), -scaled * share[part], 0 * scaled)
        variance[part] = np.diag(horizon.covariance(gradient))
    # A group with only events, or only non-events, has no variance. Its size is then its weight
    # over the mean weight of a unit with the outcome that it lacks.
    typical = np.where(share < 0.5, horizon.mean_weight(True), horizon.mean_weight(False))
    spread = share * (1 - share)
    return np.divide(spread, variance, out=total / typical, where=(spread > 0) & (variance > 0))


def wilson_limits(share: Floats, n: Floats, z: float) -> tuple[Floats, Floats]:
    """Wilson's score limits for shares in simple random samples of size `n`."""
    prior = z * z / n
    center = (share + prior / 2) / (1 + prior)
    margin = np.sqrt(prior * share * (1 - share) + prior**2 / 4) / (1 + prior)
    return np.clip(center - margin, 0, share), np.clip(center + margin, share, 1)
