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

_NOT_ROW_WISE = (
    "Its value in a row depends on the other rows, so predictions would change with the rows that "
    "are asked for. Use `center`, `per_sd` or `quantiles`, which keep what they learn, or write "
    "the numbers out."
)


@cache
def namespace() -> dict[str, Any]:
    """The names that a formula can use besides the columns and Python's own."""
    from formulaic.transforms import TRANSFORMS

    # As in R, `sqrt` and `log2` need no prefix.
    bare = {name: getattr(np, name) for name, n in NUMPY_FUNCTIONS.items() if n == 1}
    return {**bare, **TRANSFORMS, "pd": pd}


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
    argument_levels : list
        For each argument, its groups or None.
    state : dict
        What one of formulaic's transforms learned; `_state` in the source.
    levels : Index or None
        The result's groups, as text.
    drops_first : bool
        Whether the result's first column is left out.
    """

    source: str
    argument_levels: list[pd.Index | None]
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
            f"_{k}": _as_pandas(values, levels)
            for k, (values, levels) in enumerate(zip(arguments, self.argument_levels, strict=True))
        }
        with np.errstate(all="ignore"):
            result = run(self.source, _state=self.state, **variables)
        result = getattr(result, "__wrapped__", result)
        return np.column_stack(list(result.values())) if isinstance(result, dict) else result


def learn_code(source: str, arguments: list[Value], *, is_basis: bool) -> Value:
    """Run code on the training rows. A basis is a set of curves of the first argument."""
    code = PythonCode(source, [argument.levels for argument in arguments])
    columns = [argument.values for argument in arguments]
    result = code.result(*columns)
    if np.ndim(result) == 1 and (column := pd.Series(result).infer_objects()).dtype.kind == "O":
        groups = column.astype("category").cat.remove_unused_categories().cat.categories
        # Mapping groups to numbers gives scores, although pandas keeps them categorical.
        if groups.dtype.kind == "O" or all(levels is None for levels in code.argument_levels):
            code.levels = pd.Index([as_text(level) for level in groups], dtype=object)
    value = combine(code, *arguments, levels=code.levels)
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


def _as_pandas(values: Floats, levels: pd.Index | None) -> Any:
    if levels is None:
        return pd.Series(values) if values.ndim == 1 else values
    codes = np.nan_to_num(values, nan=-1).astype(np.intp)
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=True))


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
