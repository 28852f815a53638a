"""The natural cubic spline basis."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline

from sknccs._typing import Floats


def natural_spline(x: Floats, knots: Floats) -> Floats:
    """x, and for each inner knot the natural cubic spline that is 1 there and 0 at the others.

    With a constant, the columns span what R's `ns` does. They keep the linear part in the first
    column, and are well conditioned however unevenly the knots lie. `knots` increase strictly and
    include the two outer ones, beyond which each column is a straight line. Fewer than three knots
    give x alone. Saved risk equations hold coefficients of exactly this basis.
    """
    if len(knots) < 3:
        return x[:, None].astype(float)
    curves = CubicSpline(knots, np.eye(len(knots))[:, 1:-1], bc_type="natural")
    inside = x.clip(knots[0], knots[-1])
    slopes = curves(knots[[0, -1]], 1)[(x > knots[0]).astype(np.intp)]
    return np.column_stack([x, curves(inside) + (x - inside)[:, None] * slopes])
