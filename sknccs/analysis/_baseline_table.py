"""Table 1: the characteristics of the cases, the controls and the cohort."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sknccs._page import Sections, Table, as_latex, as_page, deliver
from sknccs._tables import Covariates, as_column, as_frame, as_text, column_positions, missing_cells
from sknccs._typing import Array, Floats
from sknccs.outcome._api import check_aligned, choose_cause, read_outcome, warn_if_no_design

# A row of the table: its label, and the numbers in each cell, shape (n_numbers, n_columns).
_Row = tuple[str, dict[str, Floats]]
_MEAN, _MEDIAN = "mean (SD)", "median (IQR)"
# For each choice of `statistic`, the row that is left out.
_LEFT_OUT = {"both": None, "mean": _MEDIAN, "median": _MEAN}
_DIFFERENCE = "standardized_difference"


def baseline_table(
    X: Any,
    y: Array,
    *,
    cause: int | None = None,
    formatted: bool = True,
    statistic: str | Mapping[Any, str] = "both",
    standardized_differences: bool = False,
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
    statistic : {"both", "mean", "median"} or dict, default="both"
        What a measurement gets. A dict chooses for each column that it names; others get both.
    standardized_differences : bool, default=False
        Whether to add the column `standardized_difference`: the cases' mean or proportion less the
        controls', over the root of the mean of their two variances. It stands in a measurement's
        first row, and in each level's row.

    Returns
    -------
    table : DataFrame
        Indexed by `variable` and `statistic`. A variable with missing values has a row that
        counts them. Its ``to_html(path)`` and ``to_latex(path)`` write a journal's table, or
        return it without a path. Given any of pandas' own arguments, they do what pandas does.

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

    left_out = _read_statistic(statistic, frame.columns)
    rows: list[tuple[Any, _Row]] = [("people", ("n", {"n": weights.sum(axis=0)}))]
    differences = [np.nan]
    for label in frame.columns:
        column, _ = as_column(frame[label].iloc[first], f"column {label!r}")
        of_means = np.nan
        for row in _describe(column, weights):
            difference = _standardized_difference(row[1])
            if "mean" in row[1] and left_out[label] == _MEAN:
                of_means = difference
            elif not ("median" in row[1] and left_out[label] == _MEDIAN):
                rows.append((label, row))
                differences.append(of_means if "median" in row[1] else difference)

    cells: dict[tuple[Any, str], list[Any]] = {}
    for (name, (label, numbers)), difference in zip(rows, differences, strict=True):
        if formatted:
            cells[name, label] = [*_as_text(numbers), f"{difference:z.2f}".replace("nan", "")]
            continue
        for key, values in numbers.items():
            row_name = f"{label}: {key}" if "percent" in numbers else key
            is_compared = key in ("mean", "median", "percent")
            cells[name, row_name] = [*values.tolist(), difference if is_compared else np.nan]
    index = pd.MultiIndex.from_tuples(list(cells), names=["variable", "statistic"])
    table = _BaselineTable(list(cells.values()), index=index, columns=[*columns, _DIFFERENCE])
    return table if standardized_differences else table.drop(columns=_DIFFERENCE)


class _BaselineTable(pd.DataFrame):
    """A DataFrame that exports in the layout of the package's other tables."""

    @property
    def _constructor(self) -> type[_BaselineTable]:
        return _BaselineTable

    def to_html(self, path: Any = None, *arguments: Any, **options: Any) -> str | None:
        """Save as a page whose table pastes into a word processor; with no path, return it."""
        if arguments or options or not self._is_for_journal(path):
            return super().to_html(*_given(path, options), *arguments, **options)
        return deliver(as_page(self._sections()), path)

    def to_latex(self, path: Any = None, *arguments: Any, **options: Any) -> str | None:
        """Save as LaTeX that needs no package; with no path, return it."""
        if arguments or options or not self._is_for_journal(path):
            return super().to_latex(*_given(path, options), *arguments, **options)
        return deliver(as_latex(self._sections()), path)

    def _is_for_journal(self, path: Any) -> bool:
        """Whether the table still has its two levels of rows, and `path` is no open file."""
        is_path = path is None or isinstance(path, str | os.PathLike)
        return is_path and self.index.nlevels == 2 and self.columns.nlevels == 1

    def _sections(self) -> Sections:
        rows: list[list[str]] = []
        previous = None
        for (variable, statistic), *cells in self.itertuples(name=None):
            is_total = (variable, statistic) == ("people", "n")
            if variable != previous and not is_total:
                rows.append([str(variable)])
            texts = [
                cell if isinstance(cell, str) else f"{cell:z,.6g}" if pd.notna(cell) else ""
                for cell in cells
            ]
            rows.append(["Number of people" if is_total else f"  {statistic}", *texts])
            previous = variable
        titles = {"cases": "Cases", "controls": "Controls", "cohort": "Cohort", _DIFFERENCE: "SMD"}
        notes = {
            "cohort": "The cohort is estimated from the sample, through the design's weights.",
            _DIFFERENCE: "SMD, standardised mean difference between cases and controls.",
        }
        table = Table(["", *(titles.get(name, str(name)) for name in self.columns)], rows)
        note = " ".join(text for name, text in notes.items() if name in self.columns)
        return {"Baseline characteristics": [table, note] if note else [table]}


def _given(path: Any, options: dict[str, Any]) -> list[Any]:
    """pandas' first argument, unless it was given by its name."""
    return [] if "buf" in options else [path]


def _read_statistic(statistic: Any, columns: pd.Index) -> dict[Any, str | None]:
    """The row that each column leaves out."""
    chosen = dict.fromkeys(columns, statistic)
    if isinstance(statistic, Mapping):
        named = columns[[column_positions(columns, [name], "statistic")[0] for name in statistic]]
        chosen = dict.fromkeys(columns, "both") | dict(zip(named, statistic.values(), strict=True))
    for choice in chosen.values():
        if not isinstance(choice, str) or choice not in _LEFT_OUT:
            raise ValueError(
                f'`statistic` must be "both", "mean" or "median", or map columns to those, but has '
                f"{choice!r}."
            )
    return {label: _LEFT_OUT[choice] for label, choice in chosen.items()}


def _standardized_difference(numbers: dict[str, Floats]) -> float:
    """Between the cases and the controls, in a row of means or of percentages; else NaN."""
    if "percent" in numbers:
        mean = numbers["percent"][:2] / 100
        variance = mean * (1 - mean)
    elif "mean" in numbers:
        mean, variance = numbers["mean"][:2], numbers["sd"][:2] ** 2
    else:
        return np.nan
    spread = np.sqrt(variance.mean())
    return float((mean[0] - mean[1]) / spread) if spread > 0 else np.nan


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
        yield _MEAN, {"mean": mean, "sd": sd}
        q1, median, q3 = np.column_stack([_quartiles(values, w) for w in weights.T])
        yield _MEDIAN, {"median": median, "q1": q1, "q3": q3}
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
