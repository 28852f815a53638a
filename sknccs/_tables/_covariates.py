"""The models' reader of `X`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables._codes import column_limits, warn_if_codes, warn_if_new_codes
from sknccs._tables._containers import as_column, as_frame, is_numeric
from sknccs._tables._encoding import BINARY, NUMBER, Encoding, learn_encoding
from sknccs._tables._messages import (
    EMPTY_COLUMN_HINT,
    MissingValuesError,
    count,
    empty_rows_hint,
    examples,
    show,
)
from sknccs._tables._names import near_miss
from sknccs._tables._text import as_text
from sknccs._typing import Floats, Ints
from sknccs._warnings import warn
from sknccs.exceptions import ExtrapolationWarning

_PROBES, _MANY = 100, 20  # rows that are read; distinct values that are not just a few people's


class MissingCovariatesError(ValueError):
    """A table of covariates has NaN or infinite values.

    `finding` says where they are, `way_out` is the advice, and `columns` lists the columns at
    fault. A caller with better advice raises ``MissingCovariatesError(error.finding, ...)``.
    """

    def __init__(self, finding: str, way_out: str = "", columns: Sequence[Any] = ()) -> None:
        super().__init__(finding, way_out, columns)
        self.finding, self.way_out, self.columns = finding, way_out, columns

    def __str__(self) -> str:
        return f"{self.finding} {self.way_out}".rstrip()


@dataclass(eq=False)
class Covariates:
    """Turns a table into a matrix of floats, in the same way at fitting and at prediction.

    Attributes
    ----------
    names : list of str
        One for each column of the matrix: "age", "sex[M]", or "x0" for an array.
    source : ndarray of int
        The column of `X` that each column of the matrix comes from.
    references : dict
        The reference level of each column of `X` that became indicators.
    n_features : int
        The number of columns of `X`.
    feature_names : list of str or None
        Their names, if all are strings.
    limits : ndarray of shape (2, n_columns) or None
        The minimum and maximum of each column of the training matrix, if that was seen; NaN
        for a stratum variable.
    """

    names: list[str]
    source: Ints
    references: dict[str, str]
    n_features: int
    feature_names: list[str] | None
    labels: list[Any]
    encodings: list[Encoding]
    _owner: str
    _missing_hint: str
    limits: Floats | None = None
    _name: str = "X"

    @classmethod
    def learn(
        cls,
        X: Any,
        keys: Sequence[int] = (),
        *,
        missing_hint: str = "",
        owner: str = "the model",
        weight: Floats | None = None,
        name: str = "X",
    ) -> tuple[Covariates, Floats]:
        """The reader for tables like `X`, and the matrix of `X`, which may share its memory.

        The columns at the positions `keys` are stratum variables: each stays one column, of its
        numbers or of codes for its levels. `missing_hint` ends the error for NaN. Rows whose
        `weight` is 0 are not searched for codes such as -99. Messages call the table `name`.
        """
        frame = _read_frame(X, name)
        labels = frame.columns.tolist()
        encodings = [NUMBER] * len(labels)
        dtypes = frame.dtypes.tolist()
        for j, dtype in enumerate(dtypes):
            if not is_numeric(dtype):
                try:
                    encodings[j] = learn_encoding(*_column(frame, j, name), is_key=j in keys)
                except MissingValuesError:
                    # Encoding meets the same gaps, and reports them with the other columns'.
                    encodings[j] = Encoding("codes", pd.Index([]))
        plain = [f"x{label}" if isinstance(label, int) else str(label) for label in labels]
        names = [encoding.names(text) for encoding, text in zip(encodings, plain, strict=True)]
        reader = cls(
            names=[text for group in names for text in group],
            source=np.repeat(np.arange(len(labels)), [len(group) for group in names]),
            references={
                text: as_text(encoding.levels[0])
                for encoding, text in zip(encodings, plain, strict=True)
                if encoding.kind == "indicators" and encoding.levels is not None
            },
            n_features=len(labels),
            feature_names=labels if all(isinstance(label, str) for label in labels) else None,
            labels=labels,
            encodings=encodings,
            _owner=owner,
            _missing_hint=missing_hint,
            _name=name,
        )
        matrix, limits = reader._encode(frame, dtypes)
        for j in np.flatnonzero(((limits == 0) | (limits == 1)).all(axis=0)).tolist():
            values, column = matrix[:, j], reader.source[j]
            if encodings[column] is NUMBER and ((values == 0) | (values == 1)).all():
                reader.encodings[column] = BINARY
        limits[:, np.searchsorted(reader.source, keys)] = np.nan
        reader.limits = limits
        used = matrix if weight is None or weight.all() else matrix[weight != 0]
        warn_if_codes(used, limits, reader._measurement_name)
        return reader, matrix

    def transform(self, X: Any) -> Floats:
        """The matrix of another table, which may share its memory."""
        frame = self._arrange(_read_frame(X, self._name), is_table=isinstance(X, pd.DataFrame))
        matrix, limits = self._encode(frame, frame.dtypes.tolist())
        fitted = self.limits
        if fitted is not None and not warn_if_new_codes(
            matrix, limits, fitted, self._measurement_name
        ):
            self._warn_if_on_another_scale(matrix, fitted)
        return matrix

    def _warn_if_on_another_scale(self, matrix: Floats, fitted: Floats) -> None:
        """Warn of a column that lies mostly outside the `fitted` minimum and maximum.

        A few values must be far outside, since they may be unusual people's. A median of 0 is taken
        for a reference.
        """
        probes = np.sort(matrix[:: max(len(matrix) // _PROBES, 1)], axis=0)
        tenth, (least, most) = len(probes) // 10, fitted
        low, median, high = probes[[tenth, len(probes) // 2, -1 - tenth]]
        distance = np.maximum(least - high, low - most)
        for j in np.flatnonzero((distance > 0) & (median != 0) & (least < most)).tolist():
            is_narrow = least[j] > most[j] / 20  # a skewed marker's minimum says little
            is_far = distance[j] > most[j] - least[j] or (is_narrow and high[j] < least[j] / 3)
            name = self._measurement_name(j)
            if name and (is_far or len(np.unique(probes[:, j])) >= _MANY):
                warn(
                    f"{name} is typically {median[j]:.4g}, but {self._owner} was fitted on values "
                    f"from {least[j]:.4g} to {most[j]:.4g}. If the unit or a transformation "
                    "differs, convert the column. If not, these predictions are extrapolations.",
                    ExtrapolationWarning,
                )
                return

    def _measurement_name(self, position: int) -> str | None:
        """The name for messages of a column of the matrix, if it holds numbers as given."""
        j = self.source[position]
        is_measurement = self.encodings[j].kind in ("number", "binary")
        return f"`{self._name}` column {show(self.labels[j])}" if is_measurement else None

    def _arrange(self, frame: pd.DataFrame, *, is_table: bool) -> pd.DataFrame:
        """The fitted columns in the fitted order: by name if both tables have names."""
        labels = frame.columns.tolist()
        if labels == self.labels:
            return frame
        present = set(labels)
        absent = [label for label in self.labels if label not in present]
        named, was_named = _has_names(labels), _has_names(self.labels)
        if not absent and (named or (is_table and len(labels) == self.n_features)):
            return frame[self.labels]
        if named and was_named:
            raise ValueError(
                f"`{self._name}` lacks {count(len(absent), 'column')} that {self._owner} was "
                f"fitted on: {examples(absent, 20)}. It has {examples(labels, 20)}."
                + near_miss(labels, absent[0])
            )
        if len(labels) != self.n_features:
            raise ValueError(
                f"X has {len(labels)} features, but {self._owner} is expecting "
                f"{self.n_features} features as input."
            )
        if was_named:
            warn(
                f"X does not have valid feature names, but {self._owner} was fitted with feature "
                "names",
                UserWarning,
            )
        elif named:
            warn(
                f"X has feature names, but {self._owner} was fitted without feature names",
                UserWarning,
            )
        return frame

    def _encode(self, frame: pd.DataFrame, dtypes: list[Any]) -> tuple[Floats, Floats]:
        """The matrix, and the minimum and maximum of each of its columns."""
        plain = all(encoding.kind in ("number", "binary") for encoding in self.encodings)
        if plain and all(map(is_numeric, dtypes)):
            matrix = frame.to_numpy(dtype=np.float64)
            if np.isfinite(limits := column_limits(matrix)).all():
                return matrix, limits
        matrix = np.empty((len(frame), len(self.names)), order="F")
        faults, notes, empty, gaps = [], [], [], np.zeros(len(frame), dtype=bool)
        start, at_fault = 0, {}
        for j, encoding in enumerate(self.encodings):
            column, name = _column(frame, j, self._name)
            try:
                block = encoding.encode(column, name)
            except MissingValuesError as error:
                missing, n_infinite = error.missing, 0
                notes.append(error.note)
            else:
                matrix[:, start : start + block.shape[1]] = block
                start += block.shape[1]
                missing, n_infinite = np.isnan(block[:, 0]), int(np.isinf(block[:, 0]).sum())
            for n, what in ((np.count_nonzero(missing), "NaN"), (n_infinite, "inf")):
                if n:
                    faults.append(f"{n:,} {what} in column {show(frame.columns[j])}")
                    at_fault[j] = frame.columns[j]
            if len(missing) > 1 and missing.all():
                empty.append(frame.columns[j])
            gaps |= missing
        if empty:
            raise ValueError(
                f"`{self._name}` has nothing but NaN in column{'s' * (len(empty) > 1)} "
                f"{examples(empty)}.{EMPTY_COLUMN_HINT}"
            )
        if faults:
            hint = empty_rows_hint(gaps) if _empty_rows(frame, gaps) else ""
            raise MissingCovariatesError(
                f"`{self._name}` has missing or infinite values: {', '.join(faults)}."
                f"{''.join(dict.fromkeys(notes))}{hint}",
                self._missing_hint,
                list(at_fault.values()),
            )
        return matrix, column_limits(matrix)


def _read_frame(X: Any, name: str) -> pd.DataFrame:
    frame = as_frame(X, name)
    for size, what in zip(frame.shape, ("sample(s)", "feature(s)"), strict=True):
        if size == 0:
            raise ValueError(
                f"`{name}` has 0 {what} (shape={frame.shape}) while a minimum of 1 is required."
            )
    return frame


def _column(frame: pd.DataFrame, position: int, name: str) -> tuple[pd.Series, str]:
    return as_column(frame.iloc[:, position], f"`{name}` column {show(frame.columns[position])}")


def _has_names(labels: list[Any]) -> bool:
    return not all(isinstance(label, int) for label in labels)


def _empty_rows(frame: pd.DataFrame, rows: Any) -> bool:
    """Whether these rows hold nothing at all; failed assays at the end of a table are not that."""
    cells = frame[rows]
    return bool((cells.isna() | cells.astype(object).isin([""])).to_numpy().all())
