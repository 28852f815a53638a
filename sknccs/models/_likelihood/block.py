"""The log likelihood of a block of people who lack the same markers, with its derivatives.

The markers' joint distribution is a chain: each given the predictors and the markers before it.
The last marker, if missing, is summed over its nodes. Any other missing marker gives the person
several *rows*, each with values filled in, and the person's likelihood is a sum over those rows.

The parameters are those of each marker's model in turn, and then the hazard's coefficients, with
the last marker's at the end. The baseline enters through each person's cumulative hazard alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sknccs._typing import Floats, Ints
from sknccs.models._covariate_model.distribution import Moments, Terms, normalise
from sknccs.models._covariate_model.support import Location

_MAX_PREDICTOR = 60.0


def bounded_exp(predictor: Floats) -> Floats:
    """``exp``, capped so that a wild trial step gives a poor likelihood and no overflow."""
    return np.exp(np.minimum(predictor, _MAX_PREDICTOR))


@dataclass(frozen=True, eq=False)
class MarkerRows:
    """One marker in the rows of a block.

    Attributes
    ----------
    parameters : slice
    terms : Terms
    nodes : array of shape (n_columns, n_nodes)
    location : Location or None
        The value in each row; None if the marker is summed over its nodes.
    is_filled : bool
        Whether those values were filled in, and not measured.
    """

    parameters: slice
    terms: Terms
    nodes: Floats
    location: Location | None
    is_filled: bool


@dataclass(eq=False)
class Derivatives:
    """Of each person's log likelihood, in the parameters and in their cumulative hazard H.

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
class Block:
    """People with the same markers missing, and the same number of consecutive rows each.

    With several rows, a person's likelihood is ``anchor + sum over rows of w (L - anchor)``. L is
    the likelihood of what was observed, and w the probability of the filled values over `proposal`.
    The w add up to 1 in expectation, so `anchor`, a guess at the result, removes most of the noise
    of random rows and adds no bias.

    Attributes
    ----------
    people : array of int, shape (n,)
    event : array of shape (n_rows,)
    known : array of shape (n_known, n_rows)
        The hazard's columns, but for those of a marker that is summed over.
    markers : list of MarkerRows
    log_proposal : array of shape (n_rows,)
        The log of how many times the row is expected among its person's.
    log_anchor : array of shape (n,)
    """

    people: Ints
    event: Floats
    known: Floats
    markers: list[MarkerRows]
    log_proposal: Floats
    log_anchor: Floats

    def log_likelihood(self, parameters: Floats, hazard: Floats) -> Floats:
        """Each person's log likelihood, less the log of the baseline's step at their event."""
        return _Rows(self, parameters, hazard).person_value

    def derivatives(self, parameters: Floats, hazard: Floats, weight: Floats) -> Derivatives | None:
        """None if the likelihood is not positive, as can happen far from where rows were drawn."""
        rows = _Rows(self, parameters, hazard)
        return rows.derivatives(weight) if np.isfinite(rows.person_value).all() else None

    def score_variance(
        self, parameters: Floats, hazard: Floats, center: Floats, projection: Floats
    ) -> Floats:
        """Each person's posterior variance of the Cox score that measuring them would give.

        That score is ``projection @ (columns - center)`` times observed less expected events, with
        a column of `center` for each person. The block must lack the last marker.
        """
        return _Rows(self, parameters, hazard).score_variance(center, projection)


class _Rows:
    """A block's rows at one value of the parameters."""

    def __init__(self, block: Block, parameters: Floats, hazard: Floats) -> None:
        self._block, self._n_parameters = block, len(parameters)
        self._repeats = len(block.event) // len(block.people)
        self._hazard = np.repeat(hazard, self._repeats)
        self._first = first = block.markers[-1].parameters.stop if block.markers else 0
        coef = parameters[first:]
        predictor = coef[: len(block.known)] @ block.known
        self._relative = bounded_exp(predictor)
        self._expected = self._hazard * self._relative
        value, log_filled = block.event * predictor, -block.log_proposal
        self._priors: list[Moments] = []
        self._observed: list[Floats] = []
        self._posterior = None
        for marker in block.markers:
            logits = marker.terms.logits(parameters[marker.parameters])
            if marker.location is None:
                effect = coef[len(block.known) :] @ marker.nodes
                self._ratio = bounded_exp(effect)
                joint = np.multiply.outer(-self._ratio, self._expected)
                joint += logits
                if block.event.any():
                    joint += np.multiply.outer(effect, block.event)
                self._posterior, own = normalise(joint)
            else:
                mass = marker.location.spread(len(logits))
                own = np.einsum("ij,ij->j", mass, logits)
                self._observed.append(marker.terms.totals(mass))
            probability, log_total = normalise(logits)
            self._priors.append(Moments(marker.terms, probability))
            if marker.is_filled:
                log_filled = log_filled + own - log_total
            else:
                value += own - log_total
        if self._posterior is None:
            value -= self._expected
        self.person_value = value if self._repeats == 1 else self._sum_rows(value, log_filled)

    def _sum_rows(self, value: Floats, log_filled: Floats) -> Floats:
        """Each person's log likelihood. Also keeps each row's two shares of that likelihood."""
        anchor, shape = self._block.log_anchor, (-1, self._repeats)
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

    def score_variance(self, center: Floats, projection: Floats) -> Floats:
        block, repeats, n_known = self._block, self._repeats, len(self._block.known)
        assert self._posterior is not None
        mass = self._posterior * (self._share if repeats > 1 else 1.0)
        residual = block.event - np.multiply.outer(self._ratio, self._expected)
        of_rows = projection[:, :n_known] @ block.known - np.repeat(projection @ center, repeats, 1)
        of_nodes = projection[:, n_known:] @ block.markers[-1].nodes
        first, second = mass * residual, mass * residual**2
        mean = of_rows * first.sum(axis=0) + of_nodes @ first
        square = of_rows * (of_rows * second.sum(axis=0) + 2 * of_nodes @ second)
        square += of_nodes**2 @ second
        mean, square = (v.reshape(len(v), -1, repeats).sum(axis=2) for v in (mean, square))
        return square - mean**2

    def derivatives(self, weight: Floats) -> Derivatives:
        if self._repeats == 1:
            return self._of_rows(weight, weight)
        # Louis's formula: the rows' mean information, less the variance of their scores.
        share, anchor_share, repeats = self._share, self._anchor_share, self._repeats
        of_rows = np.repeat(weight, repeats)
        rows = self._of_rows(of_rows * share, of_rows * (share + anchor_share))

        def total(values: Floats) -> Floats:
            return (values.reshape(-1, repeats) @ np.ones(repeats)).reshape(*values.shape[:-1], -1)

        filled = np.r_[*(marker.parameters for marker in self._block.markers if marker.is_filled)]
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
        block, size, n = self._block, self._n_parameters, len(weight)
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
        for j, (marker, prior) in enumerate(zip(block.markers, self._priors, strict=True)):
            own = marker.parameters
            result.score[own] -= prior.mean
            if marker.location is not None:
                result.score[own] += self._observed[j]
            result.information[own, own] += prior.covariance(
                filled_weight if marker.is_filled else weight
            )
        known = slice(self._first, self._first + len(block.known))
        slopes = block.known * result.risk
        result.score[known] = block.known * block.event - slopes * self._hazard
        result.risk_slopes[known] += slopes
        result.information[known, known] += (slopes * (weight * self._hazard)) @ block.known.T
        return result

    def _add_summed_marker(self, result: Derivatives, posterior: Floats, weight: Floats) -> None:
        """Add the posterior moments of the scores, over the nodes of the last marker."""
        block, ratio, expected = self._block, self._ratio, self._expected
        marker, n_known = block.markers[-1], len(block.known)
        nodes, n_own = marker.nodes, len(marker.nodes)
        terms = marker.terms.extended(
            np.vstack([ratio, ratio * nodes]),
            np.r_[np.zeros(n_known, dtype=np.intp), 1 : 1 + n_own],
            np.vstack([-expected * block.known, np.tile(-expected, (n_own, 1))]),
        )
        has_events = block.event.any()
        if has_events:
            terms = terms.extended(nodes, np.arange(n_own), np.tile(block.event, (n_own, 1)))

        def fold(values: Floats) -> Floats:
            """Add together the observed and the expected part of the marker's own score."""
            if not has_events:
                return values
            values[-2 * n_own : -n_own] += values[-n_own:]
            return values[:-n_own]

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
        cross = (slopes * (weight * self._hazard)) @ block.known.T
        result.information[own, known] += cross
        result.information[known, own] += cross.T
        at_nodes = ratio * (posterior @ (weight * expected))
        result.information[own, own] += (nodes * at_nodes) @ nodes.T
