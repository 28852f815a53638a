"""A model's reader of `X`, which also knows how the matrix's columns group into terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import Covariates, as_frame, as_text
from sknccs._typing import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Term:
    """Columns of the matrix that are tested together.

    Attributes
    ----------
    name : str
        A column of `X`, or a term of the formula as it was written.
    columns : array of int
        Empty if the strata absorb the term.
    is_indicator : bool
        Whether the columns mark groups of people, who can be counted.
    reference : str or None
        The name of the row for the group that has 0 in every column, such as "smoking[never]".
    tests : dict
        Coefficients of a simpler shape, up to a factor, by the name of the test that uses them.
        "trend" tests that factor, and "non-linear" the departure from that shape.
    is_curve : bool
        Whether the term has a spline among its factors, so that no coefficient is a ratio alone.
    """

    name: str
    columns: Ints
    is_indicator: bool = False
    reference: str | None = None
    tests: dict[str, Floats] = field(default_factory=dict)
    is_curve: bool = False


class ModelCovariates(Covariates):
    """The columns of `X` as they are, each one a term. `FormulaCovariates` overrides this.

    The matrix is made in two steps: `inputs` encodes the columns of `X` that the model reads, and
    `expand` turns those into the matrix.
    """

    # Whether a formula removed the intercept, and has no groups whose levels add up to it.
    lacks_constant = False

    @property
    def offset_columns(self) -> Ints:
        """The columns of the matrix whose coefficient is 1. They belong to none of `terms`."""
        return np.empty(0, dtype=np.intp)

    @property
    def implied_columns(self) -> Ints:
        """The columns for stratum variables that a formula does not name."""
        return np.empty(0, dtype=np.intp)

    @property
    def inputs(self) -> Covariates:
        """The reader of the columns of `X` that the model uses."""
        return self

    @property
    def input_positions(self) -> Ints:
        """The positions of those columns in the training `X`."""
        return np.arange(self.n_features)

    def expand(self, encoded: Floats, wanted: Bools | None = None) -> Floats:
        """The matrix, from that of `inputs`. Only the `wanted` columns need be right.

        Nothing is checked or learned: a value that cannot be computed is NaN or infinite.
        """
        return encoded

    @property
    def uses(self) -> Bools:
        """Whether each column of the matrix is made from each column of `X`."""
        return self.source[:, None] == np.arange(self.n_features)

    def largest_of_sources(self, values: Floats) -> Floats:
        """For each column of the matrix, the largest value of the columns of `X` that it uses."""
        return values[self.source]

    def key_columns(self, keys: Sequence[int]) -> Ints:
        """The column of the matrix for each stratum variable, given by its position in `X`."""
        return np.searchsorted(self.source, keys)

    @cached_property
    def terms(self) -> list[Term]:
        ends = np.searchsorted(self.source, np.arange(self.n_features + 1))
        terms = []
        for j, (label, encoding) in enumerate(zip(self.labels, self.encodings, strict=True)):
            name, reference = plain_name(label), None
            if encoding.kind == "indicators" and encoding.levels is not None:
                reference = f"{name}[{as_text(encoding.levels[0])}]"
            is_indicator = encoding.kind in ("indicators", "flag", "binary")
            terms.append(Term(name, np.arange(ends[j], ends[j + 1]), is_indicator, reference))
        return terms

    def columns(self, X: Any, positions: Sequence[int] | Ints) -> pd.DataFrame:
        """The columns of a new table that were at these positions in the training `X`."""
        frame, labels = as_frame(X), [self.labels[j] for j in positions]
        return frame[labels] if set(labels) <= set(frame.columns) else frame.iloc[:, positions]


def plain_name(label: Any) -> str:
    """A column's name in formulas and tables: "x0" for the first column of an array."""
    return f"x{label}" if isinstance(label, int) else str(label)
