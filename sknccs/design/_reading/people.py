"""Reading a cohort's table and outcome, and the arguments that give the matching rule."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import (
    SourceTable,
    as_frame,
    check_labels,
    column_positions,
    examples,
    is_dated,
    read_measure,
    read_strata,
    warn_if_column_has_codes,
)
from sknccs._typing import Floats
from sknccs.design._studies.matching import Matching, Roster
from sknccs.outcome._api import FollowUp, check_aligned, read_outcome


def read_people(
    X: Any, y: Any, name: str = "X", *, several_rows: bool = False
) -> tuple[pd.DataFrame, FollowUp]:
    """A table with one labelled row for each person, or with `several_rows`, and its follow-up."""
    frame = as_frame(X, name)
    outcome = read_outcome(y)
    if outcome.is_sample:
        raise ValueError(
            f"The outcome of `{name}` is already a sample, or carries weights, where a cohort is "
            "needed. Pass the cohort's own outcome; to analyse a study that is drawn already, "
            "leave the sampler out and use `design.align(X)`."
        )
    if outcome.person is not None and not several_rows:
        raise ValueError(
            f"The outcome of `{name}` has several rows for some people. Say whose each row is with "
            "`subject=`, in a sampler or `from_sets`; or describe the study on one row per person, "
            "and add the others with `design.with_outcome(y, subject=...)`."
        )
    if len(frame) != len(outcome):
        raise ValueError(
            f"`{name}` has {len(frame):,} rows but its outcome has {len(outcome):,}: inconsistent "
            "numbers of samples. Take both from one table."
        )
    check_aligned(frame, y, outcome, name, is_cohort=True)
    if several_rows:
        return frame, outcome.follow_up
    check_labels(frame.index, f"`{name}`", frame)
    return frame, replace(outcome.follow_up, source=SourceTable.of_cohort(frame))


def read_matching(
    frame: pd.DataFrame, follow_up: FollowUp, match: Any, caliper: Any, tied_cases: str
) -> tuple[Matching, Roster]:
    """The rule that these arguments give, and the people of `frame` under it."""
    if tied_cases not in ("eligible", "exclude"):
        raise ValueError(f"`tied_cases` must be 'eligible' or 'exclude', not {tied_cases!r}.")
    stratum, levels = read_strata(frame, column_positions(frame.columns, match, "match"), "match")
    names, widths, measures = read_calipers(frame, caliper)
    return Matching(levels, names, widths, tied_cases), Roster(follow_up, stratum, measures)


def read_calipers(frame: pd.DataFrame, caliper: Any) -> tuple[tuple[Any, ...], Floats, Floats]:
    """The names, widths and values of the caliper variables."""
    caliper = {} if caliper is None else caliper
    if not isinstance(caliper, Mapping):
        raise TypeError(
            f"`caliper` must be a dict from column to width, such as {{'age': 2}}, not {caliper!r}."
        )
    positions = column_positions(frame.columns, list(caliper), "caliper")
    names = tuple(frame.columns[positions]) if positions else ()
    widths, measures = np.empty(len(names)), np.empty((len(frame), len(names)), order="F")
    for j, (position, width) in enumerate(zip(positions, caliper.values(), strict=True)):
        column, name = frame.iloc[:, position], f"`caliper` column {examples([names[j]])}"
        measures[:, j] = read_measure(column, name)
        if column.dtype.kind in "iuf":
            warn_if_column_has_codes(measures[:, j], name)
        widths[j] = _read_width(width, column, name)
    return names, widths, measures


def _read_width(width: Any, column: pd.Series, name: str) -> float:
    timed = column.dtype.kind == "m" or (column.dtype.kind not in "biuf" and is_dated(column))
    if timed != (isinstance(width, np.timedelta64) or hasattr(width, "total_seconds")):
        wanted = "a duration, such as `pd.Timedelta(days=30)`" if timed else "a number"
        raise TypeError(f"The width for {name} must be {wanted}, not {width!r}.")
    if timed:
        width = pd.Timedelta(width) / pd.Timedelta(days=1)
    if isinstance(width, bool) or not isinstance(width, Real) or not 0 <= float(width) < np.inf:
        raise ValueError(f"The width for {name} must be finite and at least 0, not {width!r}.")
    return float(str(width)) if isinstance(width, np.float32) else float(width)
