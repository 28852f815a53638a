"""A part of a formula while it is being learned."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import examples, match_strata
from sknccs._typing import Floats
from sknccs.models._formula.expressions import Expression, apply


@dataclass(frozen=True, eq=False)
class Value:
    """An expression, with its values in the training rows.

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
    """

    expression: Expression
    values: Floats
    levels: pd.Index | None = None
    reference: int = 0
    coding: Floats | None = None
    labels: list[str] | None = None
    tests: dict[str, Floats] = field(default_factory=dict)

    @property
    def is_binary(self) -> bool:
        return self.values.ndim == 1 and bool(((self.values == 0) | (self.values == 1)).all())

    def position_of(self, level: Any) -> int:
        """The position of a level that the formula names; for yes/no values, 0 or 1."""
        levels = pd.Index([0, 1]) if self.levels is None else self.levels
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
