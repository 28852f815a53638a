"""The content of a `RiskEquation`, and its form as plain lists, numbers and text.

Reading a stored formula looks its operations up in a table, and runs no code.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import Covariates, Encoding, as_text
from sknccs._typing import Floats
from sknccs.models._formula.covariates import FormulaCovariates, TermColumns
from sknccs.models._formula.expressions import OPERATIONS, Value, columns_of, combine, parts
from sknccs.models._hazards.strata import Strata
from sknccs.models._terms.covariates import ModelCovariates, plain_name
from sknccs.models._windows import Span

_FORMAT = "sknccs risk equation"
# Version 2 adds "formula". An equation without one is written as version 1.
_VERSIONS = (1, 2)
# The operations whose second argument is a list of constants, and that list's numbers of axes.
_TAKES_TABLE = {"group": 1, "level": 1, "spline": 1, "lookup": 2}


@dataclass(frozen=True, eq=False)
class Equation:
    """The cumulative hazard ``hazard[stratum] * exp((x - center) @ coef)`` at the times `grid`."""

    covariates: ModelCovariates
    coef: Floats
    center: Floats
    strata: Strata
    grid: Floats
    hazard: Floats
    span: Span
    interpolate: bool

    def to_document(self) -> dict[str, Any]:
        reader, span = self.covariates, self.span
        formula = {}
        if isinstance(reader, FormulaCovariates):
            formula["formula"] = _describe_formula(reader)
        encodings = dict(zip(reader.inputs.labels, reader.inputs.encodings, strict=True))
        # Without names, the unused columns are listed too, since they set the others' positions.
        labels = reader.labels if reader.feature_names is None else reader.inputs.labels
        return {
            "format": _FORMAT,
            "version": 2 if formula else 1,
            "columns": [_describe_column(label, encodings.get(label)) for label in labels],
            **formula,
            "terms": [
                {"name": name, "coefficient": float(coef), "center": float(center)}
                for name, coef, center in zip(reader.names, self.coef, self.center, strict=True)
            ],
            "times": self.grid.tolist(),
            "delayed_entry": span.delayed,
            "interpolate": self.interpolate,
            "stratified_by": [reader.names[j] for j in self.strata.columns],
            "strata": [
                {
                    "values": self.strata.levels[s].tolist(),
                    "followed": [float(span.begin[s]), float(span.end[s])],
                    "cumulative_hazard": self.hazard[s].tolist(),
                }
                for s in range(len(self.strata))
            ],
        }

    @classmethod
    def from_document(cls, document: Any) -> Equation:
        if not isinstance(document, dict) or document.get("format") != _FORMAT:
            raise ValueError("`text` is not a risk equation. Pass what `to_json` wrote.")
        if document.get("version") not in _VERSIONS:
            raise ValueError(
                f"The equation has the format version {document.get('version')!r}, and this "
                f"sknccs reads versions up to {_VERSIONS[-1]}. Upgrade sknccs."
            )
        try:
            return cls._read(document)
        except (KeyError, TypeError, ValueError, IndexError, RecursionError) as error:
            raise ValueError(
                f"The equation is damaged ({type(error).__name__}: {error}). Write it again with "
                "`to_json`. Upgrade sknccs first if a later release wrote it."
            ) from error

    @classmethod
    def _read(cls, document: dict[str, Any]) -> Equation:
        terms, strata = document["terms"], document["strata"]
        columns = document["columns"]
        if document["version"] == 1:
            reader = _read_columns(columns)
        else:
            inputs = _read_columns([item for item in columns if item["encoding"] != "unused"])
            reader = _read_formula(document["formula"], [item["name"] for item in columns], inputs)
        if [term["name"] for term in terms] != reader.names:
            raise ValueError("its terms are not those of its columns")
        keys = np.array([reader.names.index(name) for name in document["stratified_by"]], np.intp)
        grid = _numbers(document["times"], len(document["times"]))
        hazard = _numbers([s["cumulative_hazard"] for s in strata], len(strata), len(grid))
        if len(grid) < 2 or (np.diff(grid) <= 0).any() or (np.diff(hazard) < 0).any():
            raise ValueError("its times or its cumulative hazards do not increase")
        levels = _numbers([s["values"] for s in strata], len(strata), len(keys))
        if len(set(map(tuple, levels.tolist()))) < len(levels):
            raise ValueError("a stratum is listed twice")
        begin, end = _numbers([s["followed"] for s in strata], len(strata), 2).T
        return cls(
            reader,
            _numbers([term["coefficient"] for term in terms], len(terms)),
            _numbers([term["center"] for term in terms], len(terms)),
            Strata(keys, levels),
            grid,
            hazard,
            Span(begin, end, bool(document["delayed_entry"])),
            bool(document["interpolate"]),
        )


def _describe_column(label: Any, encoding: Encoding | None) -> dict[str, Any]:
    if not isinstance(label, str | int):
        raise ValueError(f"The column {label!r} has no plain name. Refit with text column names.")
    if encoding is None:
        return {"name": label, "encoding": "unused"}
    column: dict[str, Any] = {"name": label, "encoding": encoding.kind}
    if encoding.levels is not None:
        column["levels"] = [as_text(level) for level in encoding.levels]
    return column


def _read_columns(columns: list[dict[str, Any]]) -> ModelCovariates:
    encodings = []
    for column in columns:
        kind = column["encoding"]
        if kind not in ("number", "binary", "flag", "indicators", "codes"):
            raise ValueError(f"unknown encoding {kind!r}")
        has_levels = kind in ("indicators", "codes")
        levels = pd.Index(column["levels"], dtype=object) if has_levels else None
        encodings.append(Encoding(kind, levels))
    labels = [column["name"] for column in columns]
    groups = [
        encoding.names(plain_name(label)) for label, encoding in zip(labels, encodings, strict=True)
    ]
    return ModelCovariates(
        names=[name for group in groups for name in group],
        source=np.repeat(np.arange(len(groups)), [len(group) for group in groups]),
        references={},
        n_features=len(labels),
        feature_names=labels if all(isinstance(label, str) for label in labels) else None,
        labels=labels,
        encodings=encodings,
        _owner="the equation",
        _missing_hint="",
    )


def _numbers(values: Any, *shape: int) -> Floats:
    array = np.array(values, dtype=float)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError("a list of numbers has a gap or the wrong length")
    return array


def _describe_formula(formula: FormulaCovariates) -> list[dict[str, Any]]:
    for block in formula.blocks:
        if not all(isinstance(part[0], str) for part in parts(block.expression)):
            raise ValueError(
                f"The term {block.term} of `formula` needs Python code to compute, and a risk "
                "equation holds only data. Write it with arithmetic, comparisons, logarithms, "
                "`C`, `per_sd`, `quantiles` and `spline`, or add it to `X` as a column."
            )
    names = formula.inputs.names
    return [
        {
            "term": block.term,
            "names": block.names,
            "value": _describe_expression(block.expression, names),
        }
        for block in formula.blocks
    ]


def _describe_expression(expression: Any, names: list[str]) -> Any:
    if not isinstance(expression, tuple):
        # JSON has no infinity, which may be a limit of `np.clip`.
        return expression.clip(-np.finfo(float).max, np.finfo(float).max).tolist()
    operation, *arguments = expression
    if operation == "column":
        return {"column": names[arguments[0]]}
    return {"operation": operation, "of": [_describe_expression(item, names) for item in arguments]}


def _read_formula(
    described: list[dict[str, Any]], labels: list[Any], inputs: Covariates
) -> FormulaCovariates:
    """The inverse of `_describe_formula`. Each expression is tried on a row, to check its shape."""
    blocks = []
    for item in described:
        names = [str(name) for name in item["names"]]
        value = _read_expression(item["value"], inputs.names, len(names))
        if not columns_of(value.expression) or value.values.size != len(names):
            raise ValueError(f"the value of {item['term']!r} does not match its names")
        blocks.append(TermColumns(str(item["term"]), names, value.expression))
    return FormulaCovariates(labels, inputs, blocks, [])


def _read_expression(item: dict[str, Any], columns: list[str], max_width: int) -> Value:
    if "column" in item:
        return Value(("column", columns.index(item["column"])), np.zeros(1))
    operation, given = item["operation"], item["of"]
    if operation not in OPERATIONS or OPERATIONS[operation][1] not in (None, len(given)):
        raise ValueError(f"unknown operation {operation!r} of {len(given)} arguments")
    arguments: list[Any] = []
    for k, part in enumerate(given):
        n_axes = _TAKES_TABLE.get(operation, 0) if k == 1 else 0
        if isinstance(part, dict) and not n_axes:
            arguments.append(_read_expression(part, columns, max_width))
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
