"""The reader of `X` for a model with a formula, and how it is learned from the training rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sknccs._tables import (
    Covariates,
    as_column,
    as_frame,
    as_text,
    examples,
    match_strata,
    missing_cells,
)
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
from sknccs.models._formula.parsing import (
    Factor,
    Formula,
    code_terms,
    parse,
    term_name,
)
from sknccs.models._formula.population import Population
from sknccs.models._terms.covariates import ModelCovariates, Term, plain_name
from sknccs.outcome._api import Outcome

# A factor, its value, and whether it leaves out its reference level.
_Coded = tuple[Factor, Value, bool]


class TermColumns(NamedTuple):
    """Adjacent columns of the matrix that belong to one term, and the expression for them."""

    term: str
    names: list[str]
    expression: Expression
    is_offset: bool = False


class FormulaCovariates(ModelCovariates):
    """A fitted formula. Its matrix has the terms' columns, the offsets, then the stratum variables.

    `source` is the first column of `X` that each is made from; `uses` has them all.

    Parameters
    ----------
    labels : list
        All the columns of the training `X`.
    inputs : Covariates
        The reader of those that the formula and the strata use.
    blocks : list of TermColumns
    terms : list of Term

    Attributes
    ----------
    factors : dict of Value
        The terms' factors by name, without their training values. A saved equation has none.
    """

    def __init__(
        self, labels: list[Any], inputs: Covariates, blocks: list[TermColumns], terms: list[Term]
    ) -> None:
        self.labels, self.n_features = labels, len(labels)
        self.feature_names = labels if all(isinstance(label, str) for label in labels) else None
        self._inputs, self.blocks, self.terms = inputs, blocks, terms
        self.factors: dict[str, Value] = {}
        place = {label: j for j, label in enumerate(labels)}
        self._positions = np.array([place[label] for label in inputs.labels])
        self.names = [name for block in blocks for name in block.names]
        widths = [len(block.names) for block in blocks]
        self._ends = np.cumsum([0, *widths])
        self._reads = [self._positions[inputs.source[columns_of(b.expression)]] for b in blocks]
        self.source = np.repeat([columns.min() for columns in self._reads], widths)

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
        uses = np.zeros((len(self.names), self.n_features), dtype=bool)
        for columns, reads in zip(self._slices, self._reads, strict=True):
            uses[columns, reads] = True
        return uses

    @property
    def offset_columns(self) -> Ints:
        return self._ends[:-1][[block.is_offset for block in self.blocks]]

    @property
    def implied_columns(self) -> Ints:
        named = {j for value in self.factors.values() for j in columns_of(value.expression)}
        implied = [
            not b.is_offset and named.isdisjoint(columns_of(b.expression)) for b in self.blocks
        ]
        return self._ends[:-1][implied]

    @property
    def _slices(self) -> list[slice]:
        return list(map(slice, self._ends[:-1], self._ends[1:]))

    def largest_of_sources(self, values: Floats) -> Floats:
        return np.repeat([values[reads].max() for reads in self._reads], np.diff(self._ends))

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

    def factor_values(self, name: str, X: Any) -> Floats:
        """One of `factors` in the rows of a training table: NaN where a column of it has a gap."""
        inputs, expression = self.inputs, self.factors[name].expression
        encoded = np.full((len(as_frame(X)), len(inputs.names)), np.nan)
        for j in np.unique(inputs.source[columns_of(expression)]).tolist():
            column, phrase = as_column(self.columns(X, [self._positions[j]]), "`X`")
            known = ~missing_cells(column)
            block = inputs.encodings[j].encode(column[known], phrase)
            encoded[np.ix_(known, inputs.source == j)] = block
        return evaluate(expression, encoded, {})

    def checked(self, matrix: Floats, frame: pd.DataFrame) -> Floats:
        """`matrix`, unless a term could not be computed from some rows of `frame`."""
        if np.isfinite(matrix).all():
            return matrix
        for block, columns in zip(self.blocks, self._slices, strict=True):
            if (rows := ~np.isfinite(matrix[:, columns]).all(axis=1)).any():
                found = self.columns(frame, np.flatnonzero(self.uses[columns.start]))[rows]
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
    names = {plain_name(label): j for j, label in enumerate(labels)}
    written = parse(formula, list(names))
    mentioned = (name for factor in written.mentioned for name in column_names(factor, names))
    if absent := [name for name in dict.fromkeys(mentioned) if name not in names]:
        if all(isinstance(label, int) for label in labels):
            hint = 'Pass a table with names; in a pipeline, call `set_output(transform="pandas")`.'
        elif near := get_close_matches(absent[0], names, 1):
            hint = f"Is {near[0]!r} meant? A name with spaces or signs goes in backticks."
        else:
            hint = "A formula sees only the columns: write other values out as numbers."
        raise ValueError(
            f"`formula` uses {examples(absent)}, but the columns of `X` are "
            f"{examples(list(names), 20)}. {hint}"
        )
    factors = [*written.factors, *written.offsets]
    return sorted({names[name] for factor in factors for name in column_names(factor, names)})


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
    values = {factor: learner.learn(factor) for factor in written.factors}
    _warn_of_misreadings(written, values)
    key_columns = np.searchsorted(inputs.source, keys).tolist()

    def is_needed(block: TermColumns) -> bool:
        """The baseline hazards absorb whatever is made from the stratum variables alone."""
        return not set(columns_of(block.expression)) <= set(key_columns)

    blocks: list[TermColumns] = []
    terms, width = [], 0
    for members, products in zip(written.terms, _structure(written, values), strict=True):
        name, first = term_name(members), width
        for block in filter(is_needed, (_block(name, product) for product in products)):
            blocks.append(block)
            width += len(block.names)
        terms.append(_term(name, np.arange(first, width), [values[factor] for factor in members]))
    blocks += filter(is_needed, (_offset(f, learner.learn(f)) for f in written.offsets))
    blocks += [TermColumns(inputs.names[j], [inputs.names[j]], ("column", j)) for j in key_columns]
    covariates = FormulaCovariates(labels, inputs, blocks, terms)
    covariates.factors = {f.name: replace(v, values=v.values[:0].copy()) for f, v in values.items()}
    covariates.lacks_constant = not written.has_intercept and not any(
        all(values[factor].groups is not None for factor in term) for term in written.terms
    )
    return covariates, covariates.checked(covariates.expand(encoded), frame)


def _warn_of_misreadings(written: Formula, values: dict[Factor, Value]) -> None:
    """Warn where a slash or a minus sign was surely meant as arithmetic."""
    for factor in dict.fromkeys(written.nesting):
        if factor in values and values[factor].levels is None and not values[factor].is_binary:
            warn(
                f"`formula` has a slash after {factor.name}. In a formula `a / b` is not a ratio: "
                "it means `a + a:b`. For the ratio write `I(a / b)`.",
                key=("slash", factor.name),
            )
    for term in written.never_added:
        warn(
            f"`formula` removes {term}, which is not among the terms before it, so nothing "
            "changes. In a formula `a - b` is not a difference: for that write `I(a - b)`.",
            key=("idle removal", term),
        )


def _structure(written: Formula, values: dict[Factor, Value]) -> list[list[list[_Coded]]]:
    """For each term, the products that make its columns."""
    factors, number = list(values), {factor: k for k, factor in enumerate(values)}
    numbered = [tuple(number[factor] for factor in term) for term in written.terms]
    codings, left_out = code_terms(numbered, [v.groups is not None for v in values.values()])
    for position, effect in left_out.items():
        name, margin = term_name(written.terms[position]), term_name([factors[k] for k in effect])
        warn(
            f"`formula` has {name} without {margin}. As in R, that fixes the effect of {margin} at "
            f"0 in a reference group, so the fit depends on which group that is. Add {margin}.",
            key=("margin", margin),
        )
    return [
        [[(factors[k], values[factors[k]], reduced) for k, reduced in c.items()] for c in term]
        for term in codings
    ]


def _column(inputs: Covariates, encoded: Floats, frame: pd.DataFrame, position: int) -> Value:
    """One column of `X`, from its columns in the encoded inputs."""
    encoding, own = inputs.encodings[position], np.flatnonzero(inputs.source == position)
    value, *others = (Value(("column", j), encoded[:, j]) for j in own.tolist())
    column, levels = as_column(frame.iloc[:, position], "`X`")[0], encoding.levels
    if encoding.kind == "flag":
        return _flag(value, column)
    if levels is None:
        kind = column.dtype.kind
        return replace(
            value, is_logical=kind == "b", is_integer=kind in "iu", is_recoded=kind == "O"
        )
    if encoding.kind == "indicators":
        value = combine("position", value, *others, levels=levels)
    else:
        # A stratum variable's codes follow the sorted levels, and are -1 for an unseen one.
        order = np.arange(len(levels))
        if isinstance(column.dtype, pd.CategoricalDtype):
            wanted = pd.DataFrame({0: column.cat.remove_unused_categories().cat.categories})
            order = pd.unique(match_strata(wanted, [0], pd.DataFrame({0: levels}), "strata"))
        value = combine("level", value, order, levels=levels[order])
    first = np.unique(value.values, return_index=True)[1]
    return replace(value, cells=column.iloc[first].reset_index(drop=True))


def _flag(value: Value, column: pd.Series) -> Value:
    """A column that was read as yes and no, with the user's own words for them."""
    value, words = replace(value, is_logical=True), column.reset_index(drop=True).drop_duplicates()
    meanings = value.values[words.index]
    if all(isinstance(word, bool | np.bool_) for word in words):
        return value
    if sorted(meanings) != [0, 1]:
        return replace(value, is_recoded=True)
    return replace(value, cells=words.iloc[np.argsort(meanings)].reset_index(drop=True))


def _offset(factor: Factor, value: Value) -> TermColumns:
    if value.levels is not None or value.cells is not None or value.values.ndim > 1:
        raise ValueError(f"{factor.name} in `formula` needs one column of numbers.")
    return TermColumns(factor.name, [factor.name], value.expression, is_offset=True)


def _block(term: str, factors: list[_Coded]) -> TermColumns:
    """The product of some factors, each with or without its reference level."""
    (names, expression), *others = (_coded(*factor) for factor in factors)
    for more, other in others:
        names = [f"{first}:{second}" for second in more for first in names]
        expression = ("interact", expression, other)
    return TermColumns(term, names, expression)


def _coded(factor: Factor, value: Value, reduced: bool) -> tuple[list[str], Expression]:
    """The names and the expression of one factor's columns."""
    labels, expression = value.labels, value.expression
    # Without its reference level, a condition is its own indicator.
    if (levels := value.levels if reduced else value.groups) is not None:
        coding = value.coding
        if coding is None or not reduced:
            kept = np.delete(np.arange(len(levels)), [value.reference] if reduced else [])
            labels = [as_text(level) for level in levels[kept]]
            # A single level gives one column of zeros, which the model reports as constant.
            coding = np.eye(len(levels))[:, kept] if len(kept) else np.zeros((1, 1))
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
    elif factor.is_logical and (factor.cells is not None or factor.is_recoded):
        # Text that spells yes and no is two groups, although its coefficient has the bare name.
        reference = f"{name}[{'no' if factor.cells is None else as_text(factor.cells[0])}]"
    return Term(name, columns, is_indicator, reference, factor.tests, is_curve)
