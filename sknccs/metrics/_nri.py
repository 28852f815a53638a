"""The net reclassification improvement."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._numerics.indexing import group_sum
from sknccs._numerics.ranks import count_exceeded, exceeds
from sknccs._typing import Array, Floats
from sknccs.metrics._inputs import read_at_horizon, read_cutoffs
from sknccs.outcome._api import Horizon


@dataclass(frozen=True, eq=False)
class Reclassification:
    """A net reclassification improvement and its parts.

    Attributes
    ----------
    total : float
        ``events + non_events``.
    events : float
        The share of events that move up, minus the share that move down.
    non_events : float
        The share of non-events that move down, minus the share that move up.
    """

    total: float
    events: float
    non_events: float
    _counts: Floats = field(repr=False)
    _cutoffs: Floats | None = field(repr=False)

    def __float__(self) -> float:
        return self.total

    @cached_property
    def table(self) -> pd.DataFrame:
        """The estimated numbers of people in the cohort, by outcome and movement.

        With categories, the rows are the outcome ("events", "non_events") and the base model's
        category, and the columns are the extended model's category. Without, the rows are the
        outcome and the columns are "down", "same" and "up".
        """
        outcomes = pd.Index(["events", "non_events"], name="outcome")
        if self._cutoffs is None:
            return pd.DataFrame(
                self._counts, outcomes, pd.Index(["down", "same", "up"], name="move")
            )
        edges = [f"{100 * edge:.10g}%" for edge in (0, *self._cutoffs, 1)]
        labels = [f"{'(' if k else '['}{a}, {b}]" for k, (a, b) in enumerate(pairwise(edges))]
        # Codes in rising order keep the index sorted by risk, and not by the labels' spelling.
        rows = pd.MultiIndex(
            [outcomes, labels],
            np.divmod(np.arange(2 * len(labels)), len(labels)),
            names=["outcome", "base"],
        )
        return pd.DataFrame(np.vstack(list(self._counts)), rows, pd.Index(labels, name="extended"))


def net_reclassification_improvement(
    y: Array,
    risk_base: ArrayLike,
    risk_extended: ArrayLike,
    time: float,
    *,
    cutoffs: ArrayLike | None = (0.05, 0.20),
    cause: int | None = None,
    censoring_covariates: Any = None,
    sample_weight: ArrayLike | None = None,
) -> Reclassification:
    """How many more subjects the extended model moves the right way than the wrong way (NRI).

    It is ``P(up | event) - P(down | event) + P(down | no event) - P(up | no event)`` at the
    horizon (Pencina et al. 2011).

    Parameters
    ----------
    y : structured array of shape (n,)
        `design.y`, or a plain outcome.
    risk_base, risk_extended : array-like of shape (n,)
        The two models' predicted chances of the event by `time`.
    time : float
        The horizon, counted from each subject's entry.
    cutoffs : array-like or None, default=(0.05, 0.20)
        The limits between risk categories, which are closed on the right: a risk of 0.05 is in
        the lowest. With None any change in risk is a move, which gives the continuous NRI.
    cause, censoring_covariates, sample_weight
        As for `time_dependent_auc`, which also says how subjects are weighted.

    Returns
    -------
    nri : Reclassification
        With the fields `total`, `events` and `non_events`, and the reclassification `table`.

    Examples
    --------
    >>> from sknccs import make_outcome
    >>> from sknccs.metrics import net_reclassification_improvement
    >>> y = make_outcome([1, 1, 0, 0], [1, 2, 3, 4])
    >>> base, extended = [0.1, 0.3, 0.3, 0.1], [0.3, 0.4, 0.1, 0.1]
    >>> nri = net_reclassification_improvement(y, base, extended, 2.5, cutoffs=[0.2])
    >>> nri
    Reclassification(total=1.0, events=0.5, non_events=0.5)
    >>> nri.table.loc["events"]
    extended     [0%, 20%]  (20%, 100%]
    base
    [0%, 20%]          0.0          1.0
    (20%, 100%]        0.0          1.0
    """
    limits = None if cutoffs is None else read_cutoffs(cutoffs, "cutoffs")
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
    return reclassify(horizon, base, extended, limits)


def reclassify(
    horizon: Horizon, base: Floats, extended: Floats, limits: Floats | None
) -> Reclassification:
    if limits is None:
        cell = 1 + exceeds(extended, base) - exceeds(base, extended)
        move = np.array([-1, 0, 1])
    else:
        category = np.arange(len(limits) + 1)
        cell = count_exceeded(limits, base) * len(category) + count_exceeded(limits, extended)
        move = np.sign(category - category[:, None])
    weights = (horizon.event_weight, horizon.non_event_weight)
    counts = np.array([group_sum(cell, w, move.size) for w in weights]).reshape(2, *move.shape)
    events = float((counts[0] * move).sum() / counts[0].sum())
    non_events = float((counts[1] * -move).sum() / counts[1].sum())
    return Reclassification(events + non_events, events, non_events, counts, limits)
