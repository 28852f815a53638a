"""Table 1: the characteristics of the cases, the controls and the cohort."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import Covariates, as_column, as_frame, as_text, missing_cells
from sknccs._typing import Array, Floats
from sknccs.outcome._api import check_aligned, choose_cause, read_outcome, warn_if_no_design

# A row of the table: its label, and the numbers in each cell, shape (n_numbers, n_columns).
_Row = tuple[str, dict[str, Floats]]


def baseline_table(
    X: Any, y: Array, *, cause: int | None = None, formatted: bool = True
) -> pd.DataFrame:
    """Describe the cases, the controls, and the cohort that they stand for.

    Each person counts once, with their first row. The `cases` are the sampled people who have the
    event, even if they were first drawn as controls; the `controls` are the other sampled people,
    unweighted. Matching makes them unlike the cohort, so the column `cohort` is estimated through
    the weights, and left out for a design that has none. Its counts add up to the cohort's size if
    the design knows that and the rows are the whole sample. With values at index dates, from
    ``align(..., set_column=...)``, each member of each set counts instead, as its case or control.

    Parameters
    ----------
    X : DataFrame or array of shape (n, n_features)
        Row for row with `y`. It may have missing values. Numbers get a mean and a median; text,
        categories and columns of two values get counts, as percentages of those with a value.
    y : structured array of shape (n,)
        `design.y`, or ``full_cohort(y)``.
    cause : int, optional
        The cases' event, when `y` has several.
    formatted : bool, default=True
        Whether the cells are text, such as "63.2 (10.1)". If not, each number has a row: `n`,
        `mean`, `sd`, `median`, `q1`, `q3`, `missing`, and "<level>: n" and "<level>: percent".

    Returns
    -------
    table : DataFrame
        Indexed by `variable` and `statistic`. A variable with missing values has a row that
        counts them.

    Examples
    --------
    >>> from sknccs import NCCSampler, baseline_table
    >>> from sknccs.datasets import load_flchain
    >>> X, y = NCCSampler(2, match="sex", random_state=0).fit_resample(*load_flchain())
    >>> baseline_table(X[["age", "sex"]], y).loc["age", "mean (SD)"].to_dict()
    {'cases': '75.3 (10.4)', 'controls': '62.2 (9.2)', 'cohort': '64.3 (10.5)'}
    """
    outcome, frame = read_outcome(y, need_weights=False), as_frame(X)
    check_aligned(X if hasattr(X, "shape") else frame, y, outcome)
    warn_if_no_design(outcome, "`baseline_table`")
    first, is_case = (
        outcome.units.first,
        outcome.units.follow_up.cause == choose_cause(outcome, cause),
    )
    columns = {"cases": 1.0 * is_case, "controls": 1.0 * ~is_case}
    if not np.isnan(outcome.weight).any():
        columns["cohort"] = weight = outcome.weight[first]
        if (size := outcome.cohort_size) is not None:
            # Weights only estimate the size. A person with a pair of organs counts once in it.
            person = np.unique(outcome.subject[first], return_index=True)[1]
            columns["cohort"] = weight * (size / weight[person].sum())
    weights = np.column_stack(list(columns.values()))

    rows: list[tuple[Any, _Row]] = [("people", ("n", {"n": weights.sum(axis=0)}))]
    for label in frame.columns:
        column, _ = as_column(frame[label].iloc[first], f"column {label!r}")
        rows += [(label, row) for row in _describe(column, weights)]
    if formatted:
        cells = {(name, label): _as_text(numbers) for name, (label, numbers) in rows}
    else:
        cells = {
            (name, key if "percent" not in numbers else f"{label}: {key}"): values.tolist()
            for name, (label, numbers) in rows
            for key, values in numbers.items()
        }
    index = pd.MultiIndex.from_tuples(list(cells), names=["variable", "statistic"])
    return pd.DataFrame(list(cells.values()), index=index, columns=list(columns))


def _describe(column: pd.Series, weights: Floats) -> Iterator[_Row]:
    """One variable's rows. `weights` has a column for each column of the table."""
    missing = missing_cells(column)
    if not missing.all():
        for label, numbers in _describe_known(column[~missing], weights[~missing]):
            # A level of that name is quoted, to keep it apart from the row that counts the gaps.
            yield repr(label) if label == "missing" and missing.any() else label, numbers
    if missing.any():
        yield "missing", {"missing": weights[missing].sum(axis=0)}


def _describe_known(column: pd.Series, weights: Floats) -> Iterator[_Row]:
    reader, matrix = Covariates.learn(column.to_frame())
    (encoding,), values = reader.encodings, matrix[:, 0]
    total = np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
    if encoding.levels is not None:
        levels = encoding.levels.tolist()
        members = np.column_stack([1 - matrix.sum(axis=1), matrix])
        members = members if len(levels) > 1 else np.ones((len(values), 1))
    elif len(codes := np.unique(values)) <= 2:
        members = values[:, None] == codes
        levels = column.iloc[members.argmax(axis=0)].tolist()
    else:
        mean = values @ weights / total
        squares = ((values[:, None] - mean) ** 2 * weights).sum(axis=0)
        sd = np.sqrt(squares / np.where(total > 1, total - 1, np.nan))
        yield "mean (SD)", {"mean": mean, "sd": sd}
        q1, median, q3 = np.column_stack([_quartiles(values, w) for w in weights.T])
        yield "median (IQR)", {"median": median, "q1": q1, "q3": q3}
        return
    for level, count in zip(levels, members.T @ weights, strict=True):
        yield as_text(level), {"n": count, "percent": 100 * count / total}


def _quartiles(values: Floats, weight: Floats) -> Floats:
    """Weighted quartiles; where the weight splits exactly between two values, their mean."""
    if not weight.any():
        return np.full(3, np.nan)
    shares = np.add.outer([0.25, 0.5, 0.75], [-1e-12, 1e-12])
    return np.quantile(values, shares, weights=weight, method="inverted_cdf").mean(axis=1)


def _as_text(numbers: dict[str, Floats]) -> list[str]:
    """A row's cells. A measurement is rounded to two or three digits of its spread."""
    cells = np.column_stack(list(numbers.values()))
    if "percent" in numbers:
        pattern = "{:,.0f} ({:.1f}%)"
    elif len(numbers) == 1:
        pattern = "{:,.0f}"
    else:
        spread = cells[:, 1] if "sd" in numbers else cells[:, 2] - cells[:, 1]
        size = np.nanmax(spread, initial=0) or np.nanmax(np.abs(cells), initial=0) or 1.0
        number = f"{{:z.{int(np.clip(np.ceil(-np.log10(size / 3)) + 1, 0, 12))}f}}"
        pattern = f"{number} ({number})" if "sd" in numbers else f"{number} ({number} to {number})"
    return [
        "" if np.isnan(cell[0]) else pattern.format(*cell).replace("nan", "-") for cell in cells
    ]
