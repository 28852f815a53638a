"""The functions of a formula that make groups, or that learn from the training rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import as_text, examples, read_numbers
from sknccs._typing import Floats
from sknccs._warnings import warn
from sknccs.models._formula.expressions import MAX_KNOTS, Value, combine
from sknccs.models._formula.population import Population, weighted_quantiles

# The quantile of the lowest knot, by the number of knots (Harrell 2015, section 2.4.6).
_OUTER_KNOT = {3: 0.1, 4: 0.05, 5: 0.05, 6: 0.05}
_MAX_LEVELS = 1000


def per_sd(
    population: Population, x: Value, *, among: str = "cohort", _learned: Any = None
) -> Value:
    return _standardised(x, _learned or _moments(x, population.weights(among), ddof=0))


def scale(population: Population, x: Value, *, ddof: float = 1, _learned: Any = None) -> Value:
    """R's `scale`, but of the cohort and not of the sample."""
    return _standardised(x, _learned or _moments(x, population.weights("cohort"), ddof))


def center(population: Population, x: Value) -> Value:
    """formulaic's `center`, but of the cohort and not of the sample."""
    return combine("subtract", x, np.average(_numbers(x), weights=population.weights("cohort")))


def quantiles(
    population: Population,
    x: Value,
    k: int = 4,
    *,
    among: str = "cohort",
    by: Value | None = None,
    _learned: Any = None,
) -> Value:
    _check_count(k, "k")
    values, weight = _numbers(x), population.weights(among)
    if by is None:
        limits = np.array(_limits(values, weight, k) if _learned is None else _learned)
        shown = _written_limits(limits, values)
        between = [f"{a} to {b}" for a, b in pairwise(shown)]
        levels = [f"<= {shown[0]}", *between, f"> {shown[-1]}"]
        ranges = [f"up to {shown[0]}", *between, f"over {shown[-1]}"]
        phrases = [f"Q{j + 1}, {text}" for j, text in enumerate(ranges)]
        groups = combine("group", x, limits)
    else:
        by = categorical(population, by)
        limits = np.array(_learned or _limits_by_group(values, weight, k, by))
        levels = phrases = [f"Q{j + 1}" for j in range(k)]
        groups = combine("group_by_row", x, combine("lookup", by, limits))
    trend = {"trend": np.arange(1.0, len(levels))}
    return replace(
        groups, levels=pd.Index(levels), tests=trend, phrases=phrases, learned=limits.tolist()
    )


def _limits_by_group(values: Floats, weight: Floats, k: int, by: Value) -> list[Floats]:
    """The limits of k groups within each level. Ties would give "Q2" another meaning in each."""
    assert by.levels is not None
    table = []
    for position, level in enumerate(by.levels):
        rows = (by.values == position) & (weight > 0)
        limits = (
            weighted_quantiles(values[rows], weight[rows], np.arange(1, k) / k)
            if rows.any()
            else np.zeros(0)
        )
        if len(np.unique(limits)) < k - 1 or limits[-1] >= values[rows].max():
            raise ValueError(
                f"Where `by` is {as_text(level)}, the {rows.sum():,} rows to learn from have too "
                f"few different values for {k} groups. Lower `k`, or merge levels of `by`."
            )
        table.append(limits)
    return table


def _limits(values: Floats, weight: Floats, k: int) -> Floats:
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
            "unequal size. Lower `k`, or give limits of your own with `cut`.",
            key=("tied quantiles", k),
        )
    return limits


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
        if len(knots) > MAX_KNOTS:
            raise ValueError(f"`knots` has {len(knots):,} numbers, and may have {MAX_KNOTS}.")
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

    if x.is_logical and x.cells is not None:
        x = replace(x, levels=x.groups, is_logical=False)
    if x.levels is None:
        found = np.unique(_numbers(x))
        if len(found) > min(max(50, len(x.values) / 5), _MAX_LEVELS):
            raise ValueError(
                f"It has {len(found):,} different values, too many for groups. Use `quantiles` or "
                "`spline` for a measurement."
            )
        x = combine("level", x, found, levels=pd.Index(found))
    x = replace(x, learned=None)
    assert x.levels is not None
    if levels is not None:
        order = [x.position_of(level) for level in np.atleast_1d(levels).tolist()]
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


def factor(population: Population, x: Value, levels: Any = None, labels: Any = None) -> Value:
    """R's `factor`."""
    groups = categorical(population, x, levels=levels)
    return groups if labels is None else _labelled(groups, labels)


def relevel(population: Population, x: Value, ref: Any) -> Value:
    """R's `relevel`, in which a number is a level's position, from 1."""
    groups = categorical(population, x)
    assert groups.levels is not None
    if not isinstance(ref, str) and ref not in range(1, len(groups.levels) + 1):
        raise ValueError(f"`ref` is no level's position. To name a level, quote it: '{ref}'.")
    reference = groups.position_of(ref) if isinstance(ref, str) else int(ref) - 1
    return replace(groups, reference=reference, tests={})


def cut(
    population: Population,
    x: Value,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
) -> Value:
    """R's `cut`. A value outside the breaks is missing, and a group with nobody is left out."""
    _numbers(x)
    breaks = np.sort(np.atleast_1d(np.asarray(breaks, dtype=float)))
    if len(breaks) < 3 or not (np.diff(breaks) > 0).all():
        raise ValueError(
            "`breaks` must be three or more different limits, the two outer ones included, as in "
            "`c(0, 25, 30, Inf)`. For groups of equal size, use `quantiles`."
        )
    opening, closing = "(]" if right else "[)"
    names = [f"{opening}{as_text(a)}, {as_text(b)}{closing}" for a, b in pairwise(breaks)]
    # Groups that are closed on the left are those of -x, closed on the right, in reverse.
    limits = breaks.copy() if right else -breaks[::-1]
    if include_lowest:
        limits[0], end = np.nextafter(limits[0], -np.inf), 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    group = combine("group", x if right else combine("negative", x), limits)
    order = np.arange(1, len(breaks))[:: 1 if right else -1]
    groups = combine("level", group, order, levels=pd.Index(names))
    if labels is False:
        return combine("add", groups, 1)
    levels = (groups if labels is None else _labelled(groups, labels)).levels
    assert levels is not None
    occurs = np.isin(order, group.values)
    if not occurs.any():
        raise ValueError("All its values lie outside `breaks`.")
    trend = (
        {"trend": np.flatnonzero(occurs)[1:] - occurs.argmax() + 0.0} if occurs.sum() > 1 else {}
    )
    return combine("level", group, order[occurs], levels=levels[occurs], tests=trend)


def ns(
    population: Population,
    x: Value,
    df: Any = None,
    knots: Any = None,
    *,
    Boundary_knots: Any = None,
) -> Value:
    """R's `ns`, in the basis of `spline`. Its knots come from the rows as they are."""
    values = _numbers(x)
    low, high = (values.min(), values.max()) if Boundary_knots is None else Boundary_knots
    if knots is None:
        _check_count(df, "df")
        knots = np.quantile(values[(low <= values) & (values <= high)], np.arange(1, df) / df)
    if not low < np.min(knots) <= np.max(knots) < high:
        raise ValueError(f"Its inner knots must lie between {low:g} and {high:g}. Lower `df`.")
    return spline(population, x, knots=np.r_[low, knots, high])


def as_numeric(population: Population, x: Value) -> Value:
    """R's `as.numeric`, for numbers and conditions."""
    if x.cells is not None or x.levels is not None:
        raise ValueError(
            "Groups have no numbers of their own. Write a condition, as in `I(g == 'a')`, or give "
            "scores, as in `g.map({'a': 0, 'b': 1})`."
        )
    return Value(x.expression, x.values)


def as_integer(population: Population, x: Value) -> Value:
    """R's `as.integer`, which rounds towards 0."""
    x = as_numeric(population, x)
    return combine("where", combine("less", x, 0), combine("ceil", x), combine("floor", x))


TRANSFORMS: dict[str, Callable[..., Value]] = {
    "per_sd": per_sd,
    "quantiles": quantiles,
    "spline": spline,
    "center": center,
    "scale": scale,
    "standardize": per_sd,
    "C": categorical,
    "factor": factor,
    "as_factor": factor,
    "relevel": relevel,
    "cut": cut,
    "ns": ns,
    "as_numeric": as_numeric,
    "as_integer": as_integer,
}


def _labelled(groups: Value, labels: Any) -> Value:
    assert groups.levels is not None
    labels = pd.Index(np.atleast_1d(labels))
    if len(labels) != len(groups.levels) or not labels.is_unique:
        raise ValueError(f"`labels` must give each of {examples(groups.levels, 10)} its own name.")
    return replace(groups, levels=labels, cells=None, phrases=None)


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


def _moments(x: Value, weight: Floats, ddof: float) -> list[float]:
    """The mean and the standard deviation."""
    values = _numbers(x)
    if not np.ptp(values[weight > 0]):
        raise ValueError("Its argument does not vary, so it has no standard deviation.")
    mean = np.average(values, weights=weight)
    return [float(mean), float(np.sqrt(weight @ (values - mean) ** 2 / (weight.sum() - ddof)))]


def _standardised(x: Value, moments: list[float]) -> Value:
    mean, spread = moments
    unit = f"Per SD ({spread:,.{max(2 - int(np.floor(np.log10(spread))), 0)}f})"
    return combine("divide", combine("subtract", x, mean), spread, phrases=[unit], learned=moments)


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
