"""What `start` may be for a model whose horizons count from each person's own entry."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sknccs._numerics.fitting.newton import Scaling
from sknccs._typing import Floats
from sknccs._warnings import warn
from sknccs.exceptions import ExtrapolationWarning
from sknccs.models._windows import Windows

_MAX_UNEXPLAINED = 0.02  # of the entry times' variance, for `X` to count as holding them


@dataclass(frozen=True, eq=False)
class EntryTimes:
    """The training rows' entry times, as a linear function of their covariates.

    `tolerance` is None if the covariates do not give them.
    """

    mean: float
    center: Floats
    slopes: Floats
    tolerance: float | None

    @classmethod
    def learn(cls, matrix: Floats, entry: Floats) -> EntryTimes:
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
        )
