"""A fitted formula's arithmetic, as trees of named operations.

An expression is a tuple: the name of an operation, then its arguments, which are expressions or
constant arrays. ``("column", j)`` is column j of the encoded inputs. Every value is a float, and
a group is the position of its level. A value that cannot be computed is NaN, and stays so.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sknccs._numerics.splines import natural_spline
from sknccs._tables import examples, match_strata
from sknccs._typing import Floats

Expression = tuple[Any, ...]

MAX_KNOTS = 500  # a spline's basis takes memory in the square of their number


def _keeping_nan(function: Callable[..., Any]) -> Callable[..., Floats]:
    """A comparison or a logical function that gives 0 or 1, and NaN where an argument is NaN."""

    def apply(*arguments: Floats) -> Floats:
        return np.where(np.isnan(sum(map(np.abs, arguments))), np.nan, function(*arguments))

    return apply


def _where(condition: Floats, if_true: Floats, if_false: Floats) -> Floats:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, if_true, if_false))


def _group(x: Floats, limits: Floats) -> Floats:
    """The number of limits below x, so that groups are closed on the right."""
    return np.where(np.isfinite(x), np.searchsorted(limits, x), np.nan)


def _group_by_row(x: Floats, limits: Floats) -> Floats:
    """`_group`, with a row of limits for each x."""
    is_known = np.isfinite(x) & ~np.isnan(limits[:, 0])
    return np.where(is_known, (limits < x[:, None]).sum(axis=1), np.nan)


def _level(x: Floats, levels: Floats) -> Floats:
    """The position of x among the levels. Fractions may differ by the rounding of float32."""
    order = np.argsort(levels)
    found = order[np.searchsorted((levels[order][1:] + levels[order][:-1]) / 2, x)]
    tolerance = 1e-7 * np.abs(levels) * (levels != np.rint(levels))
    return np.where(np.abs(x - levels[found]) <= tolerance[found], found, np.nan)


def _position(*indicators: Floats) -> Floats:
    """The level that a column's indicators mark; the first level has no indicator."""
    return np.column_stack(indicators) @ np.arange(1, len(indicators) + 1)


def _lookup(level: Floats, table: Floats) -> Floats:
    """The row of `table` for each level; NaN for one that it lacks."""
    padded = np.concatenate([table, np.full((1, *table.shape[1:]), np.nan)])
    return padded[np.where((level >= 0) & (level < len(table)), level, -1).astype(np.intp)]


def _interact(first: Floats, second: Floats) -> Floats:
    """The products of every pair of columns; those of `first` vary fastest."""
    n = len(first)
    return (second.reshape(n, -1, 1) * first.reshape(n, 1, -1)).reshape(n, -1)


# The functions that a formula may call by their NumPy names, and how many arguments each takes.
NUMPY_FUNCTIONS = {
    **dict.fromkeys(["log", "log2", "log10", "log1p", "exp", "exp2", "sqrt", "cbrt"], 1),
    **dict.fromkeys(["abs", "square", "floor", "ceil", "negative", "arcsinh"], 1),
    **dict.fromkeys(["add", "subtract", "multiply", "divide", "floor_divide", "power"], 2),
    **dict.fromkeys(["minimum", "maximum"], 2),
    "clip": 3,
}
# The operations that give true or false, likewise.
LOGIC = {
    **dict.fromkeys(["less", "less_equal", "greater", "greater_equal", "equal", "not_equal"], 2),
    **dict.fromkeys(["logical_and", "logical_or"], 2),
    "logical_not": 1,
}

# Each operation's function, and its number of arguments if that is fixed.
OPERATIONS: dict[str, tuple[Callable[..., Floats], int | None]] = {
    **{name: (getattr(np, name), n) for name, n in NUMPY_FUNCTIONS.items()},
    **{name: (_keeping_nan(getattr(np, name)), n) for name, n in LOGIC.items()},
    "where": (_where, 3),
    "group": (_group, 2),
    "group_by_row": (_group_by_row, 2),
    "level": (_level, 2),
    "position": (_position, None),
    "lookup": (_lookup, 2),
    "spline": (natural_spline, 2),
    "interact": (_interact, 2),
}


def evaluate(expression: Any, encoded: Floats, known: dict[int, Floats]) -> Floats:
    """The value of an expression for each row. `known` holds shared subexpressions, by `id`."""
    if not isinstance(expression, tuple):
        return expression
    if id(expression) not in known:
        operation, *arguments = expression
        if operation == "column":
            value = encoded[:, arguments[0]]
        else:
            value = apply(operation, *(evaluate(item, encoded, known) for item in arguments))
        known[id(expression)] = value
    return known[id(expression)]


def apply(operation: Any, *arguments: Floats) -> Floats:
    """One operation: a name in `OPERATIONS`, or a piece of the user's own Python."""
    function = OPERATIONS[operation][0] if isinstance(operation, str) else operation
    with np.errstate(all="ignore"):
        return function(*arguments)


def parts(expression: Any) -> list[Expression]:
    """The expression and all those inside it."""
    if not isinstance(expression, tuple):
        return []
    return [expression, *(part for argument in expression[1:] for part in parts(argument))]


def columns_of(expression: Expression) -> list[int]:
    """The columns of the encoded inputs that an expression reads."""
    return sorted({part[1] for part in parts(expression) if part[0] == "column"})


@dataclass(frozen=True, eq=False)
class Value:
    """A part of a formula while it is learned: its expression and its training values.

    Attributes
    ----------
    expression : Expression
    values : array of shape (n,) or (n, len(labels))
    levels : Index or None
        The groups, if `values` are positions among them.
    reference : int
        The level that the others are compared with.
    coding : array of shape (n_levels, len(labels)), or None
        Contrasts that replace those against `reference`.
    labels : list of str, or None
        The names of the columns of `coding`, or of `values` if that has several.
    tests : dict
        Further hypotheses on the coefficients, by name; see `Term`.
    is_logical : bool
        Whether it is a condition, or a yes/no column that is not numbers. It is 0 or 1 in
        arithmetic, and two groups in an interaction.
    is_integer : bool
        Whether it is a column of `X` with a type for whole numbers.
    cells : Series or None
        For groups, and for yes/no as text, what the user's column holds at each position.
    is_recoded : bool
        Whether the user's column is text that cannot be rebuilt from `values`: numbers as text,
        or several spellings of yes and no.
    phrases : list of str, or None
        What a paper would call each level, or the unit of a number.
    learned : list or None
        The limits or the moments that its outermost function learned. That function takes them as
        `_learned`, so that several models can share them.
    """

    expression: Expression
    values: Floats
    levels: pd.Index | None = None
    reference: int = 0
    coding: Floats | None = None
    labels: list[str] | None = None
    tests: dict[str, Floats] = field(default_factory=dict)
    is_logical: bool = False
    is_integer: bool = False
    cells: pd.Series | None = None
    is_recoded: bool = False
    phrases: list[str] | None = None
    learned: list[Any] | None = None

    @property
    def is_binary(self) -> bool:
        return self.values.ndim == 1 and bool(((self.values == 0) | (self.values == 1)).all())

    @property
    def groups(self) -> pd.Index | None:
        """The levels, also of a condition."""
        if not self.is_logical:
            return self.levels
        return pd.Index([False, True] if self.cells is None else self.cells.tolist())

    def position_of(self, level: Any) -> int:
        """The position of a level that the formula names; for yes/no values, 0 or 1."""
        levels = self.groups
        assert levels is not None
        known = pd.DataFrame({0: levels})
        position = int(match_strata(pd.DataFrame({0: [level]}), [0], known, "formula")[0])
        if position < 0:
            raise ValueError(f"There is no level {level!r}. The levels are {examples(levels, 10)}.")
        return position


def combine(operation: Any, *arguments: Any, **description: Any) -> Value:
    """Apply an operation to Values and constants."""
    given = [a if isinstance(a, Value) else np.asarray(a, dtype=float) for a in arguments]
    return Value(
        (operation, *(a.expression if isinstance(a, Value) else a for a in given)),
        apply(operation, *(a.values if isinstance(a, Value) else a for a in given)),
        **description,
    )
