"""A forest plot of hazard ratios."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sknccs._predict import final_input_names, layers
from sknccs._tables import column_positions
from sknccs.plotting import _style
from sknccs.plotting._risks import name_of

_RATIOS = {"hazard_ratio": "Hazard ratio", "odds_ratio": "Odds ratio"}


class HazardRatioDisplay:
    """Hazard ratios and their confidence intervals, on a logarithmic scale.

    Parameters
    ----------
    table : DataFrame
        A model's `summary()`: a row for each covariate, with the columns `hazard_ratio` (or
        `odds_ratio`), `lower` and `upper`.
    name : str, optional

    Attributes
    ----------
    points_, bars_, ax_, figure_ : matplotlib objects
        Set by `plot`.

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

    def plot(self, ax: Any = None, *, name: str | None = None, **style: Any) -> Self:
        """Draw the ratios. Models on one Axes share the row of a covariate that they have.

        A ratio that the design leaves inestimable has an empty row.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default those of a new figure.
        name : str, optional
            Replaces the display's name in the legend, which appears for two models or more.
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
        ax = _style.axes(ax, (6.0, 1.5 + 0.38 * len(table)))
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
        self.points_._sknccs_forest = (_row_names(table.index), self.bars_)
        if _style.find_guide(ax, "no effect") is None:
            _style.as_guide(ax.axvline(1), "no effect")
        models = [line for line in _style.series(ax) if hasattr(line, "_sknccs_forest")]
        _arrange_rows(ax, models)
        _set_scale(ax, models)
        _style.finish(ax, _RATIOS[column], "", "best" if len(models) > 1 else None)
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
            unit of the transformed columns, so per standard deviation after a `StandardScaler`.
            Of a `ModelPair`, the extended model is drawn.
        covariates : list, optional
            Those to draw, by their name or position in the summary. By default all.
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
        table = _summary(estimator, confidence, cause, None)
        if covariates is not None:
            # A model with several horizons has a row for each covariate at each.
            code, names = table.index.get_level_values(-1).factorize()
            wanted = column_positions(names, covariates, "covariates")
            table = table.iloc[[row for k in wanted for row in np.flatnonzero(code == k)]]
        return cls(table=table, name=name_of(estimator, name)).plot(ax, **style)


def _summary(model: Any, confidence: float, cause: int | None, names: Any) -> pd.DataFrame:
    """The summary of the innermost estimator, under the names that a pipeline gave its columns."""
    *wrappers, final = layers(model)
    check_is_fitted(final)
    names = final_input_names(wrappers, names)
    if hasattr(final, "extended_"):
        return _summary(final.extended_, confidence, cause, names)
    if hasattr(final, "cause") and hasattr(final, "estimators_"):
        cause = final.cause if cause is None else cause
        if cause not in final.estimators_:
            raise ValueError(f"`cause` is {cause!r}; the model has {list(final.estimators_)}.")
        return _summary(final.estimators_[cause], confidence, None, names)
    if cause is not None:
        raise ValueError(
            f"`cause` is for a model of competing risks, and this {type(final).__name__} has one "
            "cause. Leave it out."
        )
    if not hasattr(final, "summary"):
        raise TypeError(
            f"This {type(final).__name__} has no `summary` of hazard ratios. Use a proportional "
            "hazards model of sknccs, such as `IPWCoxRegressor`."
        )
    table = final.summary(confidence=confidence)
    if hasattr(final, "intercept_"):
        table = table[table.index.get_level_values(-1) != "intercept"]
    if names is None or hasattr(final, "feature_names_in_"):
        return table
    return table.rename(index={f"x{j}": name for j, name in enumerate(names)})


def _row_names(index: pd.Index) -> list[Any]:
    """Each row's covariate, followed by its horizon or cause if the table has several."""
    if index.nlevels == 1:
        return list(index)
    return [
        ", ".join(
            [str(row[-1]), *(f"{a} {b}" for a, b in zip(index.names, row[:-1], strict=False))]
        )
        for row in index
    ]


def _arrange_rows(ax: Any, models: list[Any]) -> None:
    """Give each covariate a row, and each model its own height within the rows."""
    covariates = dict.fromkeys(name for points in models for name in points._sknccs_forest[0])
    row = {name: k for k, name in enumerate(covariates)}
    step = min(0.25, 0.7 / len(models))
    for k, points in enumerate(models):
        names, bars = points._sknccs_forest
        height = np.array([row[name] for name in names]) + step * (k - (len(models) - 1) / 2)
        points.set_ydata(height)
        bars.set_ydata(np.repeat(height, 3))
    ax.set_yticks(range(len(row)), [_style.plain(name) for name in row])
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
