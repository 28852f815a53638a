"""A model's hazard ratio along one covariate."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._protocol import unwrap
from sknccs._tables import as_frame, column_positions, read_numbers
from sknccs._typing import Floats
from sknccs.plotting import _style
from sknccs.plotting._hazard_ratios import model_of_cause

_TAIL = 0.025  # the share of the sample beyond each end of the default grid


class DoseResponseDisplay:
    """The hazard ratio along one covariate, against a reference value, with a pointwise band.

    Parameters
    ----------
    values, ratio : array-like of shape (n_values,)
        The covariate, and the hazard ratio at each of its values.
    lower, upper : array-like of shape (n_values,), optional
    reference : float, optional
        The value at which the ratio is 1, which is marked.
    rug : array-like, optional
        Values to mark along the axis, to show where the data lie.
    xlabel, name : str, optional
    ylabel : str, default="Hazard ratio"

    Attributes
    ----------
    line_, band_, ax_, figure_ : matplotlib objects
        Set by `plot`. `band_` is None without limits.

    Examples
    --------
    >>> from sknccs import IPWCoxRegressor, NCCSampler
    >>> from sknccs.datasets import load_flchain
    >>> from sknccs.plotting import DoseResponseDisplay
    >>> X, y = NCCSampler(random_state=0).fit_resample(*load_flchain())
    >>> model = IPWCoxRegressor(formula="spline(log_kappa) + age + sex").fit(X, y)
    >>> display = DoseResponseDisplay.from_estimator(model, X, "log_kappa", reference=0)
    >>> bool(display.ratio[-1] > 1)
    True
    """

    def __init__(
        self,
        *,
        values: ArrayLike,
        ratio: ArrayLike,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        reference: float | None = None,
        rug: ArrayLike | None = None,
        xlabel: str = "",
        ylabel: str = "Hazard ratio",
        name: str | None = None,
    ) -> None:
        self.values, self.ratio, self.lower, self.upper = values, ratio, lower, upper
        self.reference, self.rug = reference, rug
        self.xlabel, self.ylabel, self.name = xlabel, ylabel, name

    def plot(self, ax: Any = None, *, name: str | None = None, **style: Any) -> Self:
        """Draw the curve, on a logarithmic scale.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default those of a new figure.
        name : str, optional
            Replaces the display's name in the legend.
        **style
            Passed to `matplotlib.axes.Axes.plot`.

        Returns
        -------
        self
        """
        values, ratio = _style.same_shape(values=self.values, ratio=self.ratio)
        limits = _style.read_limits(ratio, self.lower, self.upper)
        ax = _style.axes(ax)
        ax.set_yscale("log")
        name = self.name if name is None else name
        self.line_ = _style.draw_series(ax, values, ratio, name, style)
        self.band_ = _style.draw_band(ax, self.line_, *limits) if limits else None
        if _style.find_guide(ax, "no effect") is None:
            _style.as_guide(ax.axhline(1), "no effect")
        if self.rug is not None and _style.find_guide(ax, "rug") is None:
            rug = np.asarray(self.rug, dtype=float)
            rug = rug[(rug >= values.min()) & (rug <= values.max())]
            look = {"marker": "|", "markersize": 12, "transform": ax.get_xaxis_transform()}
            _style.as_guide(ax.plot(rug, np.zeros(len(rug)), **look)[0], "rug", "none")
        ylabel = self.ylabel
        if self.reference is not None:
            ax.plot(self.reference, 1, "o", color="black", markerfacecolor="white", zorder=4)
            ylabel += f" (reference {self.reference:zg})"
        ax.margins(x=0)
        _style.write_out_log_ticks(ax.yaxis)
        _style.finish(ax, _style.plain(self.xlabel), ylabel, "best")
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        variable: Any,
        *,
        reference: float | None = None,
        values: ArrayLike | None = None,
        at: Mapping[Any, Any] | None = None,
        confidence: float = 0.95,
        cause: int | None = None,
        name: str | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw a fitted model's curve.

        Parameters
        ----------
        estimator : fitted estimator
            One with `hazard_ratio`, usually with a `spline` in its formula. It may be inside a
            pipeline or a search.
        X : DataFrame or array of shape (n, n_features)
            The rows that it was fitted on. The rug marks the percentiles of their `variable`.
        variable : str or int
            A numeric column of `X`.
        reference : float, optional
            By default the median of the rows of `X`, to three digits of their spread.
        values : array-like, optional
            By default a grid over the middle 95% of the rows of `X`.
        at : dict, optional
            The values of the columns that `variable` interacts with, such as ``{"sex": "male"}``.
        confidence : float, default=0.95
        cause : int, optional
            For a model of competing risks; by default the cause that it predicts.
        name, ax, **style
            As for `plot`. The name defaults to the values in `at`.

        Returns
        -------
        DoseResponseDisplay
        """
        frame, at = as_frame(X), dict(at or {})
        positions = column_positions(frame.columns, variable, "variable")
        if len(positions) != 1:
            raise ValueError(f"`variable` must be one column of `X`, not {variable!r}.")
        column_positions(frame.columns, list(at), "at")
        label = frame.columns[positions[0]]
        observed = read_numbers(frame[label].dropna(), f"`X` column {label!r}")
        grid, reference = _grid(observed, values, reference)
        base = frame.iloc[[frame.isna().sum(axis=1).argmin()]]

        def curve(points: Floats, others: dict[Any, Any]) -> pd.DataFrame:
            rows = base.iloc[np.zeros(len(points) + 1, dtype=np.intp)].reset_index(drop=True)
            for key, value in (others | at | {label: np.append(points, reference)}).items():
                rows[key] = value
            return _ratios_to_last(estimator, rows, confidence, cause)

        _refuse_interactions(curve, grid[[0, -1]], frame.drop(columns=[label, *at]))
        table = curve(grid, {})
        if len(table) != len(grid):
            raise ValueError("The model has a curve for each of its horizons. Fit it at one.")
        ratio, lower, upper = table.to_numpy().T
        has_limits = not np.isnan(lower).all()
        return cls(
            values=grid,
            ratio=ratio,
            lower=lower if has_limits else None,
            upper=upper if has_limits else None,
            reference=reference,
            rug=np.quantile(observed, np.linspace(0.01, 0.99, 99)),
            xlabel=str(label),
            ylabel=table.columns[0].replace("_", " ").capitalize(),
            name=name or ", ".join(f"{key} = {value}" for key, value in at.items()) or None,
        ).plot(ax, **style)


def _grid(observed: Floats, values: ArrayLike | None, reference: Any) -> tuple[Floats, float]:
    """The sorted values of the curve, and the reference value, which a default grid includes."""
    low, middle, high = np.quantile(observed, [_TAIL, 0.5, 1 - _TAIL])
    low, high = (low, high) if low < high else (observed.min(), observed.max())
    if reference is None:
        reference = round(middle, 2 - int(np.floor(np.log10(high - low or 1))))
    reference = float(read_numbers([reference], "`reference`")[0])
    if values is None:
        values = np.append(np.linspace(min(low, reference), max(high, reference), 200), reference)
    return np.unique(read_numbers(values, "`values`")), reference


def _refuse_interactions(curve: Callable[..., pd.DataFrame], ends: Floats, X: pd.DataFrame) -> None:
    """Refuse a curve that depends on a column of `X`, found by trying two of its values.

    Trying values also finds the interactions that a pipeline's earlier steps make.
    """
    for label, column in X.items():
        known = column.dropna().drop_duplicates()
        if len(known) > 1:
            tried = known.agg(["min", "max"]) if known.dtype.kind in "iuf" else known.iloc[:2]
            first, second = (curve(ends, {label: value}).iloc[:, 0] for value in tried)
            if not np.allclose(first, second, rtol=1e-7):
                raise ValueError(
                    f"The curve depends on {label!r}. Say where to draw it, as in "
                    f"`at={{{label!r}: {tried.tolist()[0]!r}}}`."
                )


def _ratios_to_last(model: Any, rows: Any, confidence: float, cause: int | None) -> pd.DataFrame:
    """The innermost estimator's ratios of the other rows to the last."""
    final, rows = unwrap(model, rows)
    if (inner := model_of_cause(final, cause)) is not None:
        return _ratios_to_last(inner, rows, confidence, None)
    if not hasattr(final, "hazard_ratio"):
        raise TypeError(
            f"This {type(final).__name__} has no `hazard_ratio`. Use a regression model of sknccs, "
            "such as `IPWCoxRegressor`."
        )
    return final.hazard_ratio(rows[:-1], rows[-1:], confidence=confidence)
