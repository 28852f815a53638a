"""Correlate perturbation multipliers, so that replicates have the design variance."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import Chebyshev

from sknccs._typing import Floats, Ints
from sknccs.design._studies.draws import Draws

_DEGREE = 8
_POWER_STEPS = 25


class Decorrelator:
    """Multipliers with the design's covariance, for a sample whose sets are not known.

    The design variance of contributions c is ``c' (I - K) c``. So multipliers of covariance
    ``I - K`` reproduce it, and ``sqrt(I - K)`` times independent ones have that covariance. The
    root is a polynomial in K, which needs only sums over pools.
    """

    def __init__(self, draws: list[tuple[Draws, Ints, Floats]], n: int) -> None:
        self._draws = draws
        # K is positive semi-definite but for its missing diagonal, which bounds it from below.
        missing_diagonal = np.zeros(n)
        for draw, rows, odds in draws:
            missing_diagonal[rows] += odds**2 * draw.own_coupling
        vector, largest = np.ones(n), 0.0
        for _ in range(_POWER_STEPS):
            vector = self._couple(vector) + vector
            largest = float(np.linalg.norm(vector))
            vector /= largest
        largest = max(1.02 * (largest - 1), 1.0)
        # Its entries are not negative, so no eigenvalue is further from 0 than the largest.
        self._ends = (-min(float(missing_diagonal.max()), largest), largest)
        root = Chebyshev.interpolate(
            lambda k: np.sqrt(np.maximum(1 - k, 0)), _DEGREE, domain=self._ends
        )
        # Most eigenvalues of K are 0, and there the root has to be exact.
        self._coef = root.coef.astype(float) / float(root(0.0))

    def _couple(self, vector: Floats) -> Floats:
        product = np.zeros(len(vector))
        for draw, rows, odds in self._draws:
            product[rows] += odds * draw.couple(odds * vector[rows])
        return product

    def adjust(self, multiplier: Floats) -> Floats:
        """Positive multipliers that equal ``1 + sqrt(I - K) (multiplier - 1)`` to first order."""
        low, high = self._ends
        noise = multiplier - 1
        previous, current, total = np.zeros(len(noise)), noise, self._coef[0] * noise
        for degree, coef in enumerate(self._coef[1:]):
            scaled = (2 * self._couple(current) - (low + high) * current) / (high - low)
            previous, current = current, (2 if degree else 1) * scaled - previous
            total += coef * current
        return multiplier * np.exp(total - noise)
