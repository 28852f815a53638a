"""Whole curves, in the form that scikit-survival gives them."""

from __future__ import annotations

from typing import Any

import numpy as np
from sksurv.functions import StepFunction

from sknccs._typing import Array, Floats


class _Curve(StepFunction):
    """A step function that keeps its starting value until its first step.

    `StepFunction` carries its first step back to time 0, which is wrong if that step is an event.
    """

    def __init__(self, x: Floats, y: Floats, initial: float) -> None:
        super().__init__(x, y, domain=(min(0.0, x[0]), None))
        self._initial = initial

    def __call__(self, x: Any) -> Any:
        values = np.where(np.atleast_1d(x) < self.x[0], self._initial, super().__call__(x))
        return values[0] if len(values) == 1 else values


def as_curves(times: Floats, values: Floats, initial: float) -> Array:
    """One `StepFunction` for each row of `values`, equal to `initial` before the first time."""
    curves = np.empty(len(values), dtype=object)
    curves[:] = [_Curve(times, row, initial) for row in values]
    return curves
