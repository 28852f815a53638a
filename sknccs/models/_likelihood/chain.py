"""The markers' models, and the cutting of a cohort into blocks of the likelihood."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from scipy.linalg import block_diag

from sknccs._numerics.indexing import order_by, run_starts
from sknccs._typing import Bools, Floats, Ints
from sknccs.models._covariate_model.distribution import draw_nodes, normalise
from sknccs.models._covariate_model.regression import CovariateModel, choose_model
from sknccs.models._covariate_model.support import Location, Support
from sknccs.models._likelihood.block import Block, MarkerRows, bounded_exp

_BLOCK_ROWS = 1024  # few enough to stay in the processor's cache
# The error in a person's log likelihood grows with their expected number of events. It is largest
# for cases, and when a measured marker says much about an earlier one that is missing.
_EXPECTED_EVENTS = np.array([0.06, 0.3])
_N_ROWS = np.array([4, 16, 48, 128])
_RISKY_SHARE = 0.3  # of the random rows lean to high hazards, whose few nodes matter most


@dataclass(frozen=True, eq=False)
class Cohort:
    """Everyone's columns, with people on the last axis.

    Attributes
    ----------
    columns : array of shape (n_columns, n)
        The hazard's columns, standardised: those known for everyone, then each marker's in turn.
        Missing values hold an arbitrary number.
    marker_columns : list of slice
    missing : array of bool, shape (n_markers, n)
    predictors : array of shape (n_predictors, n)
        All that is known for everyone, and may predict the markers.
    event, weight : arrays of shape (n,)
    """

    columns: Floats
    marker_columns: list[slice]
    missing: Bools
    predictors: Floats
    event: Floats
    weight: Floats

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
    models : list of CovariateModel
    start : array
        Rough values of their parameters.
    """

    def __init__(self, cohort: Cohort, coef: Floats, hazard: Floats) -> None:
        """`coef` and each person's cumulative baseline `hazard` are from a rough fit."""
        self.cohort = cohort
        self.models: list[CovariateModel] = []
        self._place = np.cumsum(~cohort.missing, axis=1) - 1  # among those with the marker
        starts = [np.empty(0)]
        for j, own in enumerate(cohort.marker_columns):
            has = ~cohort.missing[j]
            support = Support.of_quadrature(cohort.columns[own][:, has], cohort.weight[has])
            people = np.flatnonzero(~cohort.missing[: j + 1].any(axis=0))
            columns, event = cohort.columns[:, people], cohort.event[people]
            others = bounded_exp(coef @ columns - coef[own] @ columns[own])
            effect = coef[own] @ support.nodes
            offset = np.outer(effect, event) - np.outer(
                bounded_exp(effect), hazard[people] * others
            )
            predictors = cohort.predictors_of(j, people, columns)
            model, start = choose_model(support, predictors, event, offset, self._place[j, people])
            self.models.append(model)
            starts.append(start)
        self.start = np.concatenate(starts)
        ends = np.cumsum([len(start) for start in starts]).tolist()
        self._parameters = list(map(slice, ends, ends[1:]))

    @property
    def penalty(self) -> Floats:
        """The penalty matrix of all parameters, the hazard's coefficients included."""
        unpenalised = np.zeros((len(self.cohort.columns),) * 2)
        return block_diag(*(model.penalty() for model in self.models), unpenalised)

    def blocks(
        self, people: Ints, missing: Bools, parameters: Floats, hazard: Floats, rough: bool = False
    ) -> Iterator[Block]:
        """Blocks of these people, as if `missing`, of shape (n_markers, len(people)), were so.

        Random rows are drawn from the model at `parameters`, with each cohort member's cumulative
        baseline `hazard`. The seed is fixed, so a fit can be repeated exactly. With `rough`, there
        are few of them for everyone.
        """
        cohort, rng = self.cohort, np.random.default_rng(0)
        level = np.zeros(len(people), dtype=np.intp)
        if missing[:-1].any():
            coef = parameters[len(self.start) :]
            known = slice(cohort.marker_columns[0].start)
            expected = hazard[people] * bounded_exp(coef[known] @ cohort.columns[known, people])
            expected *= cohort.event.mean() / max(expected.mean(), 1e-300)
            level = np.searchsorted(_EXPECTED_EVENTS, expected)
            level[(cohort.event[people] > 0) | (missing[:-1] & ~missing[1:]).any(axis=0)] = 3
            level = np.minimum(level, 1 if rough else 3) * missing[:-1].any(axis=0)
        key = (2 ** np.arange(len(missing)) @ missing) * len(_N_ROWS) + level
        order = order_by(key, len(_N_ROWS) << len(missing))
        for group in np.split(order, run_starts(key[order])[1:]):
            pattern = missing[:, group[0]]
            sizes = [len(self.models[j].support) for j in np.flatnonzero(pattern[:-1])]
            n_rows = min(prod(sizes), _N_ROWS[level[group[0]]])
            for part in np.array_split(people[group], -(-len(group) * n_rows // _BLOCK_ROWS)):
                if n_rows == prod(sizes):
                    yield self._block(part, pattern, n_rows, parameters, None)
                else:
                    # An anchor from the block's own rows would bias the scores by 1 / n_rows.
                    other = self._block(part, pattern, n_rows, parameters, rng)
                    anchor = _log_mean_likelihood(other, parameters, hazard[part])
                    block = self._block(part, pattern, n_rows, parameters, rng)
                    yield replace(block, log_anchor=anchor)

    def _block(
        self,
        people: Ints,
        pattern: Bools,
        n_rows: int,
        parameters: Floats,
        rng: np.random.Generator | None,
    ) -> Block:
        """With `rng` the rows are a Latin hypercube; without, every combination of nodes."""
        cohort, rows = self.cohort, np.repeat(people, n_rows)
        columns, markers = cohort.columns[:, rows], []
        log_proposal = np.full(len(rows), 0.0 if rng is None else np.log(n_rows))
        combination = np.tile(np.arange(n_rows), len(people))
        for j, (model, own) in enumerate(zip(self.models, cohort.marker_columns, strict=True)):
            terms, nodes = model.terms(cohort.predictors_of(j, rows, columns)), model.support.nodes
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
            elif pattern[j]:
                columns = columns[: own.start]
            else:
                location = model.support.observed.take(self._place[j, rows])
            markers.append(MarkerRows(self._parameters[j], terms, nodes, location, is_filled))
        no_anchor = np.full(len(people), -np.inf)
        columns = np.ascontiguousarray(columns)
        return Block(people, cohort.event[rows], columns, markers, log_proposal, no_anchor)


def _log_mean_likelihood(block: Block, parameters: Floats, hazard: Floats) -> Floats:
    """The log of each person's weighted mean of the rows' likelihoods."""
    filled = [marker for marker in block.markers if marker.is_filled]
    no_outcome = replace(block, event=np.zeros(len(block.event)), markers=filled)
    return block.log_likelihood(parameters, hazard) - no_outcome.log_likelihood(
        parameters, np.zeros(len(hazard))
    )
