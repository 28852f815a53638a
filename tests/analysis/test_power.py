"""`solve_power` against closed forms and against the exact power of matched pairs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom, norm

from sknccs import solve_power


@pytest.mark.parametrize("prevalence", [None, 0.2])
@pytest.mark.parametrize(("n_controls", "r_squared"), [(1, 0), (4, 0.3), (200, 0)])
def test_near_no_effect_it_is_the_textbook_formula(n_controls, r_squared, prevalence):
    variance = 1 if prevalence is None else prevalence * (1 - prevalence)
    information = variance * (1 - r_squared) * n_controls / (n_controls + 1)
    expected = (norm.isf(0.025) + norm.ppf(0.9)) ** 2 / (information * np.log(1.002) ** 2)
    options = {"n_controls": n_controls, "r_squared": r_squared, "prevalence": prevalence}
    assert solve_power(hazard_ratio=1.002, power=0.9, **options) == pytest.approx(
        expected, rel=0.01
    )


@pytest.mark.parametrize(
    ("ratio", "n", "p"),
    [(1.2, 2000, 0.3), (1.8, 150, 0.2), (2.5, 60, 0.3), (0.5, 200, 0.1), (2.5, 27, 0.1)],
)
def test_pairs_with_a_binary_marker_have_the_power_of_their_discordant_ones(ratio, n, p):
    exposed = p * ratio / (p * ratio + 1 - p)
    only_case, only_control = exposed * (1 - p), (1 - exposed) * p
    a, b = np.meshgrid(np.arange(1, n // 3 + 20), np.arange(1, n // 3 + 20))
    chance = binom.pmf(a, n, only_case) * binom.pmf(
        b, (n - a).clip(0), only_control / (1 - only_case)
    )
    exact = chance[np.abs(np.log(a / b)) > norm.isf(0.025) * np.sqrt(1 / a + 1 / b)].sum()
    assert solve_power(hazard_ratio=ratio, n_cases=n, prevalence=p) == pytest.approx(
        exact, abs=0.02
    )


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.floats(1.1, 2.5), st.floats(0.5, 0.99), st.integers(1, 5), st.none() | st.floats(0.05, 0.9)
)
def test_the_three_answers_agree(ratio, power, n_controls, prevalence):
    options = {"n_controls": n_controls, "prevalence": prevalence}
    n = solve_power(hazard_ratio=ratio, power=power, **options)
    fewer, enough = (solve_power(hazard_ratio=ratio, n_cases=k, **options) for k in (n - 1, n))
    assert fewer < power <= enough + 1e-6
    assert solve_power(n_cases=n, power=enough, **options) == pytest.approx(ratio)


def test_no_effect_has_the_power_alpha_and_a_normal_marker_is_symmetric():
    assert solve_power(hazard_ratio=1, n_cases=50, alpha=0.01) == pytest.approx(0.01)
    assert solve_power(hazard_ratio=0.5, power=0.8) == solve_power(hazard_ratio=2, power=0.8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"power": None}, "exactly two"),
        ({"n_cases": 10}, "exactly two"),
        ({"power": 80}, "`power` must be a number above 0.05 and below 1"),
        ({"hazard_ratio": 1}, "No number of cases"),
        ({"hazard_ratio": None, "n_cases": 3}, "No hazard ratio"),
        ({"n_controls": 1.5}, "whole number"),
        ({"prevalence": 20}, "`prevalence`"),
        ({"r_squared": 1}, "`r_squared`"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        solve_power(**{"hazard_ratio": 2, "power": 0.8} | options)
