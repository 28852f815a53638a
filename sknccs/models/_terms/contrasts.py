"""The difference, in a model's matrix, between rows of covariates and a reference row."""

from __future__ import annotations

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import as_column, as_frame, examples, read_numbers
from sknccs._typing import Bools, Floats
from sknccs._warnings import warn
from sknccs.models._terms.covariates import ModelCovariates


def read_rows(rows: Any, name: str, covariates: ModelCovariates) -> pd.DataFrame:
    """A table with the training columns' labels, from a table, a dict, a Series or an array."""
    if isinstance(rows, pd.Series) and rows.name in covariates.labels:
        is_column = not rows.index.isin(covariates.labels).any()
        rows = rows.to_frame() if is_column else rows.to_dict()
    elif isinstance(rows, pd.Series):
        rows = rows.to_dict()
    elif len(used := covariates.inputs.labels) == 1 and (
        np.isscalar(rows) or (_is_vector(rows) and covariates.n_features == 1)
    ):
        rows = {used[0]: rows}
    if isinstance(rows, Mapping) and not any(np.ndim(values) for values in rows.values()):
        rows = {label: [value] for label, value in rows.items()}
    is_labelled = isinstance(rows, pd.DataFrame | Mapping)
    frame = as_frame([rows] if _is_vector(rows) else rows, name)
    if not len(frame):
        raise ValueError(f"`{name}` has no rows.")
    if frame.columns.isin(covariates.labels).any() and is_labelled:
        return frame
    if not all(isinstance(label, int) for label in frame.columns):
        return frame
    if frame.shape[1] != covariates.n_features:
        raise ValueError(
            f"`{name}` has {frame.shape[1]} columns without names, but the model was fitted on "
            f"{covariates.n_features}. To give only some, pass a dict or a table with names."
        )
    return frame.set_axis(covariates.labels, axis=1)


def _is_vector(values: Any) -> bool:
    if isinstance(values, np.ndarray):
        return values.ndim == 1 and values.dtype.names is None
    return isinstance(values, list | tuple) and np.ndim(values) == 1


def differences(
    covariates: ModelCovariates, rows: pd.DataFrame, reference: pd.DataFrame, estimated: Bools
) -> Floats:
    """The matrix of `rows` minus that of `reference`, with 0 in the columns not `estimated`.

    A column of `X` that only one of them has is the same in both. One that neither has is needed
    only by the terms that it shares with a column that differs.
    """
    if len(reference) != 1:
        raise ValueError(
            f"`reference` must be one row, but has {len(reference):,}. Pass `X.iloc[[0]]`, or a "
            "dict of values."
        )
    labels = covariates.inputs.labels
    _check_names(rows, reference, covariates)
    left, right = _encode(covariates, rows, "X"), _encode(covariates, reference, "reference")
    left, right = np.where(np.isnan(left), right, left), np.where(np.isnan(right), left, right)
    absent = np.array([label not in rows and label not in reference for label in labels])
    source = covariates.inputs.source
    differs = np.bincount(source, (left != right).any(axis=0)).astype(bool) & ~absent
    uses = covariates.uses[:, covariates.input_positions]
    changed = uses[:, differs].any(axis=1)
    if (needed := uses[changed & estimated].any(axis=0) & absent).any():
        raise ValueError(
            f"The ratio depends on {examples(np.array(labels, dtype=object)[needed])}, which "
            "shares a term with the columns that differ. Give its value in `reference` or in `X`."
        )
    left, right = (covariates.expand(side, changed & estimated) for side in (left, right))
    with np.errstate(invalid="ignore"):
        difference = np.where(changed & estimated, left - right, 0.0)
    if not (is_finite := np.isfinite(difference)).all():
        raise ValueError(
            f"{covariates.names[is_finite.all(axis=0).argmin()]} is missing or infinite in "
            f"`reference` or in `X`, for {(~is_finite.all(axis=1)).sum():,} rows. A logarithm "
            "needs values above 0, and a level must have been seen in training."
        )
    if (across := uses[changed & ~estimated].any(axis=0) & differs).any():
        warn(
            f"`X` and `reference` differ in {examples(np.array(labels, dtype=object)[across])}, "
            "which the model is stratified or matched on, so the ratios leave out its effect. "
            "Give it the same value in both, or leave it out of `reference`.",
            key=("across strata", *np.flatnonzero(across).tolist()),
        )
    return difference


def _check_names(rows: pd.DataFrame, reference: pd.DataFrame, covariates: ModelCovariates) -> None:
    """A misspelt column must not pass for one that was left out."""
    labels = covariates.inputs.labels
    for name, frame in (("X", rows), ("reference", reference)):
        lacking = {str(label).casefold(): label for label in labels if label not in frame}
        for label in frame.columns[~frame.columns.isin(covariates.labels)]:
            if near := get_close_matches(str(label).casefold(), lacking, 1, cutoff=0.8):
                raise ValueError(
                    f"`{name}` has the column {label!r}, which the model does not know, and lacks "
                    f"{lacking[near[0]]!r}. Rename it, or drop it."
                )
    if not any(label in rows and label in reference for label in labels):
        raise ValueError(
            f"`X` and `reference` must both give the columns to compare, some of "
            f"{examples(labels, 20)}. `X` has {examples(rows.columns)}, and `reference` has "
            f"{examples(reference.columns)}."
        )


def _encode(covariates: ModelCovariates, frame: pd.DataFrame, name: str) -> Floats:
    """The encoded inputs, with NaN for the columns that `frame` lacks."""
    inputs = covariates.inputs
    encoded = np.full((len(frame), len(inputs.names)), np.nan)
    for j, (label, encoding) in enumerate(zip(inputs.labels, inputs.encodings, strict=True)):
        if label in frame:
            column, phrase = as_column(frame[label], f"`{name}` column {label!r}")
            encoded[:, inputs.source == j] = block = encoding.encode(column, phrase)
            read_numbers(block[:, 0], phrase)
    return encoded
