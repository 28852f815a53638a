"""The integrated discrimination improvement."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from sknccs._typing import Array, Floats
from sknccs.metrics._inputs import read_at_horizon
from sknccs.outcome._api import Horizon


def integrated_discrimination_improvement(
    y: Array,
    risk_base: ArrayLike,
    risk_extended: ArrayLike,
    time: float,
    *,
    cause: int | None = None,
    censoring_covariates: Any = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    """How much further the extended model sets apart the risks of events and non-events (IDI).

    It is the mean of ``risk_extended - risk_base`` among the subjects with the event by the
    horizon, minus that mean among the others (Pencina et al. 2008).

    Parameters
    ----------
    y : structured array of shape (n,)
        `design.y`, or a plain outcome.
    risk_base, risk_extended : array-like of shape (n,)
        The two models' predicted chances of the event by `time`.
    time : float
        The horizon, counted from each subject's entry.
    cause, censoring_covariates, sample_weight
        As for `time_dependent_auc`, which also says how subjects are weighted.

    Returns
    -------
    idi : float

    Examples
    --------
    >>> from sknccs import make_outcome
    >>> from sknccs.metrics import integrated_discrimination_improvement
    >>> y = make_outcome([1, 1, 0, 0], [1, 2, 3, 4])
    >>> base, extended = [0.5, 0.5, 0.5, 0.5], [0.9, 0.4, 0.6, 0.1]
    >>> round(integrated_discrimination_improvement(y, base, extended, 2.5), 3)
    0.3
    """
    horizon, (base, extended) = read_at_horizon(
        y,
        time,
        cause,
        censoring_covariates,
        sample_weight,
        probability=True,
        risk_base=risk_base,
        risk_extended=risk_extended,
    )
    return idi_at(horizon, base, extended)


def idi_at(horizon: Horizon, base: Floats, extended: Floats) -> float:
    change, events, others = extended - base, horizon.event_weight, horizon.non_event_weight
    return float(change @ events / events.sum() - change @ others / others.sum())
