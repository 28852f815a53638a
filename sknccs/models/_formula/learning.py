"""Fitting a formula to the training rows."""

from __future__ import annotations

from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import Covariates, as_frame, as_text, examples, match_strata
from sknccs._typing import Floats
from sknccs._warnings import warn
from sknccs.models._formula.covariates import Block, FormulaCovariates
from sknccs.models._formula.expressions import Expression, columns_of
from sknccs.models._formula.factors import FactorLearner, column_names
from sknccs.models._formula.parsing import Factor, full_rank_blocks, parse, precedes_slash
from sknccs.models._formula.population import Population
from sknccs.models._formula.values import Value, combine
from sknccs.models._terms.covariates import Term, plain_name
from sknccs.outcome._api import Outcome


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
        plain_name(frame.columns[j]): _column(inputs, encoded, frame, j)
        for j in range(len(positions))
    }
    learner = FactorLearner(columns, Population(outcome))

    written = parse(formula, [plain_name(label) for label in labels])
    factors = list(dict.fromkeys(factor for term in written for factor in term))
    values = [learner.learn(factor) for factor in factors]
    _warn_of_ratios(formula, factors, values)
    numbered = tuple(tuple(map(factors.index, term)) for term in written)
    structure = full_rank_blocks(numbered, tuple(value.levels is not None for value in values))
    key_columns = np.searchsorted(inputs.source, keys).tolist()

    blocks: list[Block] = []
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
    blocks += [Block(inputs.names[j], [inputs.names[j]], ("column", j)) for j in key_columns]
    covariates = FormulaCovariates(labels, inputs, blocks, terms)
    return covariates, covariates.checked(covariates.expand(encoded), frame)


def _warn_of_ratios(formula: str, factors: list[Factor], values: list[Value]) -> None:
    """`a / b` nests b within the groups of a. If a is a measurement, a ratio was surely meant."""
    for factor, value in zip(factors, values, strict=True):
        is_measured = "/" in formula and value.levels is None and not value.is_binary
        if is_measured and precedes_slash(formula, factors, factor):
            warn(
                f"`formula` has a slash after {factor.name}. In a formula `a / b` is not a ratio: "
                "it means `a + a:b`. For the ratio write `I(a / b)`."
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


def _block(term: str, factors: list[tuple[Factor, Value, bool]]) -> Block:
    """The product of some factors, each with or without its reference level."""
    (names, expression), *others = (_coded(*factor) for factor in factors)
    for more, other in others:
        names = [f"{first}:{second}" for second in more for first in names]
        expression = ("interact", expression, other)
    return Block(term, names, expression)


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
