"""The reader of `X` for a model with a formula."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sknccs._tables import Covariates, as_frame, examples
from sknccs._typing import Bools, Floats, Ints
from sknccs._warnings import warn
from sknccs.models._formula.expressions import Expression, columns_of, evaluate, parts
from sknccs.models._terms.covariates import ModelCovariates, Term


class Block(NamedTuple):
    """Adjacent columns of the matrix, and the expression that gives them."""

    term: str
    names: list[str]
    expression: Expression


class FormulaCovariates(ModelCovariates):
    """A fitted formula. Its matrix has the terms' columns, and then one for each stratum variable.

    `source` is the first column of `X` that each is made from; `uses` has them all.

    Parameters
    ----------
    labels : list
        All the columns of the training `X`.
    inputs : Covariates
        The reader of those that the formula and the strata use.
    blocks : list of Block
    terms : list of Term
    """

    def __init__(
        self, labels: list[Any], inputs: Covariates, blocks: list[Block], terms: list[Term]
    ) -> None:
        self.labels, self.n_features = labels, len(labels)
        self.feature_names = labels if all(isinstance(label, str) for label in labels) else None
        self._inputs, self.blocks, self.terms = inputs, blocks, terms
        self._positions = np.array([labels.index(label) for label in inputs.labels])
        self.names = [name for block in blocks for name in block.names]
        self._ends = np.cumsum([0, *(len(block.names) for block in blocks)])
        self._uses = np.zeros((len(self.names), len(labels)), dtype=bool)
        for block, columns in zip(blocks, self._slices, strict=True):
            self._uses[columns, self._positions[inputs.source[columns_of(block.expression)]]] = True
        self.source = self._uses.argmax(axis=1)

    def __repr__(self) -> str:
        return f"FormulaCovariates({self.names})"

    @property
    def inputs(self) -> Covariates:
        return self._inputs

    @property
    def input_positions(self) -> Ints:
        return self._positions

    @property
    def uses(self) -> Bools:
        return self._uses

    @property
    def _slices(self) -> list[slice]:
        return list(map(slice, self._ends[:-1], self._ends[1:]))

    def largest_of_sources(self, values: Floats) -> Floats:
        return np.where(self._uses, values, -np.inf).max(axis=1)

    def key_columns(self, keys: Sequence[int]) -> Ints:
        return np.arange(len(self.names) - len(keys), len(self.names))

    def transform(self, X: Any) -> Floats:
        frame = as_frame(X)
        is_bare = all(isinstance(label, int) for label in frame.columns)
        if is_bare and not (isinstance(X, pd.DataFrame) and set(self.labels) == set(frame.columns)):
            if frame.shape[1] != self.n_features:
                raise ValueError(
                    f"X has {frame.shape[1]} features, but the model is expecting "
                    f"{self.n_features} features as input. Pass a table with column names."
                )
            if self.feature_names is not None:
                warn(
                    "X does not have valid feature names, but the model was fitted with feature "
                    "names",
                    UserWarning,
                )
            frame = frame.set_axis(self.labels, axis=1)
        elif self.feature_names is None and not set(self.inputs.labels) <= set(frame.columns):
            raise ValueError(
                f"`X` has the columns {examples(frame.columns)}, but the formula was fitted on "
                f"{examples(self.labels)}. Pass the same kind of table."
            )
        if set(self.inputs.labels) <= set(frame.columns):
            frame = frame[self.inputs.labels]
        return self.checked(self.expand(self.inputs.transform(frame)), frame)

    def expand(self, encoded: Floats, wanted: Bools | None = None) -> Floats:
        matrix = np.zeros((len(encoded), len(self.names)), order="F")
        known: dict[int, Floats] = {}
        for block, columns in zip(self.blocks, self._slices, strict=True):
            if wanted is None or wanted[columns].any():
                values = evaluate(block.expression, encoded, known)
                matrix[:, columns] = values.reshape(len(encoded), -1)
        return matrix

    def checked(self, matrix: Floats, frame: pd.DataFrame) -> Floats:
        """`matrix`, unless a term could not be computed from some rows of `frame`."""
        if np.isfinite(matrix).all():
            return matrix
        for block, columns in zip(self.blocks, self._slices, strict=True):
            if (rows := ~np.isfinite(matrix[:, columns]).all(axis=1)).any():
                found = self.columns(frame, np.flatnonzero(self._uses[columns.start]))[rows]
                where = " and ".join(
                    f"{name!r} is {examples(values.unique(), 3)}" for name, values in found.items()
                )
                cause = "Change the term or those values: a logarithm needs values above 0."
                if any(map(_has_levels, parts(block.expression))):
                    cause = (
                        "A level not seen in training has no coefficient: merge rare levels, and "
                        "let the limits of any groups cover every value."
                    )
                raise ValueError(
                    f"The term {block.term} of `formula` is missing (NaN) or infinite in "
                    f"{rows.sum():,} rows of `X`, where {where}. {cause}"
                )
        return matrix


def _has_levels(expression: Expression) -> bool:
    return expression[0] == "level" or getattr(expression[0], "levels", None) is not None
