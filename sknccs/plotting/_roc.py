"""The time-dependent ROC curve."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sknccs._typing import Array
from sknccs.metrics import time_dependent_auc, time_dependent_roc
from sknccs.plotting import _style
from sknccs.plotting._risks import name_of, risks_for, unit_of


class ROCCurveDisplay:
    """The cumulative/dynamic ROC curve at a horizon.

    Parameters
    ----------
    fpr, tpr : array-like of shape (n_points,)
        As from `sknccs.metrics.time_dependent_roc`.
    auc : float, optional
        Shown in the legend.
    time : float, optional
        The horizon, shown in an axis label.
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
    >>> from sknccs.plotting import ROCCurveDisplay
    >>> y = make_outcome([1, 1, 0, 0], [1, 2, 3, 4])
    >>> ROCCurveDisplay.from_predictions(y, [0.9, 0.4, 0.6, 0.1], 2.5).auc
    0.75
    """

    def __init__(
        self,
        *,
        fpr: ArrayLike,
        tpr: ArrayLike,
        auc: float | None = None,
        time: float | None = None,
        unit: str | None = None,
        name: str | None = None,
    ) -> None:
        self.fpr, self.tpr, self.auc = fpr, tpr, auc
        self.time, self.unit, self.name = time, unit, name

    def plot(self, ax: Any = None, *, name: str | None = None, **style: Any) -> Self:
        """Draw the curve.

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
        fpr, tpr = _style.same_shape(fpr=self.fpr, tpr=self.tpr)
        ax = _style.axes(ax, (4.8, 4.6))
        label = self.name if name is None else name
        if self.auc is not None:
            label = f"AUC {self.auc:.3f}" if label is None else f"{label} (AUC {self.auc:.3f})"
        self.line_ = _style.draw_series(ax, fpr, tpr, label, style)
        if _style.find_guide(ax, "chance") is None:
            _style.as_guide(ax.plot([0, 1], [0, 1])[0], "chance")
        ax.set(xlim=(-0.01, 1.01), ylim=(-0.01, 1.01), aspect="equal")
        _style.in_percent(ax.xaxis, ax.yaxis)
        ylabel = "True positive rate" + _style.by_time(self.time, self.unit)
        _style.finish(ax, "False positive rate", ylabel, "lower right")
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
        cause: int | None = None,
        censoring_covariates: Any = None,
        sample_weight: ArrayLike | None = None,
        name: str | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw the curve of a fitted model.

        On the rows that the model was fitted on, the curve flatters it. Use other rows, or give
        out-of-fold risks to `from_predictions`.

        Parameters
        ----------
        estimator : fitted estimator
            It may be inside a pipeline or a search.
        X : DataFrame or array of shape (n, n_features)
        y : structured array of shape (n,)
            `design.y`, or a plain outcome.
        time : float
            The horizon, counted from each subject's entry.
        cause : int, optional
            The event of interest, when `y` has several. By default the one the model predicts.
        censoring_covariates : column or list of columns of `X`, optional
            The covariates of a Cox model for censoring.
        sample_weight : array-like of shape (n,), optional
            Sampling weights. They multiply those of a design.
        name, ax, **style
            As for `plot`. The name defaults to the estimator's class.

        Returns
        -------
        ROCCurveDisplay
        """
        (risk,), options = risks_for(
            time_dependent_auc, estimator, X, y, time, cause, censoring_covariates, sample_weight
        )
        name = name_of(estimator, name)
        return cls.from_predictions(y, risk, time, name=name, ax=ax, **options, **style)

    @classmethod
    def from_predictions(
        cls,
        y: Array,
        risk: ArrayLike,
        time: float,
        *,
        cause: int | None = None,
        censoring_covariates: Any = None,
        sample_weight: ArrayLike | None = None,
        name: str | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw the curve of given risks.

        Parameters
        ----------
        y, risk, time, cause, censoring_covariates, sample_weight
            As for `sknccs.metrics.time_dependent_roc`.
        name, ax, **style
            As for `plot`.

        Returns
        -------
        ROCCurveDisplay
        """
        fpr, tpr, _ = time_dependent_roc(
            y,
            risk,
            time,
            cause=cause,
            censoring_covariates=censoring_covariates,
            sample_weight=sample_weight,
        )
        auc = float(np.trapezoid(tpr, fpr))
        display = cls(fpr=fpr, tpr=tpr, auc=auc, time=time, unit=unit_of(y), name=name)
        return display.plot(ax, **style)
