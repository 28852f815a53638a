"""The functions of a formula that learn from the training rows."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import as_text, examples, read_numbers
from sknccs._typing import Floats
from sknccs._warnings import warn
from sknccs.models._formula.expressions import Value, combine
from sknccs.models._formula.population import Population, weighted_quantiles

# The quantile of the lowest knot, by the number of knots (Harrell 2015, section 2.4.6).
_OUTER_KNOT = {3: 0.1, 4: 0.05, 5: 0.05, 6: 0.05}
_MAX_LEVELS = 1000


def per_sd(population: Population, x: Value, *, among: str = "cohort") -> Value:
    return _standardised(x, population.weights(among), ddof=0)


def scale(population: Population, x: Value, *, ddof: float = 1) -> Value:
    """formulaic's `scale`, but of the cohort and not of the sample."""
    return _standardised(x, population.weights("cohort"), ddof)


def center(population: Population, x: Value) -> Value:
    """formulaic's `center`, but of the cohort and not of the sample."""
    return combine("subtract", x, np.average(_numbers(x), weights=population.weights("cohort")))


def quantiles(population: Population, x: Value, k: int = 4, *, among: str = "cohort") -> Value:
    _check_count(k, "k")
    values, weight = _numbers(x), population.weights(among)
    limits = np.unique(weighted_quantiles(values, weight, np.arange(1, k) / k))
    # A limit is dropped if nobody lies between it and the next.
    sizes = np.bincount(np.searchsorted(limits, values[weight > 0]), minlength=len(limits) + 1)
    limits = limits[sizes[1:] > 0]
    if not len(limits):
        raise ValueError(
            "So many values are equal that all fall in one group. Use `C` for a column with few "
            "values, or a limit of your own, as in `I(x > 0)`."
        )
    if len(limits) < k - 1:
        warn(
            f"`quantiles` was asked for {k} groups, but tied values leave {len(limits) + 1}, of "
            "unequal size. Lower `k`, or give limits of your own with `pd.cut`.",
            key=("tied quantiles", k),
        )
    shown = _written_limits(limits, values)
    levels = [f"<= {shown[0]}", *(f"{a} to {b}" for a, b in pairwise(shown)), f"> {shown[-1]}"]
    trend = np.arange(1.0, len(levels))
    return combine("group", x, limits, levels=pd.Index(levels), tests={"trend": trend})


def spline(
    population: Population, x: Value, df: Any = None, knots: Any = None, *, among: str = "cohort"
) -> Value:
    values = _numbers(x)
    if knots is None:
        df = 3 if df is None else df
        _check_count(df, "df")
        outer = _OUTER_KNOT.get(df + 1, 0.025)
        at = np.linspace(outer, 1 - outer, df + 1)
        knots = weighted_quantiles(values, population.weights(among), at)
        if (np.diff(knots) <= 0).any():
            raise ValueError(
                f"So many values are equal that the knots coincide: {examples(knots, 10)}. Lower "
                "`df`, or give `knots`."
            )
    else:
        knots = np.sort(read_numbers(np.atleast_1d(knots), "`knots`"))
        if len(knots) < 3 or (np.diff(knots) == 0).any():
            raise ValueError(
                f"`knots` must be three or more different numbers, the two outer ones included, "
                f"but is {examples(knots, 10)}."
            )
        if df not in (None, len(knots) - 1):
            raise ValueError(
                f"{len(knots)} knots, the two outer ones included, give df={len(knots) - 1}, but "
                f"`df` is {df!r}. Leave `df` out."
            )
    labels = ["linear", *(f"knot {k}" for k in range(2, len(knots)))]
    return combine("spline", x, knots, labels=labels, tests={"non-linear": np.eye(len(labels))[0]})


def categorical(
    population: Population, x: Value, contrasts: Any = None, *, levels: Any = None
) -> Value:
    """formulaic's `C`."""
    from formulaic.transforms import ContrastsRegistry

    if x.levels is None:
        found = np.unique(_numbers(x))
        if len(found) > min(max(50, len(x.values) / 5), _MAX_LEVELS):
            raise ValueError(
                f"It has {len(found):,} different values, too many for groups. Use `quantiles` or "
                "`spline` for a measurement."
            )
        x = combine("level", x, found, levels=pd.Index(found))
    assert x.levels is not None
    if levels is not None:
        order = [x.position_of(level) for level in levels]
        if sorted(order) != list(range(len(x.levels))):
            raise ValueError(f"`levels` must list each of {examples(x.levels, 10)} once.")
        x = combine("level", x, order, levels=x.levels[order])
    assert x.levels is not None
    contrasts = contrasts() if isinstance(contrasts, type) else contrasts
    if contrasts is None:
        return x
    if type(contrasts) is ContrastsRegistry.treatment:
        is_default = contrasts.base == ContrastsRegistry.treatment().base
        return x if is_default else replace(x, reference=x.position_of(contrasts.base), tests={})
    if not hasattr(contrasts, "get_coding_matrix"):
        raise ValueError(
            f"The second argument of `C` must be contrasts, not {contrasts!r}. To choose the "
            "reference level, write `C(column, contr.treatment('level'))`."
        )
    coding = contrasts.get_coding_matrix([as_text(level) for level in x.levels])
    return replace(x, coding=coding.to_numpy(float), labels=list(map(str, coding)), tests={})


TRANSFORMS = {
    "per_sd": per_sd,
    "quantiles": quantiles,
    "spline": spline,
    "center": center,
    "scale": scale,
    "standardize": per_sd,
    "C": categorical,
}


def _numbers(x: Value) -> Floats:
    if x.levels is not None:
        raise ValueError(f"It needs numbers, but got the groups {examples(x.levels)}.")
    if x.values.ndim != 1:
        raise ValueError(f"It needs one column, but got {x.values.shape[1]}.")
    if n := np.count_nonzero(~np.isfinite(x.values)):
        raise ValueError(
            f"Its argument is missing or infinite in {n:,} rows, as is the logarithm of 0. No row "
            "is dropped: change the expression, for example to `log(x + 1)`."
        )
    return x.values


def _standardised(x: Value, weight: Floats, ddof: float) -> Value:
    values = _numbers(x)
    if not np.ptp(values[weight > 0]):
        raise ValueError("Its argument does not vary, so it has no standard deviation.")
    mean = np.average(values, weights=weight)
    spread = np.sqrt(weight @ (values - mean) ** 2 / (weight.sum() - ddof))
    return combine("divide", combine("subtract", x, mean), spread)


def _check_count(value: Any, name: str) -> None:
    if not isinstance(value, Integral) or not 2 <= int(value) <= 100:
        raise ValueError(f"`{name}` must be a whole number from 2 to 100, not {value!r}.")


def _written_limits(limits: Floats, values: Floats) -> list[str]:
    """The limits to three significant digits, or as many more as tell them well apart."""
    gap = np.diff(limits).min() if len(limits) > 1 else values.std()
    for digits in range(3, 18):
        shown = [
            np.format_float_positional(limit + 0.0, digits, fractional=False, trim="-")
            for limit in limits
        ]
        if np.abs(np.array(shown, dtype=float) - limits).max() <= gap / 50:
            break
    return shown
