"""The maximum of the full likelihood: coefficients, baseline and their variances."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from sknccs._numerics.fitting.newton import Scaling, SeparationError, check_identified
from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._numerics.indexing import group_sum
from sknccs._typing import Bools, Floats, Ints
from sknccs.models._covariate_model.regression import is_clustered, stratum_indicators
from sknccs.models._cox.fit import windows_at_once
from sknccs.models._hazards.baseline import Baseline
from sknccs.models._hazards.strata import Strata
from sknccs.models._likelihood.batches import Cohort, MarkerChain
from sknccs.models._likelihood.likelihood import FullLikelihood, JointSearch, Point
from sknccs.models._likelihood.weighted import Disagreement, WeightedFit, at_least
from sknccs.models._windows import Span
from sknccs.outcome._api import Outcome

# Twice the log likelihood left to gain, which is the squared distance to the maximum in standard
# errors. One more Newton step is taken from there, and squares that distance again.
_NEAR, _WITHIN_NOISE, _CLOSE, _EXACT = 10.0, 0.05, 1e-3, 1e-12
_FAR = 4.0  # in the same unit: a step to the weighted estimate after which another is needed
_MAX_REFITS = 5
_MOST_LEVERAGE = 0.75


class Marker(NamedTuple):
    """A marker's columns in the matrix, the people who lack it, and those to whom it applies."""

    columns: Ints
    missing: Bools
    applies: Bools


class FullLikelihoodFit:
    """Maximises the full likelihood, and serves as a `HazardFit`. It keeps no person's covariates.

    Parameters
    ----------
    matrix : array of shape (n, n_columns)
        Missing values hold an arbitrary number.
    names : list of str
    outcome : Outcome
    markers : list of Marker
    proxies : array of shape (n, n_proxy_columns)
    strata_columns : array of int
    shrink : bool
        Whether to move from the maximum towards a weighted estimate, with a robust variance.
    tick : callable
        Called after each costly step, for a progress bar.

    Attributes
    ----------
    disagreement : Disagreement
        Of the maximum with a weighted estimate, for the columns of `matrix`.
    maximum : array of shape (n_columns,)
        The coefficients before any shrinkage.
    is_clustered : bool
        Whether a marker is correlated within strata that are too small for its model.
    proxy_p_value : float
        Of the test that the proxies have no effect on the hazard, given the other columns.
    """

    penalised = False

    def __init__(
        self,
        matrix: Floats,
        names: list[str],
        outcome: Outcome,
        markers: Sequence[Marker],
        proxies: Floats,
        strata_columns: Ints,
        shrink: bool,
        tick: Callable[[], object],
    ) -> None:
        rows, weight = outcome.follow_up, outcome.weight
        self.strata, stratum = Strata.learn(matrix, strata_columns)
        self.exit_times = np.unique(rows.time)
        # The last marker of the chain is summed over exactly, so it is the one missing most often.
        markers = sorted(markers, key=lambda marker: np.count_nonzero(marker.missing))
        of_markers = np.concatenate([np.empty(0, dtype=np.intp), *(m.columns for m in markers)])
        known = np.delete(np.arange(len(names)), np.r_[strata_columns, of_markers])
        self._columns = np.r_[known, of_markers]
        names = [names[j] for j in self._columns]
        scaling, cohort = _standardise(matrix, known, markers, outcome)

        cox, steps = PartialLikelihood.of_cox(
            stratum, rows.entry, rows.time, weight * rows.event, weight
        )
        null = cox.at(cohort.columns[: len(known)].T, np.zeros(len(known)))
        if len(known):
            check_identified(null.information, names[: len(known)])
        hazard = np.maximum(cox.risk_sets.accumulate(null.increments), 0)
        entry = [np.maximum(rows.entry, rows.start.min())] if outcome.has_delayed_entry else []
        strata = stratum_indicators(stratum, cohort.is_complete)
        cohort = replace(
            cohort, predictors=np.vstack([cohort.predictors, proxies.T, *entry, strata])
        )
        weighted = WeightedFit(cohort, cox, hazard, names) if markers else None
        chain, likelihood, point = _maximise(cohort, cox, weighted, names, tick)
        self._information, self._own = point.information, slice(len(chain.start), None)
        self._to_coef = self._widen(np.diag(1 / scaling.scale), matrix.shape[1])
        parameters, log_steps = point.parameters + point.step[0], point.log_steps + point.step[1]
        self.maximum = self._widen(parameters[self._own] / scaling.scale, matrix.shape[1], np.nan)

        self._covariance = covariance = self._information.covariance[self._own, self._own]
        found = Disagreement(np.zeros(len(names)), *np.zeros((2, *covariance.shape)))
        if weighted:
            found = _disagreement(weighted, chain, likelihood, point)
        if weighted and shrink:
            move, added = found.shrinkage(covariance)
            sandwich = _sandwich(likelihood, point, self._own, cox)
            self._covariance = at_least(sandwich, covariance) + added
            _, parameters, log_steps = _refit(
                likelihood, point, self._own, parameters[self._own] + move
            )
        self.coef = self._widen(parameters[self._own] / scaling.scale, matrix.shape[1], np.nan)
        self.covariance = self._to_coef.T @ self._covariance @ self._to_coef
        self.disagreement = found.transformed(self._to_coef)
        shift = np.empty(len(self.strata))
        shift[stratum] = -chain.cohort.offset
        self.baseline = Baseline(
            steps,
            np.exp(log_steps),
            self._widen(scaling.center, len(self.coef)),
            shift,
            Span.of(outcome, stratum, len(self.strata)),
        )
        self.is_clustered = any(
            is_clustered(
                cohort.columns[own][:, has],
                np.vstack([cohort.predictors[:, has], cohort.event[has]]),
                stratum[has],
            )
            for own, has in zip(
                cohort.marker_columns, ~cohort.missing & cohort.applies, strict=True
            )
        )
        self.proxy_p_value = 1.0
        if markers and proxies.size:
            self.proxy_p_value = _proxy_p_value(likelihood, point, proxies, cohort.event)

    @property
    def windows_at_once(self) -> int:
        return windows_at_once(8 * len(self.baseline.increments))

    def window_covariance(self, first: Ints, stop: Ints) -> tuple[Floats, Floats]:
        baseline, information = self.baseline, self._information
        step = np.arange(len(baseline.increments))[:, None]
        slopes = ((first <= step) & (step < stop)) * baseline.increments[:, None]
        slopes /= baseline.increase(first, stop)
        with_parameters, with_steps = information.solve(
            np.zeros((len(information.covariance), len(first))), slopes
        )
        # The coefficients' covariance, if it is not the information's, acts through the regression
        # of the baseline on them.
        with_coef = with_parameters[self._own]
        on_coef = np.linalg.solve(information.covariance[self._own, self._own], with_coef)
        cross = self._covariance @ on_coef
        variance = (slopes * with_steps).sum(axis=0) + (on_coef * (cross - with_coef)).sum(axis=0)
        return variance, cross.T @ self._to_coef

    def _widen(self, values: Floats, n_columns: int, fill: float = 0.0) -> Floats:
        """Put the solver's columns in the order of the matrix, along the last axis."""
        wide = np.full((*values.shape[:-1], n_columns), fill)
        wide[..., self._columns] = values
        return wide


def _standardise(
    matrix: Floats, known: Ints, markers: Sequence[Marker], outcome: Outcome
) -> tuple[Scaling, Cohort]:
    """The cohort with its columns scaled by their observed values, and no other predictors."""
    everyone = np.ones(len(matrix), dtype=bool)
    parts = [Marker(known, ~everyone, everyone), *markers]
    ends = np.cumsum([len(part.columns) for part in parts]).tolist()
    columns, scalings = np.zeros((ends[-1], len(matrix))), []
    for (own, missing, _), stop in zip(parts, ends, strict=True):
        scaling, Z = Scaling.standardise(matrix[:, own][~missing])
        columns[stop - len(own) : stop, ~missing] = Z.T
        scalings.append((scaling.center, scaling.scale))
    cohort = Cohort(
        columns,
        list(map(slice, ends, ends[1:])),
        np.array([part.missing for part in parts])[1:],
        np.array([part.applies for part in parts])[1:],
        columns[: len(known)],
        outcome.follow_up.event.astype(float),
        outcome.weight,
        np.zeros(len(matrix)),
    )
    return Scaling(*np.hstack(scalings)), cohort


def _maximise(
    cohort: Cohort,
    cox: PartialLikelihood,
    weighted: WeightedFit | None,
    names: list[str],
    tick: Callable[[], object],
) -> tuple[MarkerChain, FullLikelihood, Point]:
    sets = cox.risk_sets
    n_events = group_sum(cox.event_set, cox.event_weight, sets.n_sets)
    coef, predictor = np.zeros(len(names)), np.zeros(len(cohort.weight))
    if weighted:
        coef, predictor = weighted.coef, weighted.rough_predictors()
    offset = -(np.bincount(cox.group, predictor) / np.bincount(cox.group))[cox.group]
    cohort, risk = replace(cohort, offset=offset), np.exp((predictor + offset).clip(-30, 30))
    log_steps = np.log(n_events / sets.sum(cohort.weight * risk))
    chain = MarkerChain(cohort, coef, np.maximum(sets.accumulate(np.exp(log_steps)), 0), tick)
    cohort, parameters = chain.cohort, np.r_[chain.start, coef]
    people, tolerance = np.arange(len(cohort.weight)), _CLOSE if weighted else _EXACT
    if is_random := cohort.missing[:-1].any():
        # Random rows must not depend on the table's order.
        people = np.lexsort([*cohort.columns, *cohort.predictors, sets.first, sets.stop])
        tolerance = _WITHIN_NOISE

    def draw_at(parameters: Floats, log_steps: Floats) -> JointSearch:
        hazard = np.maximum(sets.accumulate(np.exp(log_steps)), 0)
        batches = chain.batches(people, cohort.missing[:, people], parameters, hazard)
        likelihood = FullLikelihood(batches, sets, cohort.weight, n_events, chain.penalty, tick)
        if (point := likelihood.at(parameters, log_steps)) is None:
            raise _no_maximum()
        return JointSearch(likelihood, point)

    def still_moving(point: Point) -> Bools:
        return np.abs(point.step[0][len(chain.start) :]) * np.ptp(cohort.columns, axis=1) > 0.5

    search = draw_at(parameters, log_steps)
    if is_random and search.point.gain > _NEAR:
        # Random rows are accurate only near where they were drawn.
        point = search.converge(tolerance=_NEAR).point
        search = draw_at(point.parameters, point.log_steps)
    point = search.converge(tolerance=tolerance).point
    if still_moving(point).any():
        point = search.converge(tolerance=_CLOSE**2).point
    if (runaway := still_moving(point)).any():
        error = SeparationError([names[j] for j in np.flatnonzero(runaway)])
        raise ValueError(f"{error.problem} Merge or drop that column.")
    if point.gain > max(tolerance, _CLOSE) or not point.information.is_positive:
        raise _no_maximum()
    return chain, search.likelihood, point


def _sandwich(
    likelihood: FullLikelihood, point: Point, coef: slice, cox: PartialLikelihood
) -> Floats:
    """The robust covariance of the coefficients at the maximum: the sum of squared influences.

    The fit is drawn towards a person with an extreme covariate, which hides their residual. So each
    influence is divided by 1 less the person's leverage, as in the jackknife (HC3).
    """
    information, sets, steps = (
        point.information,
        likelihood.risk_sets,
        np.exp(point.log_steps)[:, None],
    )
    of_parameters = information.covariance[:, coef]
    of_steps = information.step_slopes @ of_parameters
    influence = np.zeros((len(likelihood.people), of_steps.shape[1]))
    influence[cox.event_row] = of_steps[cox.event_set]
    influence, at_risk = influence[likelihood.people], sets.accumulate(steps * of_steps)
    means = sets.accumulate(steps * information.cross[:, coef] / information.expected)
    for own, hazard, part in likelihood.by_batch(point):
        influence[own] += part.score.T @ of_parameters - part.risk[:, None] * at_risk[own]
        deviation = hazard * part.risk_slopes[coef] - part.risk * means[own].T
        leverage = np.einsum("ji,ji->i", of_parameters[coef] @ deviation, deviation)
        leverage /= np.maximum(hazard * part.risk, 1e-300)
        influence[own] /= 1 - np.minimum(leverage, _MOST_LEVERAGE)[:, None]
    return influence.T @ (likelihood.weight[:, None] * influence)


def _disagreement(
    weighted: WeightedFit, chain: MarkerChain, likelihood: FullLikelihood, point: Point
) -> Disagreement:
    """Compare the maximum with the weighted estimate, in further steps while that is far away."""
    coef = slice(len(chain.start), None)
    maximum, covariance = (
        point.parameters[coef] + point.step[0][coef],
        point.information.covariance[coef, coef],
    )
    for _ in range(_MAX_REFITS):
        found = weighted.disagreement(chain, point)
        step = point.step[0][coef] + found.difference
        target = point.parameters[coef] + step
        if step @ np.linalg.solve(covariance, step) < _FAR:
            break
        point = _refit(likelihood, point, coef, target)[0]
    return found._replace(difference=target - maximum)


def _refit(
    likelihood: FullLikelihood, point: Point, coef: slice, target: Floats
) -> tuple[Point, Floats, Floats]:
    """The last point evaluated, and the best parameters and log steps with these coefficients."""
    for _ in range(_MAX_REFITS):
        information, (step, of_steps) = point.information, point.step
        gap = target - point.parameters[coef] - step[coef]
        along = information.covariance[:, coef] @ np.linalg.solve(
            information.covariance[coef, coef], gap
        )
        step, of_steps = step + along, of_steps + information.step_slopes @ along
        found = point.parameters + step, point.log_steps + of_steps
        # Within a standard error or so, the likelihood is quadratic and this step is the last.
        if step @ information.profile @ step < 1:
            break
        trial = likelihood.at(*found)
        if trial is None or not trial.information.is_positive:
            break
        point = trial
    return point, *found


def _no_maximum() -> ValueError:
    return ValueError(
        "The full likelihood did not converge. Too few people may be measured for this many "
        "columns, or a marker may have extreme values: use fewer columns, or take its logarithm."
    )


def _proxy_p_value(
    likelihood: FullLikelihood, point: Point, proxies: Floats, event: Floats
) -> float:
    """Test adding the columns `proxies`, of shape (n, k), to the hazard at the maximum `point`.

    A column that everyone has multiplies a person's cumulative hazard, so its score and
    information follow from the batches' derivatives in that hazard. Weights are taken to be 1.
    """
    order = likelihood.people
    V, steps = Scaling.standardise(proxies[order])[1], np.exp(point.log_steps)
    hazard, risk, variance = np.empty((3, len(order)))
    with_parameters = np.zeros((len(point.parameters), V.shape[1]))
    for own, cumulative, part in likelihood.by_batch(point):
        hazard[own], risk[own], variance[own] = cumulative, part.risk, part.risk_variance
        with_parameters += (part.risk_slopes * hazard[own]) @ V[own]
    slopes = (risk - hazard * variance)[:, None] * V
    with_steps = steps[:, None] * likelihood.risk_sets.sum(slopes)
    by_parameters, by_steps = point.information.solve(with_parameters, with_steps)
    information = (V.T * hazard) @ slopes
    information -= with_parameters.T @ by_parameters + with_steps.T @ by_steps
    score = (event[order] - hazard * risk) @ V
    score -= point.step[0] @ with_parameters + point.step[1] @ with_steps
    # A proxy that the covariates determine has no information, and is not tested.
    values, vectors = np.linalg.eigh(information)
    tested = values > 1e-6 * event.sum()
    statistic = (score @ vectors[:, tested]) ** 2 @ (1 / values[tested])
    return float(chdtrc(np.count_nonzero(tested), statistic)) if tested.any() else 1.0
