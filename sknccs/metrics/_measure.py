"""The interface of a measure, and the table of measures that every report shows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

import numpy as np
from scipy.special import expit, logit
from sklearn.utils import gen_batches

from sknccs import metrics
from sknccs._numerics.indexing import by_row, group_sum
from sknccs._typing import Floats, Ints
from sknccs.outcome._api import Gradient, Horizon, Outcome

T = TypeVar("T")
_COLUMNS_AT_ONCE = 16  # a covariance matrix costs the square of its size


class Predictions(NamedTuple):
    """For each row, the risk by the horizon, and the score that the C-index ranks by, if any."""

    risk: Floats
    score: Floats | None


@dataclass(frozen=True, eq=False)
class Sample:
    """One model's predictions with the study's weights, or with a perturbed replicate's.

    Attributes
    ----------
    outcome : Outcome
    horizon : Horizon
    risk : array of shape (n_units,)
    score : array of shape (n_rows,), or None
    reference_risk : array of shape (n_units,), or None
        The other model's risks, for a measure that compares two.
    original : Sample or None
        The sample that this is a replicate of. An iterative fit can start from its solution.
    """

    outcome: Outcome
    horizon: Horizon
    risk: Floats
    score: Floats | None
    reference_risk: Floats | None = None
    original: Sample | None = None
    _results: dict[Any, Any] = field(default_factory=dict, repr=False)

    def once(self, compute: Callable[..., T], *args: Hashable) -> T:
        """``compute(self, *args)``, which is evaluated on the first call only."""
        if (key := (compute, *args)) not in self._results:
            self._results[key] = compute(self, *args)
        return self._results[key]


class Measure(ABC):
    """One row of a report. A subclass lives in its metric's file, and is listed in `__init__`.

    Attributes
    ----------
    key : str
        The row's name in a report's frame.
    label : str
        Its name in print.
    scale : {"identity", "log", "logit"}
        The scale on which its confidence interval is symmetric.
    decimals : int
    is_paired : bool
        Whether it compares a model with a reference, and has no value for one model alone.
    """

    key: str
    label: str
    scale: Literal["identity", "log", "logit"] = "identity"
    decimals = 3
    is_paired: ClassVar[bool] = False

    def __init__(self, table: MeasureTable) -> None:
        self.table = table

    @classmethod
    def rows(cls, table: MeasureTable) -> list[Measure]:
        """The rows that this class adds to a table: by default one."""
        return [cls(table)]

    @abstractmethod
    def value(self, sample: Sample) -> float:
        """The estimate. A `ValueError` says why there is none."""

    @abstractmethod
    def influence(self, sample: Sample) -> Gradient | Floats:
        """The estimate's derivatives in the horizon's weights, with the predictions fixed.

        A measure that has no horizon returns each row's weight times its influence instead.
        """

    def limits(self, sample: Sample, value: float, margin: Floats, z: float) -> Floats:
        """The confidence limits. `margin` is this measure's row of `MeasureTable.margins`."""
        if self.scale == "log" and value > 0:
            return value * np.exp(margin / value)
        if self.scale == "logit" and 0 < value < 1:
            return expit(logit(value) + margin / (value * (1 - value)))
        return value + margin


class MeanMeasure(Measure):
    """A measure that is a weighted mean over the people at the horizon."""

    @abstractmethod
    def terms(self, sample: Sample) -> tuple[Floats, Floats]:
        """What each unit scores as an event, and as a non-event."""

    def value(self, sample: Sample) -> float:
        return sample.horizon.mean(*self.terms(sample))

    def influence(self, sample: Sample) -> Gradient:
        return sample.horizon.mean_gradient(*self.terms(sample))


@dataclass(frozen=True, eq=False)
class MeasureTable:
    """Every measure, set up for one study and horizon.

    Attributes
    ----------
    horizon : Horizon
    tau : float or None
        The end of the C-index's follow-up.
    cutoffs : array or None
        The risks at which decisions change.
    fold : array of int or None
        Each row's test fold. The C-index and the AUC compare rows only within folds: a fit errs in
        the direction opposite to its test rows' noise, so pairs from two folds are biased.
    """

    horizon: Horizon
    tau: float | None = None
    cutoffs: Floats | None = None
    fold: Ints | None = None

    @property
    def outcome(self) -> Outcome:
        return self.horizon.adjustment.status.outcome

    @property
    def cause(self) -> int:
        return self.horizon.adjustment.status.cause

    @cached_property
    def thresholds(self) -> Floats:
        """Where a decision rule is measured: at the cutoffs, or else at the overall risk."""
        overall = min(float(f"{self.horizon.observed_risk:.2g}"), 0.99)
        return np.array([overall]) if self.cutoffs is None else self.cutoffs

    @cached_property
    def measures(self) -> list[Measure]:
        """The measures of one model."""
        return [row for kind in metrics._MEASURES if not kind.is_paired for row in kind.rows(self)]

    @cached_property
    def paired_measures(self) -> list[Measure]:
        """The measures that compare two models."""
        return [row for kind in metrics._MEASURES if kind.is_paired for row in kind.rows(self)]

    def score(self, predictions: Predictions, reference: Predictions | None = None) -> Scores:
        """Evaluate `measures`, or with a reference `paired_measures`."""
        measures = self.measures if reference is None else self.paired_measures
        return Scores(self, measures, _sample(self.outcome, self.horizon, predictions, reference))

    def standard_errors(self, influence: Floats) -> Floats:
        """The standard errors from `Scores.influence`, or from any linear combination of such."""
        variance = np.full(influence.shape[1], np.nan)
        known = np.flatnonzero(np.isfinite(influence).all(axis=0))
        for part in gen_batches(len(known), _COLUMNS_AT_ONCE) if len(known) else ():
            covariance = self.horizon.adjustment.covariance(influence[:, known[part]])
            variance[known[part]] = np.diag(covariance)
        return np.sqrt(np.maximum(variance, 0))

    def margins(self, influence: Floats, errors: Floats, z: float) -> Floats:
        """How far the confidence limits lie from each estimate; shape (m, 2), the first negative.

        A nested study rarely draws those who leave early, and then gives them large weights. A
        sample that has missed them shows neither its error nor their share of the variance. So,
        after Fay and Feuer (1997), each limit allows for one more sampled person, who moves the
        estimate towards it as far as anyone does. A full cohort gets ``z * errors``.
        """
        units = self.outcome.units
        weight = self.outcome.weight[units.first]
        own = group_sum(units.of_row, influence[: len(self.outcome)], len(weight))
        # Only the part of a weight above 1 stands for people who were not drawn.
        moves = by_row(1 - 1 / np.maximum(weight, 1), own)
        shift = np.column_stack([moves.min(axis=0, initial=0), moves.max(axis=0, initial=0)])
        return shift + np.array([-z, z]) * np.hypot(errors[:, None], shift)


class Scores:
    """The values of some measures. One that is undefined is NaN, so the others are still reported.

    Attributes
    ----------
    measures : list of Measure
    values : array of shape (n_measures,)
    failures : dict
        Why each missing value is missing, by its measure's label.
    """

    def __init__(self, table: MeasureTable, measures: list[Measure], sample: Sample) -> None:
        self.measures, self._table, self._sample = measures, table, sample
        self.values = np.full(len(measures), np.nan)
        self.failures: dict[str, str] = {}
        for k, measure in enumerate(measures):
            try:
                self.values[k] = measure.value(sample)
            except ValueError as error:
                self.failures[measure.label] = str(error)
        self._defined: list[int] = np.flatnonzero(~np.isnan(self.values)).tolist()

    def influence(self) -> Floats:
        """The contributions to each value, as in `Adjustment.contributions`; NaN if it is missing.

        The first rows are those of the outcome. The shape is (n_sources, n_measures).
        """
        return self._influence.copy()

    @cached_property
    def _influence(self) -> Floats:
        horizon = self._table.horizon
        influence = np.zeros((horizon.adjustment.n_sources, len(self.measures)))
        influence[:, np.isnan(self.values)] = np.nan
        gradients = {}
        for k in self._defined:
            part = self.measures[k].influence(self._sample)
            if isinstance(part, Gradient):
                gradients[k] = part
            else:
                influence[: len(part), k] = part
        if gradients:
            stacked = Gradient.stack(list(gradients.values()))
            influence[:, list(gradients)] = horizon.adjustment.contributions(horizon, stacked)
        return influence

    def limits(self, errors: Floats, z: float, values: Floats | None = None) -> Floats:
        """The confidence limits of `values`, by default these scores'; shape (n_measures, 2)."""
        values = self.values if values is None else values
        limits = np.full((len(values), 2), np.nan)
        if wanted := [k for k in self._defined if np.isfinite(errors[k])]:
            margins = self._table.margins(self._influence, errors, z)
            for k in wanted:
                limits[k] = self.measures[k].limits(self._sample, values[k], margins[k], z)
        return limits

    def replicate(
        self,
        outcome: Outcome,
        horizon: Horizon,
        predictions: Predictions,
        reference: Predictions | None = None,
    ) -> Floats:
        """The values under a replicate's weights and predictions; NaN where undefined."""
        sample = _sample(outcome, horizon, predictions, reference, self._sample)
        values = np.full(len(self.measures), np.nan)
        for k in self._defined:
            with suppress(ValueError):
                values[k] = self.measures[k].value(sample)
        return values


def _sample(
    outcome: Outcome,
    horizon: Horizon,
    predictions: Predictions,
    reference: Predictions | None,
    original: Sample | None = None,
) -> Sample:
    risk, score = predictions
    other = None if reference is None else reference.risk[horizon.rows]
    return Sample(outcome, horizon, risk[horizon.rows], score, other, original)
