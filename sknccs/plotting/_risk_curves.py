"""Absolute risk over time, with confidence bands."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._predict import predict_cumulative_risk, predict_risk_interval
from sknccs._protocol import fitted_time_scale, innermost, is_penalised, predicted_cause
from sknccs._warnings import warn
from sknccs.outcome._api import read_horizons, time_axis_label
from sknccs.plotting import _style

_MOST_CURVES = 35  # the combinations of colour and dash pattern


class RiskCurveDisplay:
    """The absolute risk of a few people over time, with pointwise confidence bands.

    Parameters
    ----------
    times : array-like of shape (n_times,)
    risk : array-like of shape (n_curves, n_times) or (n_times,)
    lower, upper : array-like of the shape of `risk`, optional
    names : list of str, optional
        One for each curve.
    cause : int, optional
        The cause that the risks are of, shown in an axis label.
    unit : str, optional
        The unit of `times`, such as "years".
    start_age : float, optional
        The age that `times` count from. The axis then shows age.

    Attributes
    ----------
    lines_, bands_ : lists of matplotlib artists
    ax_, figure_ : matplotlib objects
        All are set by `plot`.

    Examples
    --------
    >>> from sknccs import IPWCoxRegressor, full_cohort
    >>> from sknccs.datasets import load_flchain
    >>> from sknccs.plotting import RiskCurveDisplay
    >>> X, y = load_flchain()
    >>> model = IPWCoxRegressor().fit(X[["age"]], full_cohort(y))
    >>> people = X[["age"]][:2].assign(age=[60, 75])
    >>> display = RiskCurveDisplay.from_estimator(model, people, 10, names=["60", "75"])
    >>> len(display.lines_), len(display.bands_)
    (2, 2)
    """

    def __init__(
        self,
        *,
        times: ArrayLike,
        risk: ArrayLike,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        names: Sequence[Any] | None = None,
        cause: int | None = None,
        unit: str | None = None,
        start_age: float | None = None,
    ) -> None:
        self.times, self.risk, self.lower, self.upper = times, risk, lower, upper
        self.names, self.cause, self.unit, self.start_age = names, cause, unit, start_age

    def plot(self, ax: Any = None, *, names: Sequence[Any] | None = None, **style: Any) -> Self:
        """Draw the curves, with straight lines between `times`.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default those of a new figure.
        names : list of str, optional
            Replaces the display's names in the legend.
        **style
            Passed to `matplotlib.axes.Axes.plot`.

        Returns
        -------
        self
        """
        times, risk = read_horizons(self.times), np.asarray(self.risk, dtype=float)
        limits = _style.read_limits(risk, self.lower, self.upper)
        if risk.ndim not in (1, 2) or risk.shape[-1] != len(times):
            raise ValueError(
                f"`risk` has the shape {risk.shape}, but needs one column for each of the "
                f"{len(times):,} `times`."
            )
        order = np.argsort(times)
        risk, *limits = (np.atleast_2d(values)[:, order] for values in (risk, *limits))
        _check_few(len(risk))
        names = self.names if names is None else names
        labels = [None] * len(risk) if names is None else _read_names(names, len(risk))
        ax = _style.axes(ax)
        self.lines_, self.bands_ = [], []
        for k, label in enumerate(labels):
            line = _style.draw_series(
                ax, times[order] + (self.start_age or 0), risk[k], label, style
            )
            self.lines_.append(line)
            if limits:
                self.bands_.append(_style.draw_band(ax, line, limits[0][k], limits[1][k]))
        ax.margins(x=0)
        ax.locator_params("x", steps=[1, 2, 5, 10])
        ax.set_ylim(0, 1.05 * max(ax.dataLim.y1, 1e-6))
        _style.in_percent(ax.yaxis)
        ylabel = "Cumulative risk" + ("" if self.cause is None else f" of cause {self.cause}")
        xlabel = time_axis_label(self.unit, is_age=self.start_age is not None)
        _style.finish(ax, xlabel.replace("Time", "Time from the start"), ylabel, "upper left")
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        times: ArrayLike,
        *,
        start: ArrayLike | None = None,
        confidence: float | None = 0.95,
        names: Sequence[Any] | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw a fitted model's curve for each row of `X`.

        Parameters
        ----------
        estimator : fitted estimator
            It may be inside a pipeline or a search. A model of competing risks is drawn for its
            own `cause`.
        X : DataFrame or array of shape (n_curves, n_features)
            A few people, real or typical.
        times : float or array-like
            The horizons. One number stands for a fine grid from 0 up to it.
        start : float or array-like of shape (n_curves,), optional
            Where the horizons count from. Required after a fit with delayed entry.
        confidence : float or None, default=0.95
            The level of the bands; None draws none. Nor are there any for a model without
            `predict_risk_interval`, or, with a warning, for a penalised one.
        names : list of str, optional
            By default the labels of the rows.
        ax, **style
            As for `plot`.

        Returns
        -------
        RiskCurveDisplay
        """
        grid = read_horizons(times)
        if np.ndim(times) == 0:
            grid = np.linspace(0, grid[0], 201)
        _check_few(len(X))
        final = innermost(estimator)
        has_bands = confidence is not None and hasattr(final, "predict_risk_interval")
        lower = upper = None
        if confidence is not None and has_bands and not is_penalised(final):
            risk, lower, upper = predict_risk_interval(
                estimator, X, grid, start=start, confidence=confidence
            )
        else:
            risk = predict_cumulative_risk(estimator, X, grid, start=start)
            if has_bands:
                warn(
                    "The curves have no bands, because the fit is penalised: intervals would "
                    "ignore the bias from shrinkage. `confidence=None` asks for none."
                )
        if names is None:
            rows = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(risk))
            numbered = pd.api.types.is_numeric_dtype(rows)
            names = [f"{rows.name or 'Row'} {label}" if numbered else label for label in rows]
        unit, is_age = fitted_time_scale(estimator)
        starts = np.unique(np.asarray(start if is_age and start is not None else [], dtype=float))
        scale = {"unit": unit, "start_age": starts[0] if len(starts) == 1 else None}
        labels: dict[str, Any] = {
            "names": names,
            "cause": predicted_cause(None, estimator),
            **scale,
        }
        return cls.from_predictions(grid, risk, lower, upper, ax=ax, **labels, **style)

    @classmethod
    def from_predictions(
        cls,
        times: ArrayLike,
        risk: ArrayLike,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        names: Sequence[Any] | None = None,
        cause: int | None = None,
        unit: str | None = None,
        start_age: float | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw given risks, as in ``from_predictions(times, *model.predict_risk_interval(...))``.

        Parameters
        ----------
        times, risk, lower, upper, names, cause, unit, start_age
            As for the class.
        ax, **style
            As for `plot`.

        Returns
        -------
        RiskCurveDisplay
        """
        display = cls(
            times=times,
            risk=risk,
            lower=lower,
            upper=upper,
            names=names,
            cause=cause,
            unit=unit,
            start_age=start_age,
        )
        return display.plot(ax, **style)


def _check_few(n: int) -> None:
    if n > _MOST_CURVES:
        raise ValueError(
            f"There are {n:,} rows, each of which would be a curve, and at most {_MOST_CURVES} "
            "can be told apart. Pass a few typical people."
        )


def _read_names(names: Sequence[Any], n: int) -> list[Any]:
    labels = [names] if isinstance(names, str) else list(names)
    if len(labels) != n:
        raise ValueError(f"`names` has {len(labels):,} names for {n:,} curves. Give one for each.")
    return labels
