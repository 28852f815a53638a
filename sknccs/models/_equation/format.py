"""The content of a `RiskEquation`, and its form as plain lists, numbers and text.

Reading looks a formula's operations up in a table, and runs no code. It computes nothing from the
numbers either, so the memory that it takes is in proportion to the text.
"""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import Encoding, as_text
from sknccs._typing import Floats, Ints
from sknccs.models._formula.covariates import FormulaCovariates, TermColumns
from sknccs.models._formula.expressions import MAX_KNOTS, OPERATIONS, Expression, parts
from sknccs.models._hazards.strata import Strata
from sknccs.models._terms.covariates import ModelCovariates, plain_name
from sknccs.models._windows import Span

_FORMAT = "sknccs risk equation"
# Version 2 adds "formula". Version 3 adds offsets, several causes and `_NEW_IN_3`. An equation is
# written in the lowest version that can hold it, so that the most releases can read it.
_VERSIONS = (1, 2, 3)
_NEW_IN_3 = ("group_by_row",)
# The operations whose second argument is a list of constants, and that list's numbers of axes.
_TAKES_TABLE = {"group": 1, "level": 1, "spline": 1, "lookup": 2}
_MAX_CHARACTERS = 100_000_000
_MAX_NAME_CHARACTERS = 2_000_000  # of the encoded inputs, whose names repeat their column's
_MAX_DEPTH = 300


@dataclass(frozen=True, eq=False)
class TabulatedHazard:
    """The cumulative hazard ``hazard[stratum] * exp((x - center) @ coef)`` of one cause."""

    covariates: ModelCovariates
    coef: Floats
    center: Floats
    strata: Strata
    hazard: Floats
    span: Span


@dataclass(frozen=True, eq=False)
class Equation:
    """The hazard of each cause, at points that they share.

    Attributes
    ----------
    hazards : dict of TabulatedHazard
        By cause, the predicted one first. Without competing risks, the only key is None.
    grid : array
        The tabulated times.
    positions : array of int
        The point of each of those times. Competing risks have more points in between, which say
        how the causes' hazards grow relative to each other, but not when.
    interpolate : bool
    """

    hazards: dict[int | None, TabulatedHazard]
    grid: Floats
    positions: Ints
    interpolate: bool

    @property
    def delayed(self) -> bool:
        return any(part.span.delayed for part in self.hazards.values())

    def to_text(self) -> str:
        described = {cause: _describe_hazard(part) for cause, part in self.hazards.items()}
        shared = {
            "times": self.grid.tolist(),
            "delayed_entry": self.delayed,
            "interpolate": self.interpolate,
        }
        if None in described:
            model, baseline = described[None]
            version, content = _version(self.hazards[None].covariates), model | shared | baseline
        else:
            causes = [{"cause": cause} | a | b for cause, (a, b) in described.items()]
            version, content = 3, shared | {"positions": self.positions.tolist(), "causes": causes}
        document = {"format": _FORMAT, "version": version} | content
        return json.dumps(document, indent=1, allow_nan=False)

    @classmethod
    def from_text(cls, text: str | bytes) -> Equation:
        if isinstance(text, str | bytes | bytearray) and len(text) > _MAX_CHARACTERS:
            raise ValueError(
                f"An equation may have {_MAX_CHARACTERS:,} characters, and this has {len(text):,}. "
                "Make it with fewer `times` or fewer strata."
            )
        try:
            document = json.loads(text)
        except (ValueError, TypeError, RecursionError) as error:
            raise ValueError(
                f"`text` is not complete JSON ({error}). Pass what `to_json` wrote; for a file, "
                "`Path(name).read_text()`."
            ) from error
        if not isinstance(document, dict) or document.get("format") != _FORMAT:
            raise ValueError("`text` is not a risk equation. Pass what `to_json` wrote.")
        if document.get("version") not in _VERSIONS:
            raise ValueError(
                f"The equation has the format version {document.get('version')!r:.40}, and this "
                f"sknccs reads versions up to {_VERSIONS[-1]}. Upgrade sknccs."
            )
        try:
            return cls._read(document)
        except (LookupError, TypeError, ValueError, OverflowError, RecursionError) as error:
            raise ValueError(
                f"The equation is damaged ({type(error).__name__}: {error!s:.200}). Write it again "
                "with `to_json`. Upgrade sknccs first if a later release wrote it."
            ) from error

    @classmethod
    def _read(cls, document: dict[str, Any]) -> Equation:
        grid = _numbers(document["times"], len(document["times"]))
        delayed, interpolate = (
            _of_type(document[k], bool) for k in ("delayed_entry", "interpolate")
        )
        described: dict[int | None, Any] = {None: document}
        positions = np.arange(len(grid))
        if document["version"] == 3 and "causes" in document:
            described = {_of_type(item["cause"], int): item for item in document["causes"]}
            positions = np.array([_of_type(k, int) for k in document["positions"]], dtype=np.intp)
            if not 0 < len(described) == len(document["causes"]):
                raise ValueError("it has no cause, or one twice")
        if len(grid) < 2 or (np.diff(grid) <= 0).any():
            raise ValueError("its times do not increase")
        if len(positions) != len(grid) or positions[0] or (np.diff(positions) <= 0).any():
            raise ValueError("the positions of its times do not increase from 0")
        hazards = {
            cause: _read_hazard(item, document["version"], int(positions[-1]) + 1, delayed)
            for cause, item in described.items()
        }
        return cls(hazards, grid, positions, interpolate)


def _version(reader: ModelCovariates) -> int:
    if not isinstance(reader, FormulaCovariates):
        return 1
    operations = {part[0] for block in reader.blocks for part in parts(block.expression)}
    return 3 if len(reader.offset_columns) or operations.intersection(_NEW_IN_3) else 2


def _describe_hazard(part: TabulatedHazard) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keys for the linear predictor, and those for the baseline."""
    reader, span = part.covariates, part.span
    encodings = dict(zip(reader.inputs.labels, reader.inputs.encodings, strict=True))
    # Without names, the unused columns are listed too, since they set the others' positions.
    labels = reader.labels if reader.feature_names is None else reader.inputs.labels
    model = {"columns": [_describe_column(label, encodings.get(label)) for label in labels]}
    if isinstance(reader, FormulaCovariates):
        model["formula"] = [_describe_block(b, reader.inputs.names) for b in reader.blocks]
    model["terms"] = [
        {"name": name, "coefficient": float(coef), "center": float(center)}
        for name, coef, center in zip(reader.names, part.coef, part.center, strict=True)
    ]
    strata = [
        {
            "values": part.strata.levels[s].tolist(),
            "followed": [float(span.begin[s]), float(span.end[s])],
            "cumulative_hazard": part.hazard[s].tolist(),
        }
        for s in range(len(part.strata))
    ]
    return model, {
        "stratified_by": [reader.names[j] for j in part.strata.columns],
        "strata": strata,
    }


def _read_hazard(
    described: dict[str, Any], version: int, n_points: int, delayed: bool
) -> TabulatedHazard:
    terms, strata, columns = described["terms"], described["strata"], described["columns"]
    labels = [_of_type(column["name"], str, int) for column in columns]
    if not 0 < len(set(labels)) == len(labels):
        raise ValueError("it has no column, or one twice")
    if "formula" in described:
        inputs = _read_columns([item for item in columns if item["encoding"] != "unused"])
        place = {name: j for j, name in reversed(list(enumerate(inputs.names)))}
        blocks = [_read_block(item, place) for item in described["formula"]]
        reader: ModelCovariates = FormulaCovariates(labels, inputs, blocks, [])
    else:
        reader = _read_columns(columns)
    if not reader.names or [term["name"] for term in terms] != reader.names:
        raise ValueError("its terms are not those of its columns")
    if _version(reader) > version or (version == 2 and "formula" not in described):
        raise ValueError("its content is not that of its version")
    coef = _numbers([term["coefficient"] for term in terms], len(terms))
    if (coef[reader.offset_columns] != 1).any():
        raise ValueError("an offset's coefficient is not 1")
    place = {name: j for j, name in reversed(list(enumerate(reader.names)))}
    keys = np.array([place[name] for name in described["stratified_by"]], np.intp)
    hazard = _numbers([s["cumulative_hazard"] for s in strata], len(strata), n_points)
    if (np.diff(hazard, prepend=0) < 0).any():
        raise ValueError("its cumulative hazards do not increase")
    levels = _numbers([s["values"] for s in strata], len(strata), len(keys))
    if len(set(map(tuple, levels.tolist()))) < len(levels):
        raise ValueError("a stratum is listed twice")
    begin, end = _numbers([s["followed"] for s in strata], len(strata), 2).T
    center = _numbers([term["center"] for term in terms], len(terms))
    span = Span(begin, end, delayed)
    return TabulatedHazard(reader, coef, center, Strata(keys, levels), hazard, span)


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
    labels = [column["name"] for column in columns]
    encodings, groups, n_characters = [], [], 0
    for label, column in zip(labels, columns, strict=True):
        kind, levels = column["encoding"], None
        if kind not in ("number", "binary", "flag", "indicators", "codes"):
            raise ValueError(f"unknown encoding {kind!r}")
        if kind in ("indicators", "codes"):
            texts = [_of_type(level, str) for level in _of_type(column["levels"], list)]
            if not 0 < len(set(texts)) == len(texts):
                raise ValueError("a column has no level, or one twice")
            n_characters += len(plain_name(label)) * len(texts) * (kind == "indicators")
            levels = pd.Index(texts, dtype=object)
        if n_characters > _MAX_NAME_CHARACTERS:
            raise ValueError(f"its indicators' names have over {_MAX_NAME_CHARACTERS:,} characters")
        encodings.append(Encoding(kind, levels))
        groups.append(encodings[-1].names(plain_name(label)))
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


def _describe_block(block: TermColumns, names: list[str]) -> dict[str, Any]:
    if not all(isinstance(part[0], str) for part in parts(block.expression)):
        raise ValueError(
            f"The term {block.term} of `formula` needs Python code to compute, and a risk equation "
            "holds only data. Write it with arithmetic, conditions, logarithms, `factor`, `cut`, "
            "`per_sd`, `quantiles` and `spline`, or add it to `X` as a column."
        )
    value = _describe_expression(block.expression, names)
    described = {"term": block.term, "names": block.names, "value": value}
    return described | {"offset": True} if block.is_offset else described


def _read_block(item: dict[str, Any], columns: dict[str, int]) -> TermColumns:
    names = [_of_type(name, str) for name in _of_type(item["names"], list)]
    expression, width = _read_expression(item["value"], columns, 0)
    is_offset = _of_type(item.get("offset", False), bool)
    if (width or 1) != len(names) or (is_offset and width):
        raise ValueError(f"the value of {item['term']!r} does not match its names")
    return TermColumns(_of_type(item["term"], str), names, expression, is_offset)


def _describe_expression(expression: Any, names: list[str]) -> Any:
    if not isinstance(expression, tuple):
        # JSON has no infinity, which may be a limit of `np.clip` or `cut`.
        return expression.clip(-np.finfo(float).max, np.finfo(float).max).tolist()
    operation, *arguments = expression
    if operation == "column":
        return {"column": names[arguments[0]]}
    return {"operation": operation, "of": [_describe_expression(item, names) for item in arguments]}


def _read_expression(item: Any, columns: dict[str, int], depth: int) -> tuple[Expression, int]:
    """The expression, and its number of columns; 0 for one that gives a vector."""
    if depth > _MAX_DEPTH:
        raise ValueError(f"its operations are nested over {_MAX_DEPTH} deep")
    if "column" in _of_type(item, dict):
        return ("column", columns[item["column"]]), 0
    operation, given = item["operation"], _of_type(item["of"], list)
    if operation not in OPERATIONS or OPERATIONS[operation][1] not in (None, len(given)):
        raise ValueError(f"unknown operation {operation!r} of {len(given)} arguments")
    arguments: list[Any] = []
    widths = []
    for k, part in enumerate(given):
        n_axes = _TAKES_TABLE.get(operation, 0) if k == 1 else 0
        if isinstance(part, dict) and not n_axes:
            argument, width = _read_expression(part, columns, depth + 1)
            arguments.append(argument)
            widths.append(width)
        else:
            arguments.append(_read_constant(part, operation, n_axes))
    return (operation, *arguments), _width(operation, arguments, widths)


def _read_constant(given: Any, operation: str, n_axes: int) -> Floats:
    constant = np.array(given, dtype=float)
    if constant.ndim != n_axes or not constant.size or not np.isfinite(constant).all():
        raise ValueError(f"a constant of {operation!r} has a gap or the wrong shape")
    if operation in ("group", "spline") and n_axes and (constant[1:] <= constant[:-1]).any():
        raise ValueError(f"the limits of {operation!r} do not increase")
    if operation == "spline" and not 3 <= constant.size <= MAX_KNOTS:
        raise ValueError(f"a spline must have 3 to {MAX_KNOTS} knots")
    return constant


def _width(operation: str, arguments: list[Any], widths: list[int]) -> int:
    """The width of an operation's result, from those of the expressions that it takes."""
    if operation == "interact":
        is_valid = len(widths) == 2
    elif operation == "group_by_row":
        is_valid = len(widths) == 2 and not widths[0] and widths[1] > 0
    elif operation == "position":
        is_valid = 0 < len(widths) == len(arguments) and not any(widths)
    else:
        is_valid = len(widths) > 0 and not any(widths)
    if not is_valid:
        raise ValueError(f"the arguments of {operation!r} have the wrong shape")
    if operation == "interact":
        return (widths[0] or 1) * (widths[1] or 1)
    if operation == "spline":
        return len(arguments[1]) - 1
    return arguments[1].shape[1] if operation == "lookup" else 0


def _of_type(value: Any, *types: type) -> Any:
    if type(value) not in types:
        raise TypeError(f"it has a {type(value).__name__} in place of a {types[0].__name__}")
    return value


def _numbers(values: Any, *shape: int) -> Floats:
    array = np.array(values, dtype=float)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError("a list of numbers has a gap or the wrong length")
    return array
