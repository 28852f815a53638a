"""A Cox model fitted to weighted rows: coefficients, baseline and influence values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from sknccs._numerics.fitting.elastic_net import ElasticNet, suits_newton
from sknccs._numerics.fitting.newton import Evaluation, Scaling, maximise
from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._numerics.fitting.small_study import CaseControlSplit, ScoreTerms
from sknccs._numerics.indexing import group_sum
from sknccs._numerics.risk_sets import SetTimes
from sknccs._typing import Bools, Floats, Ints
from sknccs.models._cox.scan import WeightedScan
from sknccs.models._hazards.baseline import Baseline
from sknccs.models._hazards.penalty import Penalty
from sknccs.models._hazards.strata import Strata
from sknccs.models._scores import FittedLikelihood, Score
from sknccs.models._small_study import SERIOUS_BIAS, warn_if_biased, warn_if_few
from sknccs.models._windows import Span
from sknccs.outcome._api import Outcome

_CELLS_AT_ONCE = 2_000_000  # training rows times windows
_MAX_WINDOWS_AT_ONCE = 48  # a batch's covariance matrix costs the square of its size
_FEWER_STRATA = (
    "Merge the strata, or make their variable a covariate. `LangholzBorgan` on matched sets, and "
    "Prentice's method in a case-cohort study, have no such bias."
)
_TAMER_COLUMNS = (
    "Give a skewed marker a log or a spline, merge rare categories, or fit fewer terms."
)


@dataclass(frozen=True, eq=False)
class LikelihoodRows:
    """The rows of a partial likelihood, at risk over ``(entry, time]``.

    Attributes
    ----------
    source : array of int
        The training row that each comes from. A training row may give none, or several.
    entry, time : arrays
    event_weight : array
        The weight of the row's event, 0 if it has none.
    risk_weight : array
        Its weight in the denominators.
    """

    source: Ints
    entry: Floats
    time: Floats
    event_weight: Floats
    risk_weight: Floats

    @classmethod
    def weighted(cls, outcome: Outcome) -> LikelihoodRows:
        """The training rows that have weight, with that weight in both roles."""
        source = np.flatnonzero(outcome.weight > 0)
        used = outcome if len(source) == len(outcome) else outcome.take(source)
        rows = used.follow_up
        return cls(source, rows.entry, rows.time, used.weight * rows.event, used.weight)

    def likelihood(
        self, stratum: Ints, efron: bool, offset: Floats | None = None
    ) -> tuple[PartialLikelihood, SetTimes]:
        """Their likelihood; `stratum` and `offset` are those of each training row."""
        weights, source = (self.event_weight, self.risk_weight), self.source
        offset = None if offset is None else offset[source]
        return PartialLikelihood.of_cox(
            stratum[source], self.entry, self.time, *weights, efron, offset
        )


class CoxFit:
    """Maximises a partial likelihood, and serves as a `HazardFit`.

    A *contribution* is a training row's weight times its influence on an estimate.

    Parameters
    ----------
    matrix : array of shape (n, n_columns)
    names : list of str
    outcome : Outcome
    strata_columns : array of int
        Columns of `matrix` that define strata and get no coefficient.
    offset_columns : array of int
        Columns whose coefficient is 1.
    rows : LikelihoodRows, optional
        By default the training rows with their weights.
    baseline_rows : LikelihoodRows, optional
        The rows that estimate the baseline, if they are not `rows`.
    penalty : Penalty, optional
    start : array of shape (n_columns,), optional
        Coefficients near the solution, for the solver of a lasso or of ridge on many columns.
    efron, robust : bool
    small_study : bool
        Whether the design variance allows for a small study.

    Attributes
    ----------
    free : array of int
        The columns of `matrix` whose coefficients are estimated.
    scaling : Scaling
        How those columns were standardised.
    scaled_coef : array of shape (n_free,)
        The coefficients of the standardised columns.
    point : LikelihoodPoint
        The likelihood of `rows` at its maximum.
    """

    # Whether a case counts before its event only if it was sampled, as in a subcohort.
    _cases_are_sampled = False

    def __init__(
        self,
        matrix: Floats,
        names: list[str],
        outcome: Outcome,
        strata_columns: Ints | tuple[int, ...] = (),
        *,
        offset_columns: Ints | tuple[int, ...] = (),
        rows: LikelihoodRows | None = None,
        baseline_rows: LikelihoodRows | None = None,
        penalty: Penalty | None = None,
        start: Floats | None = None,
        efron: bool = False,
        robust: bool = False,
        small_study: bool = True,
    ) -> None:
        self.outcome, self.robust = outcome, robust
        self._small_study = small_study and not robust
        self.rows = rows = rows or LikelihoodRows.weighted(outcome)
        self._baseline_rows = baseline_rows or rows
        self.strata, self.stratum = Strata.learn(matrix, strata_columns, outcome.weight > 0)
        offsets = np.asarray(offset_columns, dtype=np.intp)
        self.free = free = np.delete(np.arange(len(names)), np.r_[self.strata.columns, offsets])
        self.coef, self._center = np.full(len(names), np.nan), np.zeros(len(names))
        offset = None
        if len(offsets):
            self.coef[offsets], self._center[offsets] = 1.0, matrix[:, offsets].mean(axis=0)
            offset = matrix[:, offsets].sum(axis=1) - self._center.sum()
        if len(free) < len(names):
            matrix = matrix[:, free]
        self.scaling, Z = Scaling.standardise(self._of_rows(matrix, rows))
        self._center[free], scale = self.scaling.center, self.scaling.scale
        lasso = np.zeros(len(free)) if penalty is None else penalty.lasso[free] / scale
        self._ridge = np.zeros(len(free)) if penalty is None else penalty.ridge[free] / scale**2
        self.selects = bool(lasso.any())
        self.penalised = self.selects or bool(self._ridge.any())

        likelihood, self._steps = rows.likelihood(self.stratum, efron, offset)
        self._free_names = free_names = [names[j] for j in free]
        if suits_newton(lasso, self._ridge):
            coef, self.point = maximise(partial(likelihood.at, Z), free_names, self._ridge)
        else:
            solver = ElasticNet(likelihood, Z, free_names, lasso, self._ridge)
            coef = solver.solve(start=None if start is None else start[free] * scale)
            self.point = likelihood.at(Z, coef)
        self.coef[free] = coef / scale
        self.scaled_coef = coef

        self._baseline_point = self.point
        if baseline_rows is not None:
            likelihood, self._steps = baseline_rows.likelihood(self.stratum, efron, offset)
            Z = (matrix[baseline_rows.source] - self.scaling.center) / scale
            self._baseline_point = likelihood.at(Z, coef)

    @cached_property
    def baseline(self) -> Baseline:
        point, n_strata = self._baseline_point, len(self.strata)
        span = Span.of(self.outcome, self.stratum, n_strata)
        return Baseline(self._steps, point.increments, self._center, point.shift, span)

    @property
    def exit_times(self) -> Floats:
        return self._baseline_rows.time

    @property
    def n_free(self) -> int:
        """The number of coefficients that are estimated."""
        return len(self.free)

    @cached_property
    def _scaled_contributions(self) -> Floats:
        """Contributions to the coefficients of the standardised columns."""
        bread = np.linalg.inv(self.point.information + np.diag(self._ridge))
        return self.to_training_rows(self.point.score_contributions() @ bread, self.rows)

    @cached_property
    def coef_contributions(self) -> Floats:
        """Contributions to `coef`, shape (n, n_columns); 0 where it is not estimated."""
        return self._widen(self._scaled_contributions / self.scaling.scale)

    def step_contributions(self, factors: Floats) -> Floats:
        """Contributions to ``factors.T @ baseline.increments``, for factors of shape (n_steps, m).

        The increments are those at ``baseline.center``, and the path through `coef` is included.
        """
        direct = self._baseline_point.increment_contributions(factors)
        return self.to_training_rows(direct, self._baseline_rows) + self.coef_contributions @ (
            self._increment_slopes.T @ factors
        )

    def covariance_of(self, contributions: Floats) -> Floats:
        """The robust or design covariance of any estimates, without `added_covariance`."""
        return self.outcome.covariance(contributions, robust=self.robust)

    def sandwiches(self, contributions: Floats) -> tuple[Floats, Floats, Floats]:
        """`Outcome.sandwiches`, by this fit's rule for the design covariance."""
        return self.outcome.sandwiches(contributions)

    @cached_property
    def split(self) -> CaseControlSplit:
        person, source = self.outcome.person, self.rows.source
        person = None if person is None else person[source]
        return CaseControlSplit(self.point.likelihood, person, self._cases_are_sampled)

    @property
    def allows_for_small_study(self) -> bool:
        """Whether that was asked for, and a control stands for more people than a case does."""
        return self._small_study and self.split.has_sparse_controls

    @cached_property
    def _terms(self) -> ScoreTerms | None:
        """The score by case and control; None if there is no sandwich variance to correct."""
        if self.penalised or not self.n_free or not len(self.split.inclusion):
            return None
        point = self.point
        parts = point.event_deviations, point.expected, point.compensator
        return self.split.terms(*parts, self.scaled_coef, point.information)

    def warn_if_small(self) -> Self:
        """Warn of coefficients that rest on a handful of people, or that few controls bias."""
        if self.outcome.is_replicate or self._terms is None:
            return self
        if not warn_if_few(self._terms, self.outcome, self._free_names):
            way_out = _FEWER_STRATA if len(self.strata) > 1 else _TAMER_COLUMNS
            self.warn_if_biased(np.ones(self.n_free, dtype=bool), way_out)
        return self

    def warn_if_biased(self, chosen: Bools, way_out: str) -> None:
        """Warn if `bias` is serious for any of the `chosen` among the free columns."""
        bias = self.bias[self.free]
        if len(self.strata) > 1:
            # That estimate needs several controls in a risk set, and fades where there is only one.
            rough = self.point.sampling_noise(self.inclusion) * self.coef[self.free]
            bias = np.where(np.abs(rough) > np.abs(bias), rough, bias)
        bias = bias * chosen
        # The whole cohort's standard errors are smaller than the design's, and cost nothing.
        variance = np.diag(np.linalg.inv(self.point.information)) * self.split.unit
        if (np.abs(bias) > SERIOUS_BIAS * np.sqrt(variance) / self.scaling.scale).any():
            errors = np.sqrt(np.diag(self.covariance)[self.free])
            warn_if_biased(bias, errors, self._free_names, way_out)

    @cached_property
    def inclusion(self) -> Floats:
        """Each likelihood row's chance of being sampled, relative to that of a case.

        Only controls that are sampled more thinly than the cases cause `bias`.
        """
        likelihood, weight = self.point.likelihood, self.rows.risk_weight
        if not self.split.has_sparse_controls:
            return np.ones(len(weight))
        of_case = np.average(weight[likelihood.event_row], weights=likelihood.event_weight)
        return np.divide(of_case, weight, out=np.ones(len(weight)), where=weight > of_case)

    @cached_property
    def bias(self) -> Floats:
        """The second-order bias that sampling the risk sets gives an unpenalised `coef`."""
        step = np.linalg.solve(self.point.information, self.point.score_bias(self.inclusion))
        return self._widen(step / self.scaling.scale)

    @cached_property
    def _scaled_covariances(self) -> tuple[Floats, Floats] | None:
        """The design covariance for the standardised columns, and what a small study adds."""
        if not self.allows_for_small_study or self._terms is None:
            return None
        design, robust, cohort = self.sandwiches(self._scaled_contributions)
        return design, self._terms.added_covariance(design, robust, cohort)

    @property
    def unseen(self) -> Floats | None:
        """What a small study adds to the covariance for the standardised columns, if anything."""
        return None if self._scaled_covariances is None else self._scaled_covariances[1]

    @cached_property
    def added_covariance(self) -> Floats:
        """The part of `covariance` that is the allowance for a small study."""
        unseen = self.unseen
        return self._unscaled(np.zeros((self.n_free, self.n_free)) if unseen is None else unseen)

    def added_covariance_of(self, factors: Floats, slopes: Floats) -> Floats:
        """What a small study adds to cov(``factors.T @ increments + slopes.T @ coef``)."""
        gradient = self._increment_slopes.T @ factors + slopes
        return gradient.T @ self.added_covariance @ gradient

    def move(self, step: Floats) -> None:
        """Add a step, for the standardised columns, to `coef` in place, and refit the baseline."""
        self.scaled_coef = coef = self.scaled_coef + step
        self.coef[self.free] = coef / self.scaling.scale
        point = self._baseline_point
        self._baseline_point = point.likelihood.at(point.X, coef)
        for name in ("baseline", "_increment_slopes"):
            self.__dict__.pop(name, None)

    @cached_property
    def covariance(self) -> Floats:
        if self.selects:
            return np.full((len(self.coef), len(self.coef)), np.nan)
        if self._scaled_covariances is None:
            return self.covariance_of(self.coef_contributions)
        return self._unscaled(np.add(*self._scaled_covariances))

    @property
    def windows_at_once(self) -> int:
        return windows_at_once(len(self.outcome))

    def window_covariance(self, first: Ints, stop: Ints) -> tuple[Floats, Floats]:
        step = np.arange(len(self._steps))[:, None]
        factors = ((first <= step) & (step < stop)) / self.baseline.increase(first, stop)
        joint = self.covariance_of(
            np.hstack([self.step_contributions(factors), self.coef_contributions])
        )
        slopes = factors.T @ self._increment_slopes
        added = slopes @ self.added_covariance
        variance = np.diag(joint)[: len(first)] + np.einsum("mj,mj->m", added, slopes)
        return variance, joint[: len(first), len(first) :] + added

    @cached_property
    def likelihoods(self) -> list[FittedLikelihood]:
        return [CoxLikelihood(self, self.free, np.ones(self.n_free, dtype=bool))]

    def likelihood_for(self, added: Floats) -> FittedLikelihood:
        """The likelihood by which these new columns are tested."""
        return self.likelihoods[0]

    def marker_scan(self, column: int) -> WeightedScan:
        return WeightedScan(self, column)

    def _unscaled(self, covariance: Floats) -> Floats:
        scale = self.scaling.scale
        return self._widen(self._widen(covariance / np.outer(scale, scale)).T)

    @cached_property
    def _increment_slopes(self) -> Floats:
        return self._widen(self._baseline_point.increment_slopes * self.scaling.scale)

    def _widen(self, values: Floats) -> Floats:
        """Put zeros in the places of the strata and the offsets, along the last axis."""
        if len(self.free) == len(self.coef):
            return values
        wide = np.zeros((*values.shape[:-1], len(self.coef)))
        wide[..., self.free] = values
        return wide

    def _is_every_row(self, rows: LikelihoodRows) -> bool:
        return np.array_equal(rows.source, np.arange(len(self.outcome)))

    def _of_rows(self, values: Floats, rows: LikelihoodRows) -> Floats:
        return values if self._is_every_row(rows) else values[rows.source]

    def to_training_rows(self, values: Floats, rows: LikelihoodRows) -> Floats:
        """Sum the values of a likelihood's rows for each training row."""
        if self._is_every_row(rows):
            return values
        return group_sum(rows.source, values, len(self.outcome))


class CoxLikelihood(FittedLikelihood):
    """The partial likelihood of a `CoxFit`.

    With `n_blocks` above 1, the contributions are followed by blocks of zeros, as the
    `covariance_of` of a `MatchedFit` takes them.
    """

    def __init__(self, fit: CoxFit, columns: Ints, owns: Bools, n_blocks: int = 1) -> None:
        self._fit, self._likelihood, outcome = fit, fit.point.likelihood, fit.outcome
        self._n_padding = (n_blocks - 1) * len(outcome)
        self.columns, self.owns, self.scale = columns, owns, fit.scaling.scale
        self.X, self.coef = fit.point.X, fit.scaled_coef
        self.event_row = fit.rows.source[self._likelihood.event_row]
        self.event_weight = self._likelihood.event_weight
        self.is_model_based = not (
            fit.robust
            or outcome.is_sample
            or (outcome.weight != 1).any()
            or len(outcome.units.first) > len(np.unique(outcome.subject))
        )

    def score(self, factor: Floats | None = None) -> Score:
        fit, likelihood = self._fit, self._likelihood
        if factor is not None:
            likelihood = replace(likelihood, event_weight=self.event_weight * factor)
        point = likelihood.at(self.X, self.coef)
        contributions = fit.to_training_rows(point.score_contributions(), fit.rows)
        padded = np.pad(contributions, ((0, self._n_padding), (0, 0)))
        return Score(point.score, point.information, padded)

    def covariance(self, score: Score) -> Floats:
        return self._fit.covariance_of(score.contributions[: len(self._fit.outcome)])

    def _evaluator(self, X: Floats) -> Callable[[Floats], Evaluation]:
        return partial(self._likelihood.at, X)

    def _own_rows(self, values: Floats) -> Floats:
        return values[self._fit.rows.source]

    @property
    def schoenfeld_residuals(self) -> Floats:
        return self._fit.point.event_deviations

    @cached_property
    def leverage(self) -> Floats:
        fit, point = self._fit, self._fit.point
        if not fit.allows_for_small_study:
            return super().leverage
        totals = fit.to_training_rows(np.c_[point.expected, point.compensator], fit.rows)
        if (person := fit.outcome.person) is not None:
            totals = group_sum(person, totals, person.max() + 1)[person]
        expected, compensator = np.maximum(totals[:, 0], 1e-300), totals[:, 1:]
        inverse = np.linalg.inv(point.information)
        leverage = np.einsum("ij,ij->i", compensator @ inverse, compensator) / expected
        return np.pad(leverage, (0, self._n_padding))


def windows_at_once(n_rows: int) -> int:
    """For how many windows the contributions of this many rows fit in bounded memory."""
    return int(np.clip(_CELLS_AT_ONCE // n_rows, 4, _MAX_WINDOWS_AT_ONCE))
