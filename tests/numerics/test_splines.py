"""The natural spline basis, against the truncated power basis."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sknccs._numerics.splines import natural_spline


@pytest.mark.parametrize("knots", [[0.0], [-1.0, 1.0], [-1.0, 0.2, 1.0], [-2.0, -1.9, 0.0, 0.5, 2]])
def test_it_spans_the_truncated_power_basis(knots):
    x, knots = np.linspace(-4, 4, 101), np.array(knots)
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    slopes = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    powers = np.column_stack([x, slopes[:, :-1] - slopes[:, -1:]])
    basis = natural_spline(x, knots)
    assert basis.shape == powers.shape
    assert_allclose(basis[:, 0], x)
    with_constant = np.column_stack([np.ones(len(x)), basis])
    assert_allclose(with_constant @ np.linalg.lstsq(with_constant, powers)[0], powers, atol=1e-9)
