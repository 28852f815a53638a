"""Observed against predicted risk."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sknccs._typing import Array
from sknccs.metrics import calibration_table
from sknccs.plotting import _style
from sknccs.plotting._risks import name_of, risks_for, unit_of


class CalibrationDisplay:
    """Observed against predicted risk at a horizon, in groups of predicted risk.

    Parameters
    ----------
    predicted, observed : array-like of shape (n_groups,)
        Those columns of `sknccs.metrics.calibration_table`.
    lower, upper : array-like of shape (n_groups,), optional
        Confidence limits of `observed`, drawn as bars.
    time : float, optional
        The horizon, shown in the axis labels.
    unit : str, optional
        Its unit, such as "years".
    name : str, optional

    Attributes
    ----------
    line_, ax_, figure_ : matplotlib objects
        Set by `plot`.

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
        predicted: ArrayLike,
        observed: ArrayLike,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        time: float | None = None,
        unit: str | None = None,
        name: str | None = None,
    ) -> None:
        self.predicted, self.observed, self.lower, self.upper = predicted, observed, lower, upper
        self.time, self.unit, self.name = time, unit, name

    def plot(self, ax: Any = None, *, name: str | None = None, **style: Any) -> Self:
        """Draw the groups, and the diagonal on which a calibrated model's lie.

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
        predicted, observed = _style.same_shape(predicted=self.predicted, observed=self.observed)
        limits = _style.read_limits(observed, self.lower, self.upper)
        ax = _style.axes(ax, (4.8, 4.6))
        name = self.name if name is None else name
        self.line_ = _style.draw_series(ax, predicted, observed, name, style, markers=True)
        if limits:
            ax.vlines(predicted, *limits, color=self.line_.get_color(), linewidth=0.9)
        diagonal = _style.find_guide(ax, "diagonal")
        if diagonal is None:
            diagonal = _style.as_guide(ax.plot([0, 0], [0, 0])[0], "diagonal")
        highest = np.nanmax([predicted, observed, *limits], initial=1e-6)
        top = max(min(1.08 * highest, 1.02), diagonal.get_xdata()[1])
        diagonal.set_data([0, top], [0, top])
        ax.set(xlim=(-0.02 * top, top), ylim=(-0.02 * top, top), aspect="equal")
        _style.in_percent(ax.xaxis, ax.yaxis)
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
        n_groups : int, default=10
            The number of weighted quantile groups.
        confidence : float or None, default=0.95
            The level of the bars; None draws none.

        Returns
        -------
        CalibrationDisplay
        """
        (risk,), options = risks_for(
            calibration_table, estimator, X, y, time, cause, censoring_covariates, sample_weight
        )
        options |= {
            "n_groups": n_groups,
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
        y, risk, time, n_groups, cause, censoring_covariates, sample_weight
            As for `sknccs.metrics.calibration_table`.
        confidence : float or None, default=0.95
            The level of the bars; None draws none.
        name, ax, **style
            As for `plot`.

        Returns
        -------
        CalibrationDisplay
        """
        table = calibration_table(
            y,
            risk,
            time,
            n_groups=n_groups,
            confidence=confidence,
            cause=cause,
            censoring_covariates=censoring_covariates,
            sample_weight=sample_weight,
        )
        drawn = ["predicted", "observed", *([] if confidence is None else ["lower", "upper"])]
        columns = {key: table[key].to_numpy() for key in drawn}
        return cls(**columns, time=time, unit=unit_of(y), name=name).plot(ax, **style)
