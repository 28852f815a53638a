"""How the risks move between two models: net reclassification (NRI) and discrimination (IDI)."""

from __future__ import annotations

from abc import abstractmethod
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
from sknccs.metrics._measure import Measure, MeasureTable, Sample
from sknccs.outcome._api import Gradient, Horizon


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
    """The NRI and its table from each unit's two risks; continuous if `limits` is None."""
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
    events, others = _means(horizon, extended - base)
    return events - others


class _Improvement(Measure):
    """The mean change from the reference among events, less that among non-events."""

    is_paired = True
    _counted = (1, 1)  # whether the events' part counts, and the non-events'

    @abstractmethod
    def _change(self, base: Floats, extended: Floats) -> Floats:
        """How far each unit moves up."""

    def value(self, sample: Sample) -> float:
        assert sample.reference_risk is not None
        change = self._change(sample.reference_risk, sample.risk)
        events, others = _means(sample.horizon, change)
        return self._counted[0] * events - self._counted[1] * others

    def influence(self, sample: Sample) -> Gradient:
        assert sample.reference_risk is not None
        horizon, change = sample.horizon, self._change(sample.reference_risk, sample.risk)
        events, others = _means(horizon, change)
        return Gradient(
            self._counted[0] * (change - events) / horizon.event_weight.sum(),
            self._counted[1] * (others - change) / horizon.non_event_weight.sum(),
            np.zeros(len(change)),
        )


class NRI(_Improvement):
    """A net reclassification improvement in a report, or its part among events or non-events."""

    def __init__(
        self,
        table: MeasureTable,
        key: str,
        label: str,
        cutoffs: Floats | None,
        counted: tuple[int, int],
    ) -> None:
        super().__init__(table)
        self.key, self.label, self._cutoffs, self._counted = key, label, cutoffs, counted

    @classmethod
    def rows(cls, table: MeasureTable) -> list[Measure]:
        kinds: list[tuple[str, str, Floats | None]] = [("continuous_nri", "NRI, continuous", None)]
        if table.cutoffs is not None:
            kinds.insert(0, ("nri", "NRI, categorical", table.cutoffs))
        rows: list[Measure] = []
        for key, label, cutoffs in kinds:
            rows += [
                cls(table, key, label, cutoffs, (1, 1)),
                cls(table, f"{key}_events", "  among events", cutoffs, (1, 0)),
                cls(table, f"{key}_non_events", "  among non-events", cutoffs, (0, 1)),
            ]
        return rows

    def _change(self, base: Floats, extended: Floats) -> Floats:
        if self._cutoffs is None:
            return np.subtract(exceeds(extended, base), exceeds(base, extended), dtype=float)
        steps = count_exceeded(self._cutoffs, extended) - count_exceeded(self._cutoffs, base)
        return np.sign(steps).astype(float)


class IDI(_Improvement):
    """The integrated discrimination improvement in a report."""

    key, label, decimals = "idi", "IDI", 4

    def _change(self, base: Floats, extended: Floats) -> Floats:
        return extended - base


def _means(horizon: Horizon, values: Floats) -> tuple[float, float]:
    """The mean of the units' values among events, and among non-events."""
    events, others = horizon.event_weight, horizon.non_event_weight
    return float(values @ events / events.sum()), float(values @ others / others.sum())
