"""Observed against predicted risk."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._numerics.normal import normal_quantile
from sknccs._typing import Array
from sknccs._warnings import warn_once
from sknccs.metrics import calibration_table
from sknccs.metrics._api import calibration_curve_at, read_at_horizon
from sknccs.plotting import _style
from sknccs.plotting._risks import name_of, risks_for, unit_of

_SPREAD = 0.12  # the height of the histogram of risks, as a share of the axes


class CalibrationDisplay:
    """Observed against predicted risk at a horizon, in groups or as a smooth curve.

    Parameters
    ----------
    predicted, observed : array-like of shape (n_groups,)
        Those columns of `sknccs.metrics.calibration_table`. They may be left out with `smooth`.
    lower, upper : array-like of shape (n_groups,), optional
        Confidence limits of `observed`, drawn as bars.
    time : float, optional
        The horizon, shown in the axis labels.
    unit : str, optional
        Its unit, such as "years".
    name : str, optional
    smooth : DataFrame, optional
        A smooth curve, as `from_predictions` makes with ``smooth=True``. Its columns are
        `predicted` and `observed`; optionally `lower` and `upper`, drawn as a band; and `share`,
        the part of the cohort at each risk, drawn as a histogram below the curve.

    Attributes
    ----------
    line_, ax_, figure_ : matplotlib objects
        Set by `plot`. The line is the smooth curve if there is one, and otherwise the groups'.

    Examples
    --------
    >>> from sknccs import make_outcome
    >>> from sknccs.plotting import CalibrationDisplay
    >>> y = make_outcome([1, 1, 0, 0], [1, 2, 3, 4])
    >>> CalibrationDisplay.from_predictions(y, [0.9, 0.7, 0.3, 0.1], 2.5, n_groups=2).observed
    array([0., 1.])
    """

    def __init__(
        self,
        *,
        predicted: ArrayLike | None = None,
        observed: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        time: float | None = None,
        unit: str | None = None,
        name: str | None = None,
        smooth: pd.DataFrame | None = None,
    ) -> None:
        self.predicted, self.observed, self.lower, self.upper = predicted, observed, lower, upper
        self.time, self.unit, self.name, self.smooth = time, unit, name, smooth

    def plot(self, ax: Any = None, *, name: str | None = None, **style: Any) -> Self:
        """Draw the groups and any curve, and the diagonal on which a calibrated model's lie.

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
        groups = _style.same_shape(predicted=self.predicted, observed=self.observed)
        if len(groups) == 1 or (not groups and self.smooth is None):
            raise ValueError("Give both `predicted` and `observed`, or `smooth`.")
        limits = _style.read_limits(groups[1], self.lower, self.upper) if groups else []
        ax = _style.axes(ax, (4.8, 4.6))
        name = self.name if name is None else name
        if self.smooth is None:
            self.line_ = _style.draw_series(ax, groups[0], groups[1], name, style, markers=True)
        else:
            self.line_ = _draw_curve(ax, self.smooth, name, style)
            if groups:
                ax.plot(*groups, "o", color=self.line_.get_color(), markersize=4, zorder=3)
        if limits:
            ax.vlines(groups[0], *limits, color=self.line_.get_color(), linewidth=0.9)
        diagonal = _style.find_guide(ax, "diagonal")
        if diagonal is None:
            diagonal = _style.as_guide(ax.plot([0, 0], [0, 0])[0], "diagonal")
        highest = np.nanmax(np.hstack([*self.line_.get_data(), *groups, *limits]), initial=1e-6)
        top = max(min(1.08 * highest, 1.02), diagonal.get_xdata()[1])
        diagonal.set_data([0, top], [0, top])
        below = 0.02 if _style.find_guide(ax, "spread") is None else _SPREAD / (1 - _SPREAD)
        ax.set(xlim=(-0.02 * top, top), ylim=(-below * top, top), aspect="equal")
        _style.in_percent(ax.xaxis, ax.yaxis)
        if below > 0.02:
            ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top])
        horizon = _style.by_time(self.time, self.unit)
        _style.finish(ax, f"Predicted risk{horizon}", f"Observed risk{horizon}", "upper left")
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Array,
        time: float,
        *,
        n_groups: int = 10,
        cutoffs: ArrayLike | None = None,
        smooth: bool = False,
        confidence: float | None = 0.95,
        cause: int | None = None,
        censoring_covariates: Any = None,
        sample_weight: ArrayLike | None = None,
        name: str | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw the calibration of a fitted model.

        Parameters
        ----------
        estimator, X, y, time, cause, censoring_covariates, sample_weight, name, ax, **style
            As for `ROCCurveDisplay.from_estimator`.
        n_groups, cutoffs, smooth, confidence
            As for `from_predictions`.

        Returns
        -------
        CalibrationDisplay
        """
        (risk,), options = risks_for(
            calibration_table, estimator, X, y, time, cause, censoring_covariates, sample_weight
        )
        options |= {
            "n_groups": n_groups,
            "cutoffs": cutoffs,
            "smooth": smooth,
            "confidence": confidence,
            "name": name_of(estimator, name),
            "ax": ax,
        }
        return cls.from_predictions(y, risk, time, **options, **style)

    @classmethod
    def from_predictions(
        cls,
        y: Array,
        risk: ArrayLike,
        time: float,
        *,
        n_groups: int = 10,
        cutoffs: ArrayLike | None = None,
        smooth: bool = False,
        confidence: float | None = 0.95,
        cause: int | None = None,
        censoring_covariates: Any = None,
        sample_weight: ArrayLike | None = None,
        name: str | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw the calibration of given risks.

        Parameters
        ----------
        y, risk, time, n_groups, cutoffs, cause, censoring_covariates, sample_weight
            As for `sknccs.metrics.calibration_table`.
        smooth : bool, default=False
            Whether to add the curve of `sknccs.metrics.integrated_calibration_index`, over the
            middle 99% of the cohort's risks, and a histogram of those risks.
        confidence : float or None, default=0.95
            The level of the bars and of the curve's band; None draws none.
        name, ax, **style
            As for `plot`.

        Returns
        -------
        CalibrationDisplay
        """
        with warn_once():
            table = calibration_table(
                y,
                risk,
                time,
                n_groups=n_groups,
                cutoffs=cutoffs,
                confidence=confidence,
                cause=cause,
                censoring_covariates=censoring_covariates,
                sample_weight=sample_weight,
            )
            curve = None
            if smooth:
                horizon, (chance,) = read_at_horizon(
                    y, time, cause, censoring_covariates, sample_weight, probability=True, risk=risk
                )
                z = None if confidence is None else normal_quantile(confidence)
                curve = calibration_curve_at(horizon, chance, z)
        drawn = ["predicted", "observed", *([] if confidence is None else ["lower", "upper"])]
        columns = {key: table[key].to_numpy() for key in drawn}
        return cls(**columns, time=time, unit=unit_of(y), name=name, smooth=curve).plot(ax, **style)


def _draw_curve(ax: Any, curve: pd.DataFrame, name: str | None, style: dict[str, Any]) -> Any:
    """Draw the curve, with its band and its histogram if it has those columns."""
    if not isinstance(curve, pd.DataFrame) or not {"predicted", "observed"} <= set(curve):
        raise TypeError(
            "`smooth` must be a DataFrame with the columns `predicted` and `observed`. To estimate "
            "it, use `CalibrationDisplay.from_predictions(y, risk, time, smooth=True)`."
        )
    line = _style.draw_series(ax, curve["predicted"], curve["observed"], name, style)
    if limits := _style.read_limits(curve["observed"], curve.get("lower"), curve.get("upper")):
        _style.draw_band(ax, line, *limits, alpha=0.12)
    if "share" in curve:
        height = 0.9 * _SPREAD * curve["share"] / curve["share"].max()
        look = {"color": line.get_color(), "transform": ax.get_xaxis_transform()}
        ax.fill_between(curve["predicted"], height, step="mid", alpha=0.2, linewidth=0, **look)
        ax.step(curve["predicted"], height, where="mid", linewidth=0.7, **look)
        if _style.find_guide(ax, "spread") is None:
            _style.as_guide(ax.axhline(0), "spread", "-").set_linewidth(0.5)
            place = {"transform": ax.transAxes, "ha": "right", "va": "top"}
            ax.text(1, 0.9 * _SPREAD, "Spread of risks", color=_style.GREY, size="small", **place)
    return line
