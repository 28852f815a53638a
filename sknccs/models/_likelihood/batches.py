"""The log likelihood of a batch of people who lack the same markers, with its derivatives.

The markers' joint distribution is a chain: each given the predictors and the markers before it.
The last marker, if missing, is summed over its nodes. Any other missing marker gives the person
several *rows*, each with values filled in, and the person's likelihood is a sum over those rows.

The parameters are those of each marker's model in turn, and then the hazard's coefficients, with
the last marker's at the end. The baseline enters through each person's cumulative hazard alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from scipy.linalg import block_diag

from sknccs._numerics.indexing import order_by, run_starts
from sknccs._typing import Bools, Floats, Ints
from sknccs.models._covariate_model.distribution import (
    Location,
    LogitTerms,
    Moments,
    Support,
    draw_nodes,
    normalise,
)
from sknccs.models._covariate_model.regression import CovariateModel, Trend, choose_model

_MAX_PREDICTOR = 60.0
_BATCH_ROWS = 1024  # few enough to stay in the processor's cache
# The error in a person's log likelihood grows with their expected number of events. It is largest
# for cases, and when a measured marker says much about an earlier one that is missing.
_EXPECTED_EVENTS = np.array([0.06, 0.3])
_N_ROWS = np.array([4, 16, 48, 128])
_RISKY_SHARE = 0.3  # of the random rows lean to high hazards, whose few nodes matter most


def bounded_exp(predictor: Floats) -> Floats:
    """``exp``, capped so that a wild trial step gives a poor likelihood and no overflow."""
    return np.exp(np.minimum(predictor, _MAX_PREDICTOR))


@dataclass(frozen=True, eq=False)
class MarkerRows:
    """One marker in the rows of a batch.

    Attributes
    ----------
    parameters : slice
    terms : LogitTerms
    nodes : array of shape (n_columns, n_nodes)
    location : Location or None
        The value in each row; None if the marker is summed over its nodes.
    is_filled : bool
        Whether those values were filled in, and not measured.
    applies : bool
        If not, the marker has a fixed value for these people, and its model is not theirs.
    """

    parameters: slice
    terms: LogitTerms
    nodes: Floats
    location: Location | None
    is_filled: bool
    applies: bool


@dataclass(eq=False)
class Derivatives:
    """Derivatives of each person's log likelihood in the parameters and the cumulative hazard H.

    Attributes
    ----------
    value : array of shape (n,)
    score : array of shape (n_parameters, n)
    information : array of shape (n_parameters, n_parameters)
        Minus the second derivatives, summed with the people's weights.
    risk : array of shape (n,)
        Minus the derivative in H: the posterior mean of the relative hazard.
    risk_variance : array of shape (n,)
        The second derivative in H: its posterior variance.
    risk_slopes : array of shape (n_parameters, n)
        The derivatives of `risk` in the parameters.
    """

    value: Floats
    score: Floats
    information: Floats
    risk: Floats
    risk_variance: Floats
    risk_slopes: Floats


@dataclass(frozen=True, eq=False)
class PatternBatch:
    """People with the same markers missing, and the same number of consecutive rows each.

    With several rows, a person's likelihood is ``anchor + sum over rows of w (L - anchor)``. L is
    the likelihood of what was observed, and w the probability of the filled values over `proposal`.
    The w add up to 1 in expectation, so `anchor`, a guess at the result, removes most of the noise
    of random rows and adds no bias: it is a control variate.

    Attributes
    ----------
    people : array of int, shape (n,)
    event, offset : arrays of shape (n_rows,)
    known : array of shape (n_known, n_rows)
        The hazard's columns, but for those of a marker that is summed over.
    markers : list of MarkerRows
    log_proposal : array of shape (n_rows,)
        The log of how many times the row is expected among its person's.
    log_anchor : array of shape (n,)
    has_trend : bool
        Whether the marker that is summed over has a `Trend`. Its nodes are then residuals, and the
        last row of `known` is its prediction, which shares its coefficient.
    """

    people: Ints
    event: Floats
    offset: Floats
    known: Floats
    markers: list[MarkerRows]
    log_proposal: Floats
    log_anchor: Floats
    has_trend: bool

    def log_likelihood(self, parameters: Floats, hazard: Floats) -> Floats:
        """Each person's log likelihood, less the log of the baseline's step at their event."""
        return _Rows(self, parameters, hazard).person_value

    def derivatives(self, parameters: Floats, hazard: Floats, weight: Floats) -> Derivatives | None:
        """None if the likelihood is not positive, as can happen far from where rows were drawn."""
        rows = _Rows(self, parameters, hazard)
        if not np.isfinite(rows.person_value).all():
            return None
        found = rows.derivatives(weight)
        if self.has_trend:
            found.score, found.risk_slopes = _fold(found.score, 1), _fold(found.risk_slopes, 1)
            found.information = _fold(_fold(found.information, 1).T, 1)
        return found

    def score_covariance(
        self, parameters: Floats, hazard: Floats, center: Floats, weight: Floats
    ) -> Floats:
        """The posterior covariance of the Cox score that measuring a person would give, summed.

        That score is ``columns - center`` times observed less expected events, with a column of
        `center` for each person. It is 0 unless the batch lacks the last marker.
        """
        if self.markers[-1].location is not None:
            return np.zeros((len(center), len(center)))
        return _Rows(self, parameters, hazard).score_covariance(center, weight)


def _fold(values: Floats, n: int) -> Floats:
    """Add the last n rows to the n before them, and drop them."""
    values[-2 * n : -n] += values[-n:]
    return values[:-n]


class _Rows:
    """The log likelihood of a batch's rows, and its derivatives, at given parameters."""

    def __init__(self, batch: PatternBatch, parameters: Floats, hazard: Floats) -> None:
        if batch.has_trend:
            parameters = np.r_[parameters, parameters[-1]]
        self._batch, self._n_parameters = batch, len(parameters)
        self._repeats = len(batch.event) // len(batch.people)
        self._hazard = np.repeat(hazard, self._repeats)
        self._first = first = batch.markers[-1].parameters.stop if batch.markers else 0
        coef = parameters[first:]
        predictor = coef[: len(batch.known)] @ batch.known + batch.offset
        self._relative = bounded_exp(predictor)
        self._expected = self._hazard * self._relative
        value, log_filled = batch.event * predictor, -batch.log_proposal
        self._priors: list[Moments] = []
        self._observed: list[Floats] = []
        self._posterior = None
        for marker in batch.markers:
            logits = marker.terms.logits(parameters[marker.parameters])
            if marker.location is None:
                effect = coef[len(batch.known) :] @ marker.nodes
                self._ratio = bounded_exp(effect)
                joint = np.multiply.outer(-self._ratio, self._expected)
                joint += logits
                if batch.event.any():
                    joint += np.multiply.outer(effect, batch.event)
                self._posterior, own = normalise(joint)
            else:
                mass = marker.location.spread(len(logits))
                own = np.einsum("ij,ij->j", mass, logits)
                self._observed.append(marker.terms.totals(mass))
            probability, log_total = normalise(logits)
            self._priors.append(Moments(marker.terms, probability))
            if marker.is_filled:
                log_filled = log_filled + own - log_total
            elif marker.applies:
                value += own - log_total
        if self._posterior is None:
            value -= self._expected
        self.person_value = value if self._repeats == 1 else self._sum_rows(value, log_filled)

    def _sum_rows(self, value: Floats, log_filled: Floats) -> Floats:
        """Each person's log likelihood. Also keeps each row's two shares of that likelihood."""
        anchor, shape = self._batch.log_anchor, (-1, self._repeats)
        full = (value + log_filled).reshape(shape)
        top = np.maximum(full.max(axis=1), anchor)
        full = np.exp(full - top[:, None])
        anchored = -np.exp(log_filled.reshape(shape) + (anchor - top)[:, None])
        total = np.exp(anchor - top) + anchored.sum(axis=1) + full.sum(axis=1)
        if not (total > 0).all():
            return np.full(len(total), -np.inf)
        self._share = (full / total[:, None]).ravel()
        self._anchor_share = (anchored / total[:, None]).ravel()
        return top + np.log(total)

    def score_covariance(self, center: Floats, weight: Floats) -> Floats:
        batch, repeats, n_columns = self._batch, self._repeats, len(center)
        assert self._posterior is not None
        mass = self._posterior * (self._share if repeats > 1 else 1.0)
        residual = batch.event - np.multiply.outer(self._ratio, self._expected)
        # The deviation from the center is a part for the row plus a part for the node.
        of_rows, nodes = -np.repeat(center, repeats, axis=1), batch.markers[-1].nodes
        of_rows[: len(batch.known)] += batch.known
        of_nodes = np.pad(nodes, ((n_columns - len(nodes), 0), (0, 0)))
        first, second = mass * residual, mass * residual**2 * np.repeat(weight, repeats)
        mean = of_rows * first.sum(axis=0) + of_nodes @ first
        mean = mean.reshape(n_columns, -1, repeats).sum(axis=2)
        cross = of_nodes @ second @ of_rows.T
        square = (of_rows * second.sum(axis=0)) @ of_rows.T + cross + cross.T
        return square + (of_nodes * second.sum(axis=1)) @ of_nodes.T - (mean * weight) @ mean.T

    def derivatives(self, weight: Floats) -> Derivatives:
        if self._repeats == 1:
            return self._of_rows(weight, weight)
        # Louis's formula: the rows' mean information, less the variance of their scores.
        share, anchor_share, repeats = self._share, self._anchor_share, self._repeats
        of_rows = np.repeat(weight, repeats)
        rows = self._of_rows(of_rows * share, of_rows * (share + anchor_share))

        def total(values: Floats) -> Floats:
            return (values.reshape(-1, repeats) @ np.ones(repeats)).reshape(*values.shape[:-1], -1)

        filled = np.r_[*(marker.parameters for marker in self._batch.markers if marker.is_filled)]
        shared, anchored = rows.score * share, rows.score[filled] * anchor_share
        score, risk = total(shared), total(share * rows.risk)
        score[filled] += total(anchored)
        information = rows.information - (shared * of_rows) @ rows.score.T
        information[np.ix_(filled, filled)] -= (anchored * of_rows) @ rows.score[filled].T
        return Derivatives(
            self.person_value,
            score,
            information + (score * weight) @ score.T,
            risk,
            total(share * (rows.risk_variance + rows.risk**2)) - risk**2,
            total(share * rows.risk_slopes + shared * rows.risk) - score * risk,
        )

    def _of_rows(self, weight: Floats, filled_weight: Floats) -> Derivatives:
        """The derivatives of each row; the models of filled markers get `filled_weight`."""
        batch, size, n = self._batch, self._n_parameters, len(weight)
        result = Derivatives(
            self.person_value,
            np.zeros((size, n)),
            np.zeros((size, size)),
            self._relative,
            np.zeros(n),
            np.zeros((size, n)),
        )
        if self._posterior is not None:
            self._add_summed_marker(result, self._posterior, weight)
        for j, (marker, prior) in enumerate(zip(batch.markers, self._priors, strict=True)):
            if not marker.applies:
                continue
            own = marker.parameters
            result.score[own] -= prior.mean
            if marker.location is not None:
                result.score[own] += self._observed[j]
            result.information[own, own] += prior.covariance(
                filled_weight if marker.is_filled else weight
            )
        known = slice(self._first, self._first + len(batch.known))
        slopes = batch.known * result.risk
        result.score[known] = batch.known * batch.event - slopes * self._hazard
        result.risk_slopes[known] += slopes
        result.information[known, known] += (slopes * (weight * self._hazard)) @ batch.known.T
        return result

    def _add_summed_marker(self, result: Derivatives, posterior: Floats, weight: Floats) -> None:
        """Add the posterior moments of the scores, over the nodes of the last marker."""
        batch, ratio, expected = self._batch, self._ratio, self._expected
        marker, n_known = batch.markers[-1], len(batch.known)
        nodes, n_own = marker.nodes, len(marker.nodes)
        terms = marker.terms.extended(
            np.vstack([ratio, ratio * nodes]),
            np.r_[np.zeros(n_known, dtype=np.intp), 1 : 1 + n_own],
            np.vstack([-expected * batch.known, np.tile(-expected, (n_own, 1))]),
        )
        has_events = batch.event.any()
        if has_events:
            terms = terms.extended(nodes, np.arange(n_own), np.tile(batch.event, (n_own, 1)))

        def fold(values: Floats) -> Floats:
            """Add together the observed and the expected part of the marker's own score."""
            return _fold(values, n_own) if has_events else values

        moments, tail = Moments(terms, posterior), slice(marker.parameters.start, None)
        result.information[tail, tail] -= fold(fold(moments.covariance(weight)).T)
        result.score[tail] = fold(moments.mean)
        np.multiply(
            fold(moments.covariance_with(ratio)), self._relative, out=result.risk_slopes[tail]
        )
        mean = ratio @ posterior
        result.risk = self._relative * mean
        result.risk_variance = self._relative**2 * (ratio**2 @ posterior - mean**2)

        own, known = slice(-n_own, None), slice(self._first, -n_own)
        slopes = ((ratio * nodes) @ posterior) * self._relative
        result.risk_slopes[own] += slopes
        cross = (slopes * (weight * self._hazard)) @ batch.known.T
        result.information[own, known] += cross
        result.information[known, own] += cross.T
        at_nodes = ratio * (posterior @ (weight * expected))
        result.information[own, own] += (nodes * at_nodes) @ nodes.T


@dataclass(frozen=True, eq=False)
class Cohort:
    """Everyone's columns, with people on the last axis.

    Attributes
    ----------
    columns : array of shape (n_columns, n)
        The hazard's columns, standardised: those known for everyone, then each marker's in turn.
        Missing values hold an arbitrary number.
    marker_columns : list of slice
    missing, applies : arrays of bool, shape (n_markers, n)
        A marker that does not apply to someone has a fixed value, and is not missing.
    predictors : array of shape (n_predictors, n)
        All that is known for everyone, and may predict the markers.
    event, weight : arrays of shape (n,)
    offset : array of shape (n,)
        A constant for each stratum, added to the linear predictor. It keeps the strata's baselines
        of one size, so that running sums over all of them lose no digits.
    """

    columns: Floats
    marker_columns: list[slice]
    missing: Bools
    applies: Bools
    predictors: Floats
    event: Floats
    weight: Floats
    offset: Floats

    @property
    def is_complete(self) -> Bools:
        """Whether each person has every marker."""
        return self.missing.sum(axis=0) == 0

    def predictors_of(self, marker: int, people: Ints, columns: Floats) -> Floats:
        """The predictors and the earlier markers, for rows with these hazard's columns."""
        earlier = slice(self.marker_columns[0].start, self.marker_columns[marker].start)
        return np.vstack([self.predictors[:, people], columns[earlier]])


class MarkerChain:
    """A model of each marker, given the predictors and the markers before it.

    Attributes
    ----------
    cohort : Cohort
        As given, but that a marker with a trend in earlier markers counts as missing where they do.
    models : list of CovariateModel
    start : array
        Rough values of their parameters.
    """

    def __init__(
        self, cohort: Cohort, coef: Floats, hazard: Floats, tick: Callable[[], object]
    ) -> None:
        """`coef` and each person's cumulative baseline `hazard` are from a rough fit."""
        self.cohort = cohort = replace(cohort, missing=cohort.missing.copy())
        self.models: list[CovariateModel] = []
        self._trends: list[Callable[[Floats], Floats] | None] = []
        self._place = np.empty(cohort.missing.shape, dtype=np.intp)  # among those with the marker
        starts = [np.empty(0)]
        for j, own in enumerate(cohort.marker_columns):
            people = np.flatnonzero(~cohort.missing[: j + 1].any(axis=0) & cohort.applies[j])
            columns, event = cohort.columns[:, people], cohort.event[people]
            predictors = cohort.predictors_of(j, people, columns)
            trend, needed = _marker_trend(cohort, j, columns[own], predictors)
            cohort.missing[j] |= cohort.missing[needed].any(axis=0) & cohort.applies[j]
            has = ~cohort.missing[j] & cohort.applies[j]
            self._place[j], values = np.cumsum(has) - 1, cohort.columns[own][:, has]
            slope, predictor = _marker_effect(cohort, j, people, coef)
            if trend is not None:
                rows = np.flatnonzero(has)
                values = values - trend(cohort.predictors_of(j, rows, cohort.columns[:, rows]))
                predictor += slope * trend(predictors)
            support = Support.of_quadrature(values, cohort.weight[has])
            effect = slope @ support.nodes
            expected = np.outer(bounded_exp(effect), hazard[people] * bounded_exp(predictor))
            offset = np.outer(effect, event) - expected
            model, start = choose_model(support, predictors, event, offset, self._place[j, people])
            self.models.append(model)
            self._trends.append(trend)
            starts.append(start)
            tick()
        self.start = np.concatenate(starts)
        ends = np.cumsum([len(start) for start in starts]).tolist()
        self._parameters = list(map(slice, ends, ends[1:]))

    @property
    def penalty(self) -> Floats:
        """The penalty matrix of all parameters, the hazard's coefficients included."""
        unpenalised = np.zeros((len(self.cohort.columns),) * 2)
        return block_diag(*(model.penalty() for model in self.models), unpenalised)

    def batches(
        self, people: Ints, missing: Bools, parameters: Floats, hazard: Floats, rough: bool = False
    ) -> Iterator[PatternBatch]:
        """Batches of these people, as if `missing`, of shape (n_markers, len(people)), were so.

        Random rows are drawn from the model at `parameters`, with each cohort member's cumulative
        baseline `hazard`. The seed is fixed, so a fit can be repeated exactly. With `rough`, there
        are few of them for everyone.
        """
        cohort, rng = self.cohort, np.random.default_rng(0)
        level = np.zeros(len(people), dtype=np.intp)
        if missing[:-1].any():
            coef = parameters[len(self.start) :]
            known = slice(cohort.marker_columns[0].start)
            predictor = coef[known] @ cohort.columns[known, people] + cohort.offset[people]
            expected = hazard[people] * bounded_exp(predictor)
            expected *= cohort.event.mean() / max(expected.mean(), 1e-300)
            level = np.searchsorted(_EXPECTED_EVENTS, expected)
            level[(cohort.event[people] > 0) | (missing[:-1] & ~missing[1:]).any(axis=0)] = 3
            level = np.minimum(level, 1 if rough else 3) * missing[:-1].any(axis=0)
        state = missing + 2 * ~cohort.applies[:, people]
        key = (3 ** np.arange(len(missing)) @ state) * len(_N_ROWS) + level
        order = order_by(key, len(_N_ROWS) * 3 ** len(missing))
        for group in np.split(order, run_starts(key[order])[1:]):
            pattern = missing[:, group[0]]
            sizes = [len(self.models[j].support) for j in np.flatnonzero(pattern[:-1])]
            n_rows = min(prod(sizes), _N_ROWS[level[group[0]]])
            for part in np.array_split(people[group], -(-len(group) * n_rows // _BATCH_ROWS)):
                if n_rows == prod(sizes):
                    yield self._batch(part, pattern, n_rows, parameters, None)
                else:
                    # An anchor from the batch's own rows would bias the scores by 1 / n_rows.
                    other = self._batch(part, pattern, n_rows, parameters, rng)
                    anchor = _log_mean_likelihood(other, parameters, hazard[part])
                    batch = self._batch(part, pattern, n_rows, parameters, rng)
                    yield replace(batch, log_anchor=anchor)

    def _batch(
        self,
        people: Ints,
        pattern: Bools,
        n_rows: int,
        parameters: Floats,
        rng: np.random.Generator | None,
    ) -> PatternBatch:
        """With `rng` the rows are a Latin hypercube; without, every combination of nodes."""
        cohort, rows = self.cohort, np.repeat(people, n_rows)
        columns, markers, has_trend = cohort.columns[:, rows], [], False
        log_proposal = np.full(len(rows), 0.0 if rng is None else np.log(n_rows))
        combination = np.tile(np.arange(n_rows), len(people))
        for j, (model, own) in enumerate(zip(self.models, cohort.marker_columns, strict=True)):
            predictors, trend = cohort.predictors_of(j, rows, columns), self._trends[j]
            terms, nodes = model.terms(predictors), model.support.nodes
            is_filled, location = bool(pattern[j]) and j < len(pattern) - 1, None
            if is_filled:
                if rng is None:
                    combination, node = np.divmod(combination, nodes.shape[1])
                else:
                    logits = terms.logits(parameters[self._parameters[j]])
                    effect = parameters[len(self.start) :][own] @ nodes
                    proposal = _RISKY_SHARE * normalise(logits + effect[:, None])[0]
                    proposal += (1 - _RISKY_SHARE) * normalise(logits)[0]
                    slot = rng.permuted(combination.reshape(-1, n_rows), axis=1).ravel()
                    node = draw_nodes(proposal, (slot + rng.random(len(rows))) / n_rows)
                    log_proposal += np.log(proposal[node, np.arange(len(rows))])
                columns[own], location = nodes[:, node], Location.at(node)
                if trend is not None:
                    columns[own] += trend(predictors)
            elif pattern[j]:
                columns, has_trend = columns[: own.start], trend is not None
                if trend is not None:
                    columns = np.vstack([columns, trend(predictors)])
            else:
                location = model.support.observed.take(self._place[j, rows])
            applies = bool(cohort.applies[j, people[0]])
            markers.append(
                MarkerRows(self._parameters[j], terms, nodes, location, is_filled, applies)
            )
        no_anchor = np.full(len(people), -np.inf)
        columns = np.ascontiguousarray(columns)
        return PatternBatch(
            people,
            cohort.event[rows],
            cohort.offset[rows],
            columns,
            markers,
            log_proposal,
            no_anchor,
            has_trend,
        )


def _marker_effect(
    cohort: Cohort, marker: int, people: Ints, coef: Floats
) -> tuple[Floats, Floats]:
    """A marker's rough coefficients, and the rest of these people's linear predictors.

    Later markers that closely follow this one cannot be held fixed, so their effect is predicted.
    """
    own, first = cohort.marker_columns[marker], cohort.marker_columns[0].start
    columns, slope = cohort.columns[:, people], coef[own]
    later, whole = coef[own.stop :] @ columns[own.stop :], cohort.is_complete[people]
    known = np.vstack([cohort.predictors[:, people], columns[first : own.stop]])
    if trend := Trend.learn(later[None, whole], known[:, whole]):
        through = trend.coef[1 : 1 + len(known)][-len(slope) :]
        slope, later = slope + through, trend.at(known) - through @ columns[own]
    return slope, coef[: own.start] @ columns[: own.start] + later + cohort.offset[people]


def _marker_trend(
    cohort: Cohort, marker: int, values: Floats, predictors: Floats
) -> tuple[Callable[[Floats], Floats] | None, Ints]:
    """The marker's `Trend` as a function of its predictors, if any, and the earlier markers in it.

    A residual is known only where those markers are. So one that is missing where this marker is
    not is left out, unless the prediction is close only with it.
    """
    earlier, sizes = np.arange(marker), [own.stop - own.start for own in cohort.marker_columns]
    is_nested = ~(cohort.missing[:marker] & ~cohort.missing[marker] & cohort.applies[marker]).any(
        axis=1
    )
    used = np.r_[np.ones(len(cohort.predictors), dtype=bool), np.repeat(is_nested, sizes[:marker])]
    trend = Trend.learn(values, predictors[used])
    if not is_nested.all():
        left = values if trend is None else trend.residuals(values, predictors[used])
        if Trend.learn(left, predictors) and (whole := Trend.learn(values, predictors)):
            return whole.at, earlier
    if trend is None:
        return None, earlier[:0]
    return lambda predictors: trend.at(predictors[used]), earlier[is_nested]


def _log_mean_likelihood(batch: PatternBatch, parameters: Floats, hazard: Floats) -> Floats:
    """The log of each person's weighted mean of the rows' likelihoods."""
    filled = [marker for marker in batch.markers if marker.is_filled]
    no_outcome = replace(batch, event=np.zeros(len(batch.event)), markers=filled, has_trend=False)
    return batch.log_likelihood(parameters, hazard) - no_outcome.log_likelihood(
        parameters, np.zeros(len(hazard))
    )
