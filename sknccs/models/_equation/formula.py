"""A fitted formula as plain data. Reading it looks operations up in a table, and runs no code."""

from __future__ import annotations

from typing import Any

import numpy as np

from sknccs._tables import Covariates
from sknccs.models._formula.covariates import Block, FormulaCovariates
from sknccs.models._formula.expressions import OPERATIONS, columns_of, parts
from sknccs.models._formula.values import Value, combine

# The operations whose second argument is a list of constants, and that list's numbers of axes.
_TAKES_TABLE = {"group": 1, "level": 1, "spline": 1, "lookup": 2}


def describe_formula(formula: FormulaCovariates) -> list[dict[str, Any]]:
    for block in formula.blocks:
        if not all(isinstance(part[0], str) for part in parts(block.expression)):
            raise ValueError(
                f"The term {block.term} of `formula` needs Python code to compute, and a risk "
                "equation holds only data. Write it with arithmetic, comparisons, logarithms, "
                "`C`, `per_sd`, `quantiles` and `spline`, or add it to `X` as a column."
            )
    names = formula.inputs.names
    return [
        {"term": block.term, "names": block.names, "value": _describe(block.expression, names)}
        for block in formula.blocks
    ]


def _describe(expression: Any, names: list[str]) -> Any:
    if not isinstance(expression, tuple):
        # JSON has no infinity, which may be a limit of `np.clip`.
        return expression.clip(-np.finfo(float).max, np.finfo(float).max).tolist()
    operation, *arguments = expression
    if operation == "column":
        return {"column": names[arguments[0]]}
    return {"operation": operation, "of": [_describe(item, names) for item in arguments]}


def read_formula(
    described: list[dict[str, Any]], labels: list[Any], inputs: Covariates
) -> FormulaCovariates:
    """The inverse of `describe_formula`. Each expression is tried on a row, to check its shape."""
    blocks = []
    for item in described:
        names = [str(name) for name in item["names"]]
        value = _read(item["value"], inputs.names, len(names))
        if not columns_of(value.expression) or value.values.size != len(names):
            raise ValueError(f"the value of {item['term']!r} does not match its names")
        blocks.append(Block(str(item["term"]), names, value.expression))
    return FormulaCovariates(labels, inputs, blocks, [])


def _read(item: dict[str, Any], columns: list[str], max_width: int) -> Value:
    if "column" in item:
        return Value(("column", columns.index(item["column"])), np.zeros(1))
    operation, given = item["operation"], item["of"]
    if operation not in OPERATIONS or OPERATIONS[operation][1] not in (None, len(given)):
        raise ValueError(f"unknown operation {operation!r} of {len(given)} arguments")
    arguments: list[Any] = []
    for k, part in enumerate(given):
        n_axes = _TAKES_TABLE.get(operation, 0) if k == 1 else 0
        if isinstance(part, dict) and not n_axes:
            arguments.append(_read(part, columns, max_width))
            continue
        constant = np.array(part, dtype=float)
        if constant.ndim != n_axes or not constant.size or np.isnan(constant).any():
            raise ValueError(f"a constant of {operation!r} has a gap or the wrong shape")
        if operation == "group" and (np.diff(constant) <= 0).any():
            raise ValueError("the limits of its groups do not increase")
        arguments.append(constant)
    value = combine(operation, *arguments)
    if value.values.shape[:1] != (1,) or value.values.size > max_width:
        raise ValueError(f"the result of {operation!r} has the wrong shape")
    return value
