"""Base class of the models that predict the status at a few fixed horizons."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sknccs._numerics.fitting.binomial import LINKS
from sknccs._numerics.fitting.newton import Scaling
from sknccs._tables import examples
from sknccs._typing import Floats, Ints
from sknccs._warnings import warn
from sknccs.exceptions import ExtrapolationWarning
from sknccs.models._base import SurvivalEstimator
from sknccs.models._windows import Windows
from sknccs.outcome._api import Outcome, check_censoring, read_horizons

_SAME_TIME = 1e-9
_MAX_UNEXPLAINED = 0.02  # of the entry times' variance, for `X` to count as holding them


class HorizonModel(SurvivalEstimator):
    """Base class of the estimators that hold one binary model for each of their `times`.

    A subclass's `fit` calls `_read_times` first and `_note_horizons` last. It defines
    `_predictors`, which are on the scale of `_link`.
    """

    times: ArrayLike
    censoring: str
    _link = "logit"

    def _predictors(self, X: Any, matrix: Floats, horizons: Ints) -> Floats:
        """The linear predictors at these positions in `times_`; `matrix` encodes `X`."""
        raise NotImplementedError

    def _read_times(self) -> Floats:
        """Check `times` and `censoring`. A refit that fails after this leaves no fitted model."""
        self.__dict__.pop("times_", None)
        check_censoring(self.censoring)
        times = read_horizons(self.times).copy()
        if len(np.unique(times)) < len(times):
            raise ValueError(f"`times` repeats a horizon: {examples(times)}. Give each once.")
        return times

    def _note_horizons(self, times: Floats, matrix: Floats, outcome: Outcome) -> None:
        self._scalar, self._delayed = np.ndim(self.times) == 0, outcome.has_delayed_entry
        units = outcome.units
        self._entries = _EntryTimes.learn(matrix[units.first], units.follow_up.start)
        self.times_ = times

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "times_")

    def predict(self, X: Any) -> Floats:
        """Predict a risk score: the linear predictor at the latest horizon, with its intercept.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)

        Returns
        -------
        ndarray of shape (n,)
        """
        matrix = self._matrix(X)
        return self._predictors(X, matrix, np.argsort(self.times_)[-1:])[:, 0]

    def predict_cumulative_risk(self, X: Any, times: ArrayLike, *, start: Any = None) -> Floats:
        """Predict the chance of the event within `times` of entry.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
        times : float or array-like of shape (n_times,)
            Some of the fitted horizons.
        start : float or array-like of shape (n,), optional
            Each row's entry, required after a fit with delayed entry. It is only checked: the
            risk depends on the entry time if that is a column of `X`, and not otherwise.

        Returns
        -------
        ndarray of shape (n,) for one number, else (n, n_times)
        """
        matrix, windows, horizons = self._request(X, times, start)
        predictor = self._predictors(X, matrix, horizons)
        return windows.shaped(LINKS[self._link].probability(predictor))

    def _request(self, X: Any, times: ArrayLike, start: Any) -> tuple[Floats, Windows, Ints]:
        """Read a request for risks, and find the position of each horizon in `times_`."""
        matrix = self._matrix(X)
        windows = Windows.read(X, len(matrix), times, start, need_start=self._delayed)
        same = np.isclose(windows.times[:, None], self.times_, rtol=_SAME_TIME, atol=0)
        if len(absent := windows.times[~same.any(axis=1)]):
            raise ValueError(
                f"`times` asks for {examples(absent)}, but {type(self).__name__} was fitted at "
                f"{examples(self.times_, 10)} and gives risks there only. Add it to the model's "
                "`times`, and fit again."
            )
        self._entries.check(matrix, windows)
        return matrix, windows, same.argmax(axis=1)


@dataclass(frozen=True, eq=False)
class _EntryTimes:
    """The training rows' entry times, as a linear function of their covariates.

    `tolerance` is None if the covariates do not give them.
    """

    mean: float
    center: Floats
    slopes: Floats
    tolerance: float | None

    @classmethod
    def learn(cls, matrix: Floats, entry: Floats) -> _EntryTimes:
        mean, zeros = float(entry.mean()), np.zeros(matrix.shape[1])
        rounding = 1e-6 * np.abs(entry).max()
        if np.ptp(entry) <= rounding:
            return cls(mean, zeros, zeros, rounding)
        scaling, Z = Scaling.standardise(matrix)
        slopes = np.linalg.lstsq(Z.T @ Z, Z.T @ (entry - mean))[0]
        residuals = entry - mean - Z @ slopes
        held = residuals.var() <= _MAX_UNEXPLAINED * entry.var()
        tolerance = 2 * np.abs(residuals).max() + rounding if held else None
        return cls(mean, scaling.center, slopes / scaling.scale, tolerance)

    def check(self, matrix: Floats, windows: Windows) -> None:
        """Object to a `start` that asks for something other than the risk from entry."""
        start = windows.start[:, 0]
        if self.tolerance is None:
            if len(start) == 1:
                warn(
                    "The risk is that from entry, averaged over the entry times in training: it "
                    f"does not depend on `start`, here {start[0]:g}. For the risk from a given "
                    "age or date, fit with the entry time as a column of `X`.",
                    ExtrapolationWarning,
                    key="start is ignored",
                )
            return
        entry = self.mean + (matrix - self.center) @ self.slopes
        if not (differs := np.abs(start - entry) > self.tolerance).any():
            return
        if not self.slopes.any():
            raise ValueError(
                f"This model gives risks from entry, which is at {self.mean:g}, but `start` holds "
                f"{np.broadcast_to(start, len(entry))[differs][0]:g}. For a later start use a Cox "
                "model, or fit this one on those who are still at risk then."
            )
        warn(
            f"In {differs.sum():,} rows `start` is not the entry time that the columns of `X` "
            "imply. The risks are those from the latter: to change the start, change `X`.",
            ExtrapolationWarning,
            key="start is not the entry",
        )
