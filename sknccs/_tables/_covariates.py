"""The models' reader of `X`: how each column, and so the table, becomes numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from sknccs._tables._codes import column_limits, warn_if_codes, warn_if_new_codes
from sknccs._tables._containers import as_column, as_frame, is_numeric, near_miss
from sknccs._tables._events import read_flags
from sknccs._tables._levels import match_levels, sort_levels
from sknccs._tables._limits import spelled_limits
from sknccs._tables._messages import (
    EMPTY_COLUMN_HINT,
    MissingValuesError,
    count,
    empty_rows_hint,
    examples,
    show,
)
from sknccs._tables._numbers import column_numbers, parse_numbers
from sknccs._tables._text import as_text, distinct, folded, spelled_flags, spelled_numbers
from sknccs._tables._times import time_kind
from sknccs._typing import Bools, Floats, Ints
from sknccs._warnings import warn
from sknccs.exceptions import ExtrapolationWarning

# More levels than this would make the matrix of indicators larger than any model can use.
_MAX_LEVELS = 1000
_DASHES = re.compile("[-_*\u2010-\u2015]+")

# The rows that the check of a column's scale reads; the distinct values that show a measurement.
_PROBES, _MANY = 100, 20


@dataclass(frozen=True, eq=False)
class Encoding:
    """Numbers as they are, 0/1 for yes/no, indicators of levels, or one column of level codes.

    "binary" is for numbers that were all 0 or 1 in training, and so may later come as yes/no.
    """

    kind: Literal["number", "binary", "flag", "indicators", "codes"]
    levels: pd.Index | None = None

    def names(self, name: str) -> list[str]:
        """The names of the columns that `encode` gives."""
        if self.kind != "indicators" or self.levels is None or len(self.levels) == 1:
            return [name]
        return [f"{name}[{as_text(level)}]" for level in self.levels[1:]]

    def encode(self, column: pd.Series, name: str) -> Floats:
        """An array with one row per row of `column`. Numbers may still be NaN or infinite."""
        if self.kind == "flag":
            return read_flags(column, name).astype(np.float64)[:, None]
        if self.kind == "binary":
            return _numbers_or_flags(column, name)[:, None]
        if self.levels is None:
            if column.dtype.kind == "O":
                _refuse_limits(distinct(column, name)[1], name)
            return column_numbers(column, name)[:, None]
        codes, values = distinct(column, name)
        found = match_levels(values, self.levels)
        if self.kind == "codes":
            return found.astype(np.float64)[codes, None]
        if (found < 0).any():
            raise ValueError(
                f"{name} has {count(np.count_nonzero(found < 0), 'level')} not seen in training: "
                f"{examples(values[found < 0])}. The fitted levels are "
                f"{examples(self.levels, 10)}. Merge rare levels before fitting."
            )
        # A single level gives one column of zeros, which the model can report as constant.
        return (found[codes, None] == np.arange(1, max(len(self.levels), 2))).astype(np.float64)


NUMBER = Encoding("number")
BINARY = Encoding("binary")


def learn_encoding(column: pd.Series, name: str, *, is_key: bool) -> Encoding:
    """Choose the encoding of a column from `as_column`. A key is a stratum variable."""
    if is_numeric(column.dtype):
        return NUMBER
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if not is_key and not categorical and (kind := time_kind(column)):
        raise ValueError(
            f"{name} holds {kind}, which have no scale as a covariate. Turn them into numbers, "
            "such as the calendar year or an age: `(date - birth).dt.days / 365.25`."
        )
    codes, values = distinct(column, name)
    numeric = ~np.isnan(spelled_numbers(values))
    if numeric.all() and not categorical:
        parse_numbers(values, name)
        return NUMBER
    if is_key:
        return Encoding("codes", sort_levels(values, name)[1])
    flags = None if numeric.all() and values.dtype != bool else spelled_flags(values)
    # A categorical that puts "yes" first asks for it as the reference.
    if flags is not None and not (categorical and flags[0]):
        return Encoding("flag")
    is_mostly_numbers = not categorical and max(numeric.mean(), numeric[codes].mean()) >= 0.5
    # Groups such as "<1", "1" and ">1" have few numbers among them.
    if is_mostly_numbers or np.count_nonzero(numeric) >= _MANY:
        _refuse_limits(values[~numeric], name)
    if is_mostly_numbers:
        raise ValueError(
            f"{name} is mostly numbers, but also has {examples(values[~numeric])}. Replace these "
            'with numbers or, if the values are groups, use `astype("category")`.'
        )
    rank, levels = sort_levels(values, name)
    if categorical:
        _check_labelled_numbers(values, numeric, name, too_many=_is_identifier(codes, levels))
    if _is_identifier(codes, levels):
        raise ValueError(
            f"{name} has {len(levels):,} different values in {len(codes):,} rows "
            f"({examples(levels, 3)}), like an identifier. Move it to the index with `set_index`, "
            "drop it, merge its levels or, if it is a measurement, make it numeric."
        )
    _warn_if_dash(levels, name)
    return Encoding("indicators", levels[pd.unique(rank)] if categorical else levels)


def _refuse_limits(values: pd.Index, name: str) -> None:
    if (flagged := spelled_limits(values)).any():
        raise ValueError(
            f"{name} is mostly numbers, but also has {examples(values[flagged])}, as for a result "
            "beyond a limit of detection. Put `DetectionLimitImputer` before the model, in a "
            "pipeline: leaving these out, or using the limit or 0, biases the estimate. If the "
            'values are a few groups, use `astype("category")`.'
        )


def _is_identifier(codes: Ints, levels: pd.Index) -> bool:
    n, k = len(codes), len(levels)
    return k == n > 2 or k > min(max(50, n / 5), _MAX_LEVELS)


def _check_labelled_numbers(values: pd.Index, numeric: Bools, name: str, *, too_many: bool) -> None:
    """Notice a measurement that `read_stata` or `read_spss` made categorical for one value label.

    Such categories are numbers beside a few words. Counts with a last group such as "4+" are not.
    """
    words = values[~numeric]
    n_numbers = np.count_nonzero(numeric)
    stored_as_numbers = not any(isinstance(value, str | bytes) for value in values[numeric])
    is_grouped = any(character.isdigit() for text in folded(words) for character in text)
    fewest = 4 if stored_as_numbers and not is_grouped else 10
    if not len(words) or n_numbers < max(fewest, len(words) + 1):
        return
    message = (
        f"{name} is categorical, but {n_numbers:,} of its levels are numbers and only "
        f"{examples(words)} {'is' if len(words) == 1 else 'are'} not, as when a file has a value "
        "label for a code. Each number would get a coefficient of its own. If it is a measurement, "
        'use `pd.to_numeric(column, errors="coerce")`, which makes the labels missing; if the '
        "numbers are groups, give them names."
    )
    if too_many:
        raise ValueError(message)
    warn(message, key=("labelled numbers", name))


def _warn_if_dash(levels: pd.Index, name: str) -> None:
    """Warn of a level "-", which often means missing, unless another is "+" or "positive"."""
    texts = folded(levels)
    dashes = [level for level, text in zip(levels, texts, strict=True) if _DASHES.fullmatch(text)]
    if dashes and not any(text.startswith(("+", "pos")) for text in texts):
        warn(
            f"{name} has the level {examples(dashes)}, which often stands for a missing value but "
            "is fitted as a group. If it is missing, make it NaN, as with `na_values` when "
            'reading the file; if it is a group, give it a name such as "none".',
            key=("dash", name),
        )


def _numbers_or_flags(column: pd.Series, name: str) -> Floats:
    """Numbers; also yes/no, since a model fitted on Booleans may meet them as text."""
    if column.dtype.kind != "O":
        return column_numbers(column, name)
    codes, values = distinct(column, name)
    flags = spelled_flags(values)
    return (parse_numbers(values, name) if flags is None else flags.astype(np.float64))[codes]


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

        If it has few distinct values they must lie far outside, since they may be those of unusual
        people. A column whose median is 0 is taken for a reference profile, and passes.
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
                    key=("scale", name),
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
                key=("feature names", self._owner),
            )
        elif named:
            warn(
                f"X has feature names, but {self._owner} was fitted without feature names",
                UserWarning,
                key=("feature names", self._owner),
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
