"""A forest plot of hazard ratios."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from inspect import signature
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sknccs._protocol import cause_models, final_input_names, fitted_covariates, layers
from sknccs._tables import column_positions
from sknccs._typing import Bools
from sknccs.plotting import _style
from sknccs.plotting._risks import name_of

_RATIOS = {"hazard_ratio": "Hazard ratio", "odds_ratio": "Odds ratio"}


class HazardRatioDisplay:
    """Hazard ratios and their confidence intervals, on a logarithmic scale.

    Parameters
    ----------
    table : DataFrame
        A model's `summary()`: a row for each covariate, with the columns `hazard_ratio` (or
        `odds_ratio`), `lower` and `upper`. A row whose `note` is "reference" is a reference level.
    name : str, optional

    Attributes
    ----------
    points_, bars_, ax_, figure_ : matplotlib objects
    texts_ : list of matplotlib artists
        Each ratio with its interval. All are set by `plot`.

    Examples
    --------
    >>> from sknccs import IPWCoxRegressor, full_cohort
    >>> from sknccs.datasets import load_flchain
    >>> from sknccs.plotting import HazardRatioDisplay
    >>> X, y = load_flchain()
    >>> model = IPWCoxRegressor().fit(X, full_cohort(y))
    >>> HazardRatioDisplay.from_estimator(model, covariates=["age", "sex"]).table.index.tolist()
    ['age', 'sex']
    """

    def __init__(self, *, table: pd.DataFrame, name: str | None = None) -> None:
        self.table, self.name = table, name

    def plot(
        self, ax: Any = None, *, name: str | None = None, text: bool = True, **style: Any
    ) -> Self:
        """Draw the ratios. Models on one Axes share the row of a covariate that they have.

        A ratio that the design leaves inestimable has an empty row.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default those of a new figure.
        name : str, optional
            Replaces the display's name in the legend, which appears for two models or more.
        text : bool, default=True
            Whether to write each ratio and its interval to the right of the Axes.
        **style
            Passed to `matplotlib.axes.Axes.plot`, for the points.

        Returns
        -------
        self
        """
        table, columns = self.table, list(getattr(self.table, "columns", ()))
        column = next((column for column in _RATIOS if column in columns), None)
        if column is None or not {"lower", "upper"} <= set(columns):
            raise ValueError(
                "`table` needs the columns 'hazard_ratio', 'lower' and 'upper', as in the "
                f"`summary()` of a proportional hazards model, but has {columns}."
            )
        ratio, lower, upper = table[[column, "lower", "upper"]].to_numpy(dtype=float).T
        ax = _style.axes(ax, (6.0 + 1.4 * text, 1.5 + 0.38 * len(table)))
        name = self.name if name is None else name
        self.points_ = _style.draw_series(
            ax, ratio, np.zeros(len(ratio)), name, style, markers=True
        )
        self.points_.set_linestyle("none")
        # One line holds every interval, with gaps between; a limit of 0 or inf runs off the Axes.
        ends = np.column_stack([lower, upper, np.full(len(ratio), np.nan)]).ravel()
        (self.bars_,) = ax.plot(
            ends.clip(1e-30, 1e30), np.zeros(len(ends)), color=self.points_.get_color(), lw=1.4
        )
        words = map(ratio_in_words, ratio, lower, upper, _is_reference(table))
        self.texts_ = [_write(ax, line) for line in words] if text else []
        self.points_._sknccs_forest = (_row_names(table.index), self.bars_, self.texts_)
        if _style.find_guide(ax, "no effect") is None:
            _style.as_guide(ax.axvline(1), "no effect")
        models = [line for line in _style.series(ax) if hasattr(line, "_sknccs_forest")]
        _arrange_rows(ax, models)
        _set_scale(ax, models)
        _style.finish(ax, _RATIOS[column], "", None)
        if len(models) > 1:
            look = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}
            ax.legend(ncols=min(len(models), 3), **look)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        covariates: Sequence[Any] | None = None,
        confidence: float = 0.95,
        cause: int | None = None,
        name: str | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw the hazard ratios of a fitted model.

        Parameters
        ----------
        estimator : fitted estimator
            One with a `summary`. It may be inside a pipeline or a search; the ratios are then per
            unit of the transformed columns, so per standard deviation of the cohort after
            ``IPWTransformer(StandardScaler())``. Of a `ModelPair`, the extended model is drawn.
        covariates : list, optional
            Those to draw, by their name or position in the summary, or by the name of a
            categorical term. By default all but the coefficients of splines, which
            `DoseResponseDisplay` draws, offsets, and the stratum or matching variables that a
            formula does not name. Levels come with their reference level.
        confidence : float, default=0.95
        cause : int, optional
            For a model of competing risks, whose cause-specific ratios to draw. By default those
            of the cause that it predicts.
        name, ax, **style
            As for `plot`. The name defaults to the estimator's class.

        Returns
        -------
        HazardRatioDisplay
        """
        table, hidden = _summary(estimator, confidence, cause, None)
        if covariates is None:
            table = table[~table.index.get_level_values(-1).isin(hidden)]
        else:
            table = _select(table, covariates)
        if not len(table):
            raise ValueError(
                "The model has only splines or offsets, whose coefficients are no ratios. Draw a "
                "spline with `DoseResponseDisplay`."
            )
        return cls(table=table, name=name_of(estimator, name)).plot(ax, **style)


@dataclass(frozen=True, eq=False)
class ForestRow:
    """A row of `draw_forest`: each model's ratio, or each model's text, or else a heading.

    `cells` has a row for each model, with `hazard_ratio`, `lower`, `upper` and `is_reference`.
    """

    label: str
    cells: pd.DataFrame | None = None
    texts: Sequence[str] = ()

    def __str__(self) -> str:
        return self.label


def draw_forest(
    rows: list[ForestRow],
    models: list[str],
    xlabel: str,
    corner: str,
    ax: Any,
    new_figure: Callable[..., Any] | None,
) -> HazardRatioDisplay:
    """Draw several models on rows that have their own labels. `corner` stands above the labels."""
    size = (8.0, 1.4 + len(rows) * max(0.26, 0.17 * len(models)))
    if new_figure is not None:
        ax = new_figure(figsize=size, layout="constrained").add_subplot()
    ax = _style.axes(ax, size)
    for k, name in enumerate(models):
        records: list[Any] = [
            {} if row.cells is None else row.cells.iloc[k].to_dict() for row in rows
        ]
        table = pd.DataFrame(records, pd.Index(rows, dtype=object))
        table["note"] = np.where(table["is_reference"].eq(True), "reference", "")
        display = HazardRatioDisplay(table=table, name=name).plot(ax)
        for row, text in zip(rows, display.texts_, strict=True):
            if row.cells is None:
                text.set(text=row.texts[k] if row.texts else "", style="italic")
    for row, label in zip(rows, ax.get_yticklabels(), strict=True):
        if row.cells is None:
            label.set(**{"style": "italic"} if row.texts else {"weight": "bold"})
    ax.annotate(
        corner,
        (0, 1),
        (-4, 2),
        "axes fraction",
        "offset points",
        ha="right",
        va="bottom",
        color=_style.GREY,
    )
    ax.set_xlabel(_style.plain(xlabel))
    return display


def model_of_cause(model: Any, cause: int | None) -> Any:
    """The model of this cause, by default of the predicted one. None without competing risks."""
    if hasattr(model, "fit"):
        check_is_fitted(model)
    models = cause_models(model)
    if cause is None:
        return next(iter(models.values()), None)
    if not models:
        raise ValueError(
            f"`cause` is for a model of competing risks, and this {type(model).__name__} has one "
            "cause. Leave it out."
        )
    if cause not in models:
        raise ValueError(f"`cause` is {cause!r}; the model has {sorted(models)}.")
    return models[cause]


def _summary(
    model: Any, confidence: float, cause: int | None, names: Any
) -> tuple[pd.DataFrame, list[str]]:
    """The innermost estimator's summary, and the names of the rows that are not drawn by default.

    The rows have the names that a pipeline gave the columns.
    """
    *wrappers, final = layers(model)
    names = final_input_names(wrappers, names)
    if (inner := model_of_cause(final, cause)) is not None:
        return _summary(inner, confidence, None, names)
    if not hasattr(final, "summary"):
        raise TypeError(
            f"This {type(final).__name__} has no `summary` of hazard ratios. Use a proportional "
            "hazards model of sknccs, such as `IPWCoxRegressor`."
        )
    table = final.summary(confidence=confidence)
    if "reference_levels" in signature(final.summary).parameters:
        with_levels = final.summary(confidence=confidence, reference_levels=True)
        table = with_levels if len(with_levels) > len(table) else table
    if hasattr(final, "intercept_"):
        table = table[table.index.get_level_values(-1) != "intercept"]
    if names is not None and not hasattr(final, "feature_names_in_"):
        table = table.rename(index={f"x{j}": name for j, name in enumerate(names)})
    reader = fitted_covariates(final)
    if reader is None:
        return table, []
    # The one ratio of a yes/no column has the column's bare name, and needs no row for "no".
    bare = [term.reference for term in reader.terms if term.name in reader.names]
    table = table[~table.index.get_level_values(-1).isin(bare)]
    of_curves = [j for term in reader.terms if term.is_curve for j in term.columns]
    hidden = [*of_curves, *reader.offset_columns, *reader.implied_columns]
    return table, [reader.names[j] for j in hidden]


def _is_reference(table: pd.DataFrame) -> Bools:
    return np.asarray(table.get("note", [""] * len(table)), dtype=object) == "reference"


def _select(table: pd.DataFrame, covariates: Any) -> pd.DataFrame:
    """The rows of these covariates or terms, each term's after its reference level."""
    # A model with several horizons has a row for each covariate at each.
    names, is_reference = table.index.get_level_values(-1), _is_reference(table)
    terms = np.array([_split(str(name), "[")[0] for name in names], dtype=object)
    known, rows = names[~is_reference].unique(), []
    for item in [covariates] if np.isscalar(covariates) else covariates:
        if item not in known and item in terms:
            wanted = terms == item
        else:
            wanted = names.isin(known[column_positions(known, item, "covariates")])
            wanted |= is_reference & np.isin(terms, terms[wanted])
        rows += np.flatnonzero(wanted).tolist()
    return table.iloc[list(dict.fromkeys(rows))]


def ratio_in_words(ratio: float, lower: float, upper: float, is_reference: bool) -> str:
    """Such as "1.52 (1.20 to 1.93)". A narrow interval gets more decimals."""
    if np.isnan(ratio):
        return "not estimable"
    if is_reference:
        return "1 (reference)"
    smallest = np.fmin(ratio, upper - lower)
    decimals = int(np.clip(np.ceil(-np.log10(smallest + 1e-300)) + 1, 2, 6))
    a, b, c = (f"{v:.{decimals}f}" if v < 100 else f"{v:.3g}" for v in (ratio, lower, upper))
    return a if np.isnan(lower) else f"{a} ({b} to {c})"


def _write(ax: Any, text: str) -> Any:
    """Text to the right of the Axes, at a height that `_arrange_rows` sets."""
    place = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
    return ax.annotate(text, (1, 0), (8, 0), va="center", annotation_clip=False, **place)


def _row_names(index: pd.Index) -> list[tuple[Any, ...]]:
    """Each row's covariate, followed by its horizon or cause if the table has several."""
    if index.nlevels == 1:
        return [(name,) for name in index]
    return [
        (row[-1], *(f"{a} {b}" for a, b in zip(index.names, row[:-1], strict=False)))
        for row in index
    ]


def _readable(name: Any, others: set[str]) -> str:
    """A coefficient's name without the syntax of formulas, such as "smoking: never".

    A column's own name may have a colon, so that marks an interaction only if one of its sides is
    among the `others` drawn, or has a level.
    """
    if not isinstance(name, str):
        return _style.plain(name)
    factors = _split(name, ":")
    if not any(factor in others or factor.endswith("]") for factor in factors):
        factors = [name]
    return _style.plain(" \N{MULTIPLICATION SIGN} ".join(map(_readable_factor, factors)))


def _readable_factor(name: str) -> str:
    level = ""
    stem = _split(name, "[")[0]
    # A space before the bracket marks a unit, as in "CRP [mg/L]".
    if name.endswith("]") and stem != name and stem == stem.rstrip():
        level = ": " + name[len(stem) + 1 : -1].replace("<= ", "\N{LESS-THAN OR EQUAL TO} ")
        name = stem
    functions = r"quantiles|C|factor|as\.factor|relevel|cut|pd\.cut" if level else "I|per_sd"
    while match := re.fullmatch(rf"({functions})\((.+)\)", name):
        name = _split(match[2], ",")[0] + (", per SD" if match[1] == "per_sd" else "")
    return name.replace("`", "") + level


def _split(text: str, separator: str) -> list[str]:
    """Split at each separator that lies outside brackets and backticks."""
    parts, depth, quoted = [""], 0, False
    for character in text:
        if character == separator and not (depth or quoted):
            parts.append("")
        else:
            parts[-1] += character
        quoted ^= character == "`"
        if not quoted:
            depth += (character in "([") - (character in ")]")
    return parts


def _arrange_rows(ax: Any, models: list[Any]) -> None:
    """Give each covariate a row, and each model its own height within the rows."""
    covariates = dict.fromkeys(name for points in models for name in points._sknccs_forest[0])
    row = {name: k for k, name in enumerate(covariates)}
    step = min(0.36, 0.84 / len(models))
    for k, points in enumerate(models):
        names, bars, texts = points._sknccs_forest
        height = np.array([row[name] for name in names]) + step * (k - (len(models) - 1) / 2)
        points.set_ydata(height)
        bars.set_ydata(np.repeat(height, 3))
        for text, y in zip(texts, height, strict=False):
            text.xy = (1, y)
            if len(models) > 1:
                text.set(color=points.get_color(), fontsize="x-small")
    drawn = {name for name, *_ in row}
    labels = [", ".join([_readable(name, drawn), *where]) for name, *where in row]
    ax.set_yticks(range(len(row)), labels)
    ax.set_ylim(len(row) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def _set_scale(ax: Any, models: list[Any]) -> None:
    """A logarithmic axis around every ratio and 1."""
    ratios = np.concatenate([[1.0], *(points.get_xdata() for points in models)])
    limits = np.concatenate([points._sknccs_forest[1].get_xdata() for points in models])
    ratios = ratios[(ratios > 0) & np.isfinite(ratios)]
    shown = np.r_[ratios, limits[~np.isnan(limits)].clip(ratios.min() / 100, ratios.max() * 100)]
    margin = max((shown.max() / shown.min()) ** 0.05, 1.01)
    ax.set(xscale="log", xlim=(shown.min() / margin, shown.max() * margin))
    _style.write_out_log_ticks(ax.xaxis)
