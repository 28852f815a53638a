"""An equation's columns and strata, written out for a reader."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from sknccs._tables import Covariates
from sknccs.models._formula.covariates import FormulaCovariates
from sknccs.models._hazards.strata import Strata
from sknccs.models._terms.covariates import ModelCovariates, plain_name

_SIGNS = {
    "add": "+",
    "subtract": "-",
    "multiply": "*",
    "divide": "/",
    "power": "^",
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "=",
    "not_equal": "!=",
    "logical_and": "and",
    "logical_or": "or",
}


def column_definitions(reader: ModelCovariates) -> list[str]:
    """How each column of the matrix is computed. A condition counts as 1 if true, and else as 0."""
    writer = _Writer(reader.inputs)
    if isinstance(reader, FormulaCovariates):
        return [text for block in reader.blocks for text in writer.columns(block.expression)]
    return [writer.number(("column", j)) for j in range(len(reader.names))]


def stratum_names(reader: ModelCovariates, strata: Strata) -> list[str]:
    """Such as "sex = male, centre = 2"; "" if there is one baseline for everyone."""
    writer, names = _Writer(reader.inputs), [reader.names[j] for j in strata.columns]
    place = {name: j for j, name in enumerate(reader.inputs.names)}
    return [
        ", ".join(
            writer.equals(("column", place[name]), value)
            if name in place
            else f"{name} = {value:g}"
            for name, value in zip(names, values, strict=True)
        )
        for values in strata.levels
    ]


class _Writer:
    """Writes expressions with the names and the levels of the encoded inputs."""

    def __init__(self, inputs: Covariates) -> None:
        self._inputs = inputs

    def columns(self, expression: Any) -> list[str]:
        match expression:
            case ("interact", first, second):
                left, right = self.columns(first), self.columns(second)
                return [f"{_bracketed(a)} * {_bracketed(b)}" for b in right for a in left]
            case ("spline", x, knots):
                linear, listed = self.number(x), ", ".join(map(self.number, knots))
                return [linear] + [
                    f"natural cubic spline of {linear} with the knots {listed}: 1 at "
                    f"{self.number(knot)}, and 0 at the others"
                    for knot in knots[1:-1]
                ]
            case ("lookup", level, table):
                return [self._scores(level, column) for column in table.T]
        return [self.number(expression)]

    def number(self, expression: Any) -> str:
        match expression:
            case ("column", j):
                name, encoding = self._column(j)
                if encoding.kind == "indicators" and len(encoding.levels) > 1:
                    first = np.searchsorted(self._inputs.source, self._inputs.source[j])
                    return f"{name} = {encoding.levels[j - first + 1]}"
                return f"{name} = yes" if encoding.kind == "flag" else name
            case ("equal" | "not_equal" as operation, x, np.ndarray() as value):
                text = self.equals(x, float(value))
                return text if operation == "equal" else f"not ({text})"
            case (operation, a, b) if operation in _SIGNS:
                return (
                    f"{_bracketed(self.number(a))} {_SIGNS[operation]} {_bracketed(self.number(b))}"
                )
            case (operation, *arguments):
                name = {"logical_not": "not", "where": "ifelse"}.get(operation, operation)
                return f"{name}({', '.join(map(self.number, arguments))})"
        return ", ".join(f"{value:.7g}" for value in np.ravel(expression))

    def equals(self, expression: Any, value: float) -> str:
        """The condition that an expression has this value, or is at the level at this position."""
        k = int(value)
        match expression:
            case ("column", j):
                name, encoding = self._column(j)
                if encoding.kind == "flag":
                    return f"{name} = {'yes' if k else 'no'}"
                if encoding.kind == "codes":
                    return f"{name} = {encoding.levels[k]}"
            case ("position", ("column", j), *_):
                name, encoding = self._column(j)
                return f"{name} = {encoding.levels[k]}"
            case ("level", x, levels):
                return self.equals(x, levels[k])
            case ("group", x, limits):
                return self._between(x, limits, k)
            case ("group_by_row", x, ("lookup", level, table)):
                return " or ".join(
                    f"({self.equals(level, g)} and {self._between(x, limits, k)})"
                    for g, limits in enumerate(table)
                )
        return f"{_bracketed(self.number(expression))} = {value:.7g}"

    def _between(self, x: Any, limits: Any, k: int) -> str:
        low, high = list(pairwise([-np.inf, *limits, np.inf]))[k]
        signs = "<", "<="
        if x[0] == "negative":
            x, low, high, signs = x[1], -high, -low, signs[::-1]
        largest = np.finfo(float).max  # which stands for infinity in a file
        return (
            f"{low:z.7g} {signs[0]} " * bool(low > -largest)
            + _bracketed(self.number(x))
            + f" {signs[1]} {high:z.7g}" * bool(high < largest)
        )

    def _scores(self, level: Any, scores: Any) -> str:
        """A number for each level, such as an indicator's 1 for one level."""
        conditions = {self.equals(level, k): scores[k] for k in np.flatnonzero(scores).tolist()}
        if list(conditions.values()) == [1]:
            return next(iter(conditions))
        return " + ".join(f"{score:.7g} * ({text})" for text, score in conditions.items()) or "0"

    def _column(self, j: int) -> tuple[str, Any]:
        source = self._inputs.source[j]
        return plain_name(self._inputs.labels[source]), self._inputs.encodings[source]


def _bracketed(text: str) -> str:
    return f"({text})" if " " in text or text.startswith("-") else text
