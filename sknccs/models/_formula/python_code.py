"""Parts of a formula that have no operation of their own, and run as the user's Python."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import as_text
from sknccs._typing import Floats
from sknccs.models._formula.expressions import NUMPY_FUNCTIONS, Value, combine

_MOST_STEPS = 1000
_NOT_ROW_WISE = (
    "Its value in a row depends on the other rows, so predictions would change with the rows that "
    "are asked for. Use `center`, `per_sd` or `quantiles`, which keep what they learn, or write "
    "the numbers out."
)


@cache
def namespace() -> dict[str, Any]:
    """The names that a formula can use besides the columns and Python's own."""
    from formulaic.transforms import TRANSFORMS

    # As in R, `sqrt` and `sin` need no prefix.
    bare = [name for name, n in NUMPY_FUNCTIONS.items() if n == 1]
    bare += ["expm1", "sign", "trunc", "sin", "cos", "tan", "tanh", "pi"]
    return {
        **{name: getattr(np, name) for name in bare},
        **TRANSFORMS,
        "pd": pd,
        "c": lambda *values: np.hstack(values),
        "seq": _seq,
        "bs": _b_spline,
        "exp10": lambda x: 10.0**x,
        "_number": _number,
    }


def _seq(start: float, end: float, by: float | None = None) -> Floats:
    """R's `seq`, which includes its end."""
    step = (1 if end >= start else -1) if by is None else by
    if not 0 <= (n_steps := (end - start) / step + 1e-10) <= _MOST_STEPS:
        raise ValueError(f"`seq` must reach its end in at most {_MOST_STEPS:,} steps.")
    return start + step * np.arange(int(n_steps) + 1, dtype=float)


def _b_spline(*arguments: Any, **options: Any) -> Any:
    """formulaic's `bs`, with R's arguments. As in R, its outer pieces go on beyond its range."""
    from formulaic.transforms import basis_spline

    if "Boundary_knots" in options:
        options["lower_bound"], options["upper_bound"] = options.pop("Boundary_knots")
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    if options.get("knots") is not None:
        options["knots"] = np.sort(np.atleast_1d(options["knots"]))
    return basis_spline(*arguments, **{"extrapolation": "extend", **options})


def _number(operand: Any) -> Any:
    """An operand of arithmetic, in which conditions and whole numbers count as floats."""
    is_exact = getattr(getattr(operand, "dtype", None), "kind", "f") in "biu"
    return operand.astype(float) if is_exact else operand


@lru_cache(maxsize=256)
def _compiled(source: str) -> CodeType:
    return compile(source, "<formula>", "eval")


def run(source: str, **variables: Any) -> Any:
    """Evaluate a piece of the `formula` parameter. Text from a file must never come here."""
    return eval(_compiled(source), {**namespace(), **variables})


@dataclass(eq=False)
class PythonCode:
    """An operation whose arguments are called `_0`, `_1`, ... in its source.

    Attributes
    ----------
    source : str
    arguments : list of Value
        The kind of each argument, without its values.
    state : dict
        What one of formulaic's transforms learned; `_state` in the source.
    levels : Index or None
        The result's groups, as text.
    drops_first : bool
        Whether the result's first column is left out.
    """

    source: str
    arguments: list[Value]
    state: dict[str, Any] = field(default_factory=dict)
    levels: pd.Index | None = None
    drops_first: bool = False

    def __call__(self, *arguments: Floats) -> Floats:
        result = self.result(*arguments)
        if self.levels is None:
            values = np.asarray(result, dtype=float)
        else:
            codes, found = pd.factorize(pd.Series(result))
            position = np.r_[self.levels.get_indexer([as_text(level) for level in found]), -1]
            values = np.where(position < 0, np.nan, position)[codes]
        if values.shape[:1] != arguments[0].shape[:1]:
            raise ValueError(_NOT_ROW_WISE)
        # A comparison in the user's code would turn a NaN into an ordinary 0.
        gaps = np.isnan(np.column_stack(arguments)).any(axis=1)
        return np.where(gaps, np.nan, (values[:, 1:] if self.drops_first else values).T).T

    def result(self, *arguments: Floats) -> Any:
        variables = {
            f"_{k}": _as_pandas(values, kind)
            for k, (values, kind) in enumerate(zip(arguments, self.arguments, strict=True))
        }
        with np.errstate(all="ignore"):
            result = run(self.source, _state=self.state, **variables)
        result = getattr(result, "__wrapped__", result)
        return np.column_stack(list(result.values())) if isinstance(result, dict) else result


def learn_code(
    source: str, arguments: list[Value], *, is_basis: bool = False, is_mapping: bool = False
) -> Value:
    """Run code on the training rows.

    A basis is a set of curves of the first argument. A mapping's numbers are never groups.
    """
    code = PythonCode(source, [replace(argument, values=np.empty(0)) for argument in arguments])
    columns = [argument.values for argument in arguments]
    result, is_logical, cells = code.result(*columns), False, None
    if np.ndim(result) == 1:
        column = pd.Series(result).infer_objects()
        is_logical = column.dtype.kind == "b"
        if column.dtype.kind == "O":
            groups = column.astype("category").cat.remove_unused_categories().cat.categories
            is_logical = groups.dtype.kind == "b"
            if not is_logical and (groups.dtype.kind == "O" or not is_mapping):
                code.levels = pd.Index([as_text(level) for level in groups], dtype=object)
                cells = pd.Series(groups, dtype=column.dtype)
    value = combine(code, *arguments, levels=code.levels, is_logical=is_logical, cells=cells)
    _check_row_wise(code, columns, value.values)
    if value.values.ndim == 1 or not np.isfinite(value.values).all():
        return value
    width = value.values.shape[1]
    if width > 1 and np.allclose(value.values.sum(axis=1), 1, rtol=0, atol=1e-9):
        # Such a basis, as from `cr`, spans the constant, which the model has already.
        code.drops_first = True
        value, width = combine(code, *arguments), width - 1
    value = replace(value, labels=[str(k + 1) for k in range(width)])
    return _with_linear_part(value, columns[0]) if is_basis and width > 1 else value


def _as_pandas(values: Floats, kind: Value) -> Any:
    """An argument as the user's table has it. It is a copy, since code may write to it."""
    if values.ndim > 1:
        return values.copy()
    if kind.groups is None:
        is_whole = kind.is_integer and (values == np.rint(values)).all()
        return pd.Series(values.astype(np.int64 if is_whole else float))
    # The caller makes the result NaN in the rows that have a gap.
    codes = np.nan_to_num(values).astype(np.intp)
    if kind.cells is not None:
        return kind.cells.take(codes).reset_index(drop=True)
    if kind.is_logical:
        return pd.Series(values if kind.is_recoded else values != 0, copy=True)
    return pd.Series(pd.Categorical.from_codes(codes, kind.levels, ordered=True))


def _check_row_wise(code: PythonCode, columns: list[Floats], values: Floats) -> None:
    """Refuse code such as ``x - x.mean()``, by running it on the lower and upper halves alone."""
    order = np.argsort(columns[-1].reshape(len(values), -1)[:, 0], kind="stable")
    for rows in np.array_split(order, min(2, len(order))):
        try:
            again = code(*(column[rows] for column in columns))
        except ValueError as error:
            raise ValueError(_NOT_ROW_WISE) from error
        if not np.allclose(again, values[rows], rtol=1e-9, atol=1e-12, equal_nan=True):
            raise ValueError(_NOT_ROW_WISE)


def _with_linear_part(basis: Value, x: Floats) -> Value:
    """Add the test of non-linearity, if a combination of the columns is a straight line."""
    columns, x = basis.values - basis.values.mean(axis=0), x - x.mean()
    line = np.linalg.lstsq(columns, x)[0]
    is_exact = np.allclose(columns @ line, x, rtol=0, atol=1e-8 * np.abs(x).max())
    return replace(basis, tests={"non-linear": line}) if is_exact else basis
