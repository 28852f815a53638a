"""Power, number of cases and smallest detectable effect of a nested case-control study."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri, softmax
from scipy.stats import binom, pearson3, qmc, zscore

from sknccs._typing import Floats

_MOST_CONTROLS = 1000
_LARGEST_RATIO = 100.0


def solve_power(
    *,
    hazard_ratio: float | None = None,
    n_cases: int | None = None,
    power: float | None = None,
    n_controls: int = 1,
    prevalence: float | None = None,
    r_squared: float = 0,
    alpha: float = 0.05,
) -> float:
    """Find the power, the number of cases or the smallest detectable hazard ratio of a study.

    The test is the two-sided Wald test of `LangholzBorgan`. Give two of the first three
    arguments, and the third is returned.

    Parameters
    ----------
    hazard_ratio : float, optional
        Per standard deviation of a normal marker, or of the exposed against the unexposed.
    n_cases : int, optional
    power : float, optional
    n_controls : int, default=1
        The number of controls for each case.
    prevalence : float, optional
        For a binary marker, the share exposed among those at risk.
    r_squared : float, default=0
        The share of the marker's variance that the model's other covariates explain.
    alpha : float, default=0.05
        The two-sided level of the test.

    Returns
    -------
    float or int
        The number of cases is rounded up. A hazard ratio is the one above 1.

    Notes
    -----
    The information is that of the conditional likelihood at the stated hazard ratio. The usual
    factor ``n_controls / (n_controls + 1)`` holds only near 1, and promises too much for a strong
    marker. The test statistic's distribution allows for its standard error being estimated,
    and for tiny studies in which the estimate is infinite.

    The marker's standard deviation or prevalence is that within the matching strata. Other
    covariates with strong effects of their own lower the power. For those, for skewed markers and
    for weighted models, simulate with `compare_designs`.

    Examples
    --------
    >>> from sknccs import solve_power
    >>> solve_power(hazard_ratio=1.5, power=0.8, n_controls=2)
    74
    >>> round(solve_power(hazard_ratio=2, n_cases=150, prevalence=0.2), 2)
    0.74
    >>> round(solve_power(n_cases=300, power=0.9, r_squared=0.25), 2)
    1.36
    """
    given = {"hazard_ratio": hazard_ratio, "n_cases": n_cases, "power": power}
    if sum(value is None for value in given.values()) != 1:
        raise ValueError(
            "Give exactly two of `hazard_ratio`, `n_cases` and `power`; the third is returned."
        )
    _check(alpha, "alpha", 0, 1)
    _check(n_controls, "n_controls", 0, _MOST_CONTROLS + 1, whole=True)
    if r_squared != 0:
        _check(r_squared, "r_squared", 0, 1)
    for name, value, low, high in (
        ("prevalence", prevalence, 0, 1),
        ("hazard_ratio", hazard_ratio, 1 / _LARGEST_RATIO, _LARGEST_RATIO),
        ("n_cases", n_cases, 0, np.inf),
        ("power", power, alpha, 1),
    ):
        if value is not None:
            _check(value, name, low, high, whole=name == "n_cases")
    m, critical = int(n_controls), -ndtri(alpha / 2)
    draw = _normal_sets(m) if prevalence is None else _binary_sets(m, prevalence)
    variance = 1.0 if prevalence is None else prevalence * (1 - prevalence)
    confounding = r_squared / (1 - r_squared) / variance

    def statistic(beta: float) -> _WaldStatistic:
        return _WaldStatistic.of(beta, *draw(beta), confounding)

    if hazard_ratio is None:
        assert n_cases is not None and power is not None
        beta = _first_root(
            lambda beta: statistic(beta).power(n_cases, critical) - power,
            np.r_[0, np.geomspace(0.05, math.log(_LARGEST_RATIO), 25)],
            f"No hazard ratio up to {_LARGEST_RATIO:g} gives a power of {power:g} with "
            f"{n_cases:,} cases. Use more cases or controls, or ask for less power.",
        )
        return math.exp(beta)
    wald = statistic(math.log(hazard_ratio))
    if n_cases is not None:
        return wald.power(n_cases, critical)
    assert power is not None
    n = _first_root(
        lambda n: wald.power(n, critical) - power,
        np.geomspace(1, 1e12, 41),
        f"No number of cases gives a power of {power:g} at a hazard ratio of {hazard_ratio:g}. "
        "Give a `hazard_ratio` further from 1.",
    )
    return math.ceil(n - 1e-6)


def _check(value: Any, name: str, low: float, high: float, *, whole: bool = False) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and low < value < high and not (whole and value % 1)):
        limit = f" and below {high:g}" * bool(np.isfinite(high))
        raise ValueError(
            f"`{name}` must be a {'whole ' * whole}number above {low:g}{limit}, not {value!r}."
        )


def _first_root(function: Callable[[float], float], grid: Floats, failure: str) -> float:
    """Where `function` first reaches 0. The Wald test's power is not monotone in tiny studies."""
    for k, point in enumerate(grid):
        if function(point) >= 0:
            return float(brentq(function, grid[k - 1], point, rtol=1e-12) if k else point)
    raise ValueError(failure)


# From a log hazard ratio to the markers of possible sets, one set in each row, and their chances.
_Sets = Callable[[float], tuple[Floats, Floats]]


def _normal_sets(n_controls: int) -> _Sets:
    """A quasi-random grid of sets. A case's marker is normal too, with its mean at `beta`."""
    points = qmc.Sobol(n_controls + 1, seed=0).random_base2(12 if n_controls < 50 else 10)
    markers = zscore(ndtri(points))
    is_case, chance = np.arange(n_controls + 1) == 0, np.full(len(points), 1 / len(points))
    return lambda beta: (markers + beta * is_case, chance)


def _binary_sets(n_controls: int, prevalence: float) -> _Sets:
    """One set for each number of exposed members."""
    n_exposed = np.arange(n_controls + 2)
    markers = (np.arange(n_controls + 1) < n_exposed[:, None]).astype(float)
    by_chance = binom.pmf(n_exposed, n_controls + 1, prevalence)

    def sets(beta: float) -> tuple[Floats, Floats]:
        chance = by_chance * np.exp(beta * markers).sum(axis=1)
        return markers, chance / chance.sum()

    return sets


@dataclass(frozen=True)
class _WaldStatistic:
    """The distribution of the estimate times the root of the observed information, from n sets.

    Its mean is ``slope sqrt(n) + bias / sqrt(n)``, its standard deviation `spread`, and its
    skewness ``skew / sqrt(n)``. They come from expanding it to second order in the sets' mean
    score, mean information and mean derivative of the information. `extreme` is the chance that
    no control of a set has a riskier marker than its case.
    """

    slope: float
    bias: float
    spread: float
    skew: float
    extreme: float

    @classmethod
    def of(cls, beta: float, markers: Floats, chance: Floats, confounding: float) -> _WaldStatistic:
        """`confounding` is the odds of `r_squared` over the marker's variance."""
        share = softmax(beta * markers, axis=1)
        score = markers - (share * markers).sum(axis=1, keepdims=True)  # were each the case
        square = score * score

        def of_set(values: Floats) -> Floats:
            return (share * values).sum(axis=1, keepdims=True)

        def mean(values: Floats) -> float:
            return float(chance @ of_set(values)[:, 0])

        # A set's information is a cumulant of its markers, and so are its derivatives in `beta`.
        second, third = of_set(square), of_set(square * score)
        info, slope, curve = mean(second), mean(third), mean(square * square - 3 * second**2)
        root, errors = math.sqrt(info), (score / info, second - info, third - slope)

        def quadratic(step: Any, of_info: Any, of_slope: Any) -> Any:
            in_step = -step * (of_info + slope * step / 2) / info
            gain = of_info + slope * step
            in_gain = slope * in_step + step * (curve * step / 2 + of_slope)
            return root * in_step + (step * gain + beta * (in_gain - gain**2 / (4 * info))) / (
                2 * root
            )

        linear = root * errors[0] + beta * (errors[1] + slope * errors[0]) / (2 * root)
        cumulant = mean(linear**2 * linear) + 6 * quadratic(*(mean(e * linear) for e in errors))
        # A covariate is the marker plus noise, about which a set has the information below.
        kept = 1 / (1 + confounding * info / mean(1 - share))
        factor = math.copysign(math.sqrt(kept), beta)
        spread = math.sqrt(1 + kept * (mean(linear**2) - 1))
        bias, skew = mean(quadratic(*errors)), kept * cumulant / spread**3
        riskiest = markers.max(axis=1) if beta >= 0 else markers.min(axis=1)
        extreme = mean(1.0 * (markers == riskiest[:, None]))
        return cls(factor * beta * root, factor * bias, spread, factor * skew, extreme)

    def power(self, n: float, critical: float) -> float:
        root = math.sqrt(n)
        # The expansion fails with a handful of sets, where these limits keep the power small.
        mean, skew = (
            max(self.slope * root + self.bias / root, 0.0),
            np.clip(self.skew / root, -1.4, 1.4),
        )
        low, high = pearson3.cdf([-critical, critical], skew, mean, self.spread)
        # If every set is extreme the estimate is infinite, and there is no test. The expansion
        # counts those studies as rejections. This subtracts their share, and stays above 0.
        rejected, separated = float(low + 1 - high), self.extreme**n
        return rejected**2 / (rejected + separated) if rejected else 0.0
