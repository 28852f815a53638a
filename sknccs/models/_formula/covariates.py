"""The reader of `X` for a model with a formula, and how it is learned from the training rows."""

from __future__ import annotations

from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sknccs._tables import Covariates, as_frame, as_text, examples, match_strata
from sknccs._typing import Bools, Floats, Ints
from sknccs._warnings import warn
from sknccs.models._formula.expressions import (
    Expression,
    Value,
    columns_of,
    combine,
    evaluate,
    parts,
)
from sknccs.models._formula.factors import FactorLearner, column_names
from sknccs.models._formula.parsing import Factor, full_rank_blocks, parse, precedes_slash
from sknccs.models._formula.population import Population
from sknccs.models._terms.covariates import ModelCovariates, Term, plain_name
from sknccs.outcome._api import Outcome


class TermColumns(NamedTuple):
    """Adjacent columns of the matrix that belong to one term, and the expression for them."""

    term: str
    names: list[str]
    expression: Expression


class FormulaCovariates(ModelCovariates):
    """A fitted formula. Its matrix has the terms' columns, and then one for each stratum variable.

    `source` is the first column of `X` that each is made from; `uses` has them all.

    Parameters
    ----------
    labels : list
        All the columns of the training `X`.
    inputs : Covariates
        The reader of those that the formula and the strata use.
    blocks : list of TermColumns
    terms : list of Term
    """

    def __init__(
        self, labels: list[Any], inputs: Covariates, blocks: list[TermColumns], terms: list[Term]
    ) -> None:
        self.labels, self.n_features = labels, len(labels)
        self.feature_names = labels if all(isinstance(label, str) for label in labels) else None
        self._inputs, self.blocks, self.terms = inputs, blocks, terms
        self._positions = np.array([labels.index(label) for label in inputs.labels])
        self.names = [name for block in blocks for name in block.names]
        self._ends = np.cumsum([0, *(len(block.names) for block in blocks)])
        self._uses = np.zeros((len(self.names), len(labels)), dtype=bool)
        for block, columns in zip(blocks, self._slices, strict=True):
            self._uses[columns, self._positions[inputs.source[columns_of(block.expression)]]] = True
        self.source = self._uses.argmax(axis=1)

    def __repr__(self) -> str:
        return f"FormulaCovariates({self.names})"

    @property
    def inputs(self) -> Covariates:
        return self._inputs

    @property
    def input_positions(self) -> Ints:
        return self._positions

    @property
    def uses(self) -> Bools:
        return self._uses

    @property
    def _slices(self) -> list[slice]:
        return list(map(slice, self._ends[:-1], self._ends[1:]))

    def largest_of_sources(self, values: Floats) -> Floats:
        return np.where(self._uses, values, -np.inf).max(axis=1)

    def key_columns(self, keys: Sequence[int]) -> Ints:
        return np.arange(len(self.names) - len(keys), len(self.names))

    def transform(self, X: Any) -> Floats:
        frame = as_frame(X)
        is_bare = all(isinstance(label, int) for label in frame.columns)
        if is_bare and not (isinstance(X, pd.DataFrame) and set(self.labels) == set(frame.columns)):
            if frame.shape[1] != self.n_features:
                raise ValueError(
                    f"X has {frame.shape[1]} features, but the model is expecting "
                    f"{self.n_features} features as input. Pass a table with column names."
                )
            if self.feature_names is not None:
                warn(
                    "X does not have valid feature names, but the model was fitted with feature "
                    "names",
                    UserWarning,
                )
            frame = frame.set_axis(self.labels, axis=1)
        elif self.feature_names is None and not set(self.inputs.labels) <= set(frame.columns):
            raise ValueError(
                f"`X` has the columns {examples(frame.columns)}, but the formula was fitted on "
                f"{examples(self.labels)}. Pass the same kind of table."
            )
        if set(self.inputs.labels) <= set(frame.columns):
            frame = frame[self.inputs.labels]
        return self.checked(self.expand(self.inputs.transform(frame)), frame)

    def expand(self, encoded: Floats, wanted: Bools | None = None) -> Floats:
        matrix = np.zeros((len(encoded), len(self.names)), order="F")
        known: dict[int, Floats] = {}
        for block, columns in zip(self.blocks, self._slices, strict=True):
            if wanted is None or wanted[columns].any():
                values = evaluate(block.expression, encoded, known)
                matrix[:, columns] = values.reshape(len(encoded), -1)
        return matrix

    def checked(self, matrix: Floats, frame: pd.DataFrame) -> Floats:
        """`matrix`, unless a term could not be computed from some rows of `frame`."""
        if np.isfinite(matrix).all():
            return matrix
        for block, columns in zip(self.blocks, self._slices, strict=True):
            if (rows := ~np.isfinite(matrix[:, columns]).all(axis=1)).any():
                found = self.columns(frame, np.flatnonzero(self._uses[columns.start]))[rows]
                where = " and ".join(
                    f"{name!r} is {examples(values.unique(), 3)}" for name, values in found.items()
                )
                cause = "Change the term or those values: a logarithm needs values above 0."
                if any(map(_has_levels, parts(block.expression))):
                    cause = (
                        "A level not seen in training has no coefficient: merge rare levels, and "
                        "let the limits of any groups cover every value."
                    )
                raise ValueError(
                    f"The term {block.term} of `formula` is missing (NaN) or infinite in "
                    f"{rows.sum():,} rows of `X`, where {where}. {cause}"
                )
        return matrix


def _has_levels(expression: Expression) -> bool:
    return expression[0] == "level" or getattr(expression[0], "levels", None) is not None


def formula_columns(formula: Any, X: Any) -> list[int]:
    """The positions of the columns of `X` that a formula reads."""
    labels = as_frame(X).columns.tolist()
    names = [plain_name(label) for label in labels]
    factors = dict.fromkeys(factor for term in parse(formula, names) for factor in term)
    used = dict.fromkeys(name for factor in factors for name in column_names(factor, names))
    if absent := [name for name in used if name not in names]:
        if all(isinstance(label, int) for label in labels):
            hint = 'Pass a table with names; in a pipeline, call `set_output(transform="pandas")`.'
        elif near := get_close_matches(absent[0], names, 1):
            hint = f"Is {near[0]!r} meant? A name with spaces or signs goes in backticks."
        else:
            hint = "A formula sees only the columns: write other values out as numbers."
        raise ValueError(
            f"`formula` uses {examples(absent)}, but the columns of `X` are {examples(names, 20)}. "
            + hint
        )
    return sorted(map(names.index, used))


def learn_formula(
    formula: Any, X: Any, outcome: Outcome, keys: Sequence[int], **messages: str
) -> tuple[FormulaCovariates, Floats]:
    """The fitted formula, and the matrix of `X`. The other arguments are `Covariates.learn`'s."""
    frame = as_frame(X)
    labels = frame.columns.tolist()
    positions = sorted({*formula_columns(formula, frame), *keys})
    frame, keys = frame.iloc[:, positions], [positions.index(key) for key in keys]
    inputs, encoded = Covariates.learn(frame, keys, weight=outcome.weight, **messages)
    columns = {
        plain_name(label): _column(inputs, encoded, frame, j)
        for j, label in enumerate(inputs.labels)
    }
    learner = FactorLearner(columns, Population(outcome))

    written = parse(formula, [plain_name(label) for label in labels])
    factors = list(dict.fromkeys(factor for term in written for factor in term))
    values = [learner.learn(factor) for factor in factors]
    _warn_of_ratios(formula, factors, values)
    numbered = tuple(tuple(map(factors.index, term)) for term in written)
    structure = full_rank_blocks(numbered, tuple(value.levels is not None for value in values))
    key_columns = np.searchsorted(inputs.source, keys).tolist()

    blocks: list[TermColumns] = []
    terms, width = [], 0
    for members, products in zip(numbered, structure, strict=True):
        name, first = ":".join(factors[k].name for k in members), width
        for product in products:
            block = _block(name, [(factors[k], values[k], reduced) for k, reduced in product])
            # The baseline hazards absorb whatever is made from the stratum variables alone.
            if not set(columns_of(block.expression)) <= set(key_columns):
                blocks.append(block)
                width += len(block.names)
        terms.append(_term(name, np.arange(first, width), [values[k] for k in members]))
    blocks += [TermColumns(inputs.names[j], [inputs.names[j]], ("column", j)) for j in key_columns]
    covariates = FormulaCovariates(labels, inputs, blocks, terms)
    return covariates, covariates.checked(covariates.expand(encoded), frame)


def _warn_of_ratios(formula: str, factors: list[Factor], values: list[Value]) -> None:
    """`a / b` nests b within the groups of a. If a is a measurement, a ratio was surely meant."""
    for factor, value in zip(factors, values, strict=True):
        is_measured = "/" in formula and value.levels is None and not value.is_binary
        if is_measured and precedes_slash(formula, factors, factor):
            warn(
                f"`formula` has a slash after {factor.name}. In a formula `a / b` is not a ratio: "
                "it means `a + a:b`. For the ratio write `I(a / b)`.",
                key=("slash", factor.name),
            )


def _column(inputs: Covariates, encoded: Floats, frame: pd.DataFrame, position: int) -> Value:
    """One column of `X`, from its columns in the encoded inputs."""
    levels, own = inputs.encodings[position].levels, np.flatnonzero(inputs.source == position)
    value, *others = (Value(("column", j), encoded[:, j]) for j in own.tolist())
    if levels is None:
        return value
    if inputs.encodings[position].kind == "indicators":
        return combine("position", value, *others, levels=levels)
    # A stratum variable's codes follow the sorted levels, and are -1 for an unseen one.
    column, order = frame.iloc[:, position], np.arange(len(levels))
    if isinstance(column.dtype, pd.CategoricalDtype):
        wanted = pd.DataFrame({0: column.cat.remove_unused_categories().cat.categories})
        order = pd.unique(match_strata(wanted, [0], pd.DataFrame({0: levels}), "strata"))
    return combine("level", value, order, levels=levels[order])


def _block(term: str, factors: list[tuple[Factor, Value, bool]]) -> TermColumns:
    """The product of some factors, each with or without its reference level."""
    (names, expression), *others = (_coded(*factor) for factor in factors)
    for more, other in others:
        names = [f"{first}:{second}" for second in more for first in names]
        expression = ("interact", expression, other)
    return TermColumns(term, names, expression)


def _coded(factor: Factor, value: Value, reduced: bool) -> tuple[list[str], Expression]:
    """The names and the expression of one factor's columns."""
    labels, expression = value.labels, value.expression
    if value.levels is not None:
        coding = value.coding
        if coding is None or not reduced:
            kept = np.delete(np.arange(len(value.levels)), [value.reference] if reduced else [])
            labels = [as_text(level) for level in value.levels[kept]]
            # A single level gives one column of zeros, which the model reports as constant.
            coding = np.eye(len(value.levels))[:, kept] if len(kept) else np.zeros((1, 1))
        expression = ("lookup", expression, coding)
    return [f"{factor.name}[{label}]" for label in labels or ()] or [factor.name], expression


def _term(name: str, columns: Any, factors: list[Value]) -> Term:
    is_indicator = all(
        factor.is_binary if factor.levels is None else factor.coding is None for factor in factors
    )
    is_curve = any("non-linear" in factor.tests for factor in factors)
    if len(factors) > 1 or not len(columns):
        return Term(name, columns, is_indicator, is_curve=is_curve)
    (factor,), reference = factors, None
    if factor.levels is not None and factor.coding is None:
        reference = f"{name}[{as_text(factor.levels[factor.reference])}]"
    return Term(name, columns, is_indicator, reference, factor.tests, is_curve)
