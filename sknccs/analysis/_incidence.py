"""Cumulative incidence curves of the cohort, estimated from the sample."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import gen_batches

from sknccs._numerics.kaplan_meier import AalenJohansen
from sknccs._numerics.normal import normal_quantile
from sknccs._numerics.ties import just_after
from sknccs._parallel import progress_bar
from sknccs._tables import examples, read_groups, read_times
from sknccs._typing import Array, Bools, Floats
from sknccs._warnings import warn
from sknccs.exceptions import ExtrapolationWarning
from sknccs.models._api import interval_from_hazard
from sknccs.outcome._api import (
    Outcome,
    check_aligned,
    choose_cause,
    read_horizons,
    read_outcome,
    warn_if_no_design,
    warn_if_rows_were_dropped,
)

_MOST_GROUPS = 100
_CELLS_AT_ONCE = 1 << 20  # rows times horizons held in memory
# A variance costs a pass over the rows. A whole curve gets this many passes, or more if that keeps
# rows times passes below `_MOST_CELLS`, and its other variances are interpolated.
_FEWEST_PASSES, _MOST_CELLS = 200, 1 << 21
_UNOBSERVED_SHARE = 0.1  # of the longest horizon


def cumulative_incidence(
    y: Array,
    times: ArrayLike | None = None,
    *,
    by: Any = None,
    cause: int | None = None,
    start: float | None = None,
    confidence: float = 0.95,
) -> pd.DataFrame:
    """Estimate the cohort's risk over time, overall or in groups, with no model.

    This is one minus the weighted Kaplan-Meier curve or, if `y` has several causes, the weighted
    Aalen-Johansen curve. The pointwise limits use the design's variance, and are symmetric in
    ``log(-log(1 - risk))``. Before a group's first event they are both 0.

    Parameters
    ----------
    y : structured array of shape (n,)
        `design.y`, or ``full_cohort(y)``.
    times : float or array-like, optional
        Horizons, counted from `start`. By default the whole curve: each group's event times,
        and a grid of round times. In a group with more than about a thousand events, the limits of
        a whole curve are exact at 100 or more of its steps, and interpolated between them.
    by : array-like of shape (n,), optional
        Each row's group, such as ``X["smoker"]``. It may be known only in the sample.
    cause : int, optional
        The event of interest, when `y` has several. The others compete with it.
    start : float, optional
        The point on the time scale, such as an age, at which people are event-free. Required if
        nobody is at risk from 0.
    confidence : float, default=0.95

    Returns
    -------
    table : DataFrame
        A row for each `group` ("all" without `by`) and horizon `time`, with the `risk`, its limits
        `lower` and `upper`, and `n_at_risk`, the estimated number of the cohort still followed.
        The column `start` is the point on the time scale that `time` counts from.
        The risk is NaN outside the group's follow-up. `IncidenceDisplay` draws the table.

    Examples
    --------
    >>> from sknccs import NCCSampler, cumulative_incidence
    >>> from sknccs.datasets import load_flchain
    >>> X, y = NCCSampler(2, random_state=0).fit_resample(*load_flchain())
    >>> table = cumulative_incidence(y, [5, 10], by=X["age"] >= 70)
    >>> table[["group", "time", "risk"]].round(2)
       group  time  risk
    0  False   5.0  0.01
    1  False  10.0  0.03
    2   True   5.0  0.12
    3   True  10.0  0.23
    """
    z, outcome = normal_quantile(confidence), read_outcome(y)
    warn_if_no_design(outcome, "`cumulative_incidence`")
    cause, start = choose_cause(outcome, cause), _read_start(outcome, start)
    horizons = None if times is None else read_horizons(times)
    group, levels = np.zeros(len(outcome), dtype=np.intp), pd.Index(["all"])
    if by is not None:
        group, levels = _read_by(by, y, outcome)
    else:
        warn_if_rows_were_dropped(y, outcome)

    follow_up = outcome.follow_up
    # Without delayed entry, a window from 0 holds any events at time 0.
    from_outset = (start == 0) & np.isinf(follow_up.entry)
    followed = (outcome.weight > 0) & (from_outset | (follow_up.time > just_after(start)))
    curves = {
        k: _curve(outcome.take(np.flatnonzero(followed & (group == k))), cause, start, horizons, z)
        for k in np.unique(group[followed]).tolist()
    }
    if all(curve["risk"].isna().all() for curve in curves.values()):
        raise ValueError(
            f"Nobody in `y` is followed at these `times`, counted from `start={start:g}`: "
            f"follow-up runs from {follow_up.start.min():g} to {follow_up.time.max():g}. Give "
            "lengths of time from `start`, in the unit of `y`."
        )
    table = pd.concat(curves.values(), ignore_index=True)
    table.insert(0, "group", levels.take(np.repeat(list(curves), list(map(len, curves.values())))))
    first_entry = pd.Series(follow_up.start[followed]).groupby(group[followed]).min()
    late = first_entry[first_entry - start > _UNOBSERVED_SHARE * table["time"].max()]
    if len(late):
        warn(
            f"Nobody is at risk until {late.max():g} in the group {examples(levels[late.index])}, "
            f"so its risk from `start={start:g}` is too low. Use a later `start`.",
            ExtrapolationWarning,
            key="late group",
        )
    table["start"] = start
    # These only label a plot.
    table.attrs = {
        "by": getattr(by, "name", None),
        "cause": cause if len(outcome.causes()) > 1 else None,
        "unit": follow_up.unit,
        "is_age": follow_up.is_age,
    }
    return table


def _read_start(outcome: Outcome, start: float | None) -> float:
    if start is not None:
        if np.ndim(start):
            raise ValueError("`start` must be one number, a point on the time scale of `y`.")
        return float(read_times([start], "`start`")[0])
    entry = outcome.units.follow_up.start
    if entry.min() != 0:
        raise ValueError(
            f"`start` is required, because `y` has delayed entry, from {entry.min():g} to "
            f"{entry.max():g}. Give the point on the time scale that `times` count from, such as "
            f"`start={np.ceil(np.quantile(entry, 0.1)):g}`."
        )
    return 0.0


def _read_by(by: Any, y: Array, outcome: Outcome) -> tuple[Array, pd.Index]:
    if isinstance(by, str):
        raise TypeError(f"`by` must hold each row's group, such as `X[{by!r}]`, not a name.")
    group, levels = read_groups(by, "`by`")
    check_aligned(by if hasattr(by, "shape") else group, y, outcome, "by")
    if len(levels) > _MOST_GROUPS:
        raise ValueError(
            f"`by` has {len(levels):,} different values, each of which would be a curve. Cut it "
            "into groups first, as with `pd.cut`."
        )
    return group, levels


def _curve(
    outcome: Outcome, cause: int, start: float, horizons: Floats | None, z: float
) -> pd.DataFrame:
    """One group's rows of the table. Every row of `outcome` has weight and outlasts `start`."""
    follow_up, weight = outcome.follow_up, outcome.weight
    entry, time, of_interest = follow_up.entry, follow_up.time, follow_up.cause == cause
    is_whole = horizons is None
    if horizons is None:
        points = _curve_points(start, time, of_interest)
        horizons = points - start
    else:
        points = start + horizons
    estimator = AalenJohansen(entry, time, weight, follow_up.event, of_interest)
    risk = estimator.risk(points)
    variance = (_curve_variance if is_whole else _variance)(estimator, outcome, points)
    hazard = -np.log1p(-risk.clip(max=1 - 1e-12))
    slope = np.where((risk > 0) & (risk < 1 - 1e-12), (1 - risk) * hazard, np.inf)
    _, lower, upper = interval_from_hazard(hazard, variance / slope**2, z)
    table = pd.DataFrame(
        {"time": horizons, "risk": risk, "lower": lower.clip(max=risk), "upper": upper.clip(risk)}
    )
    outside = (points > just_after(time.max())) | ((horizons > 0) & (points <= entry.min()))
    table.loc[outside, ["risk", "lower", "upper"]] = np.nan
    # Those who enter exactly at `start` count as at risk there.
    entered = np.where(horizons > 0, -just_after(-points), np.nextafter(just_after(points), np.inf))
    left = _weight_below(time, weight, -just_after(-points))
    return table.assign(n_at_risk=(_weight_below(entry, weight, entered) - left).clip(0))


def _variance(estimator: AalenJohansen, outcome: Outcome, points: Floats) -> Floats:
    """The design variance of the risk at each of these points of the time scale."""
    variance = np.empty(len(points))
    with progress_bar("times", len(points)) as bar:
        for batch in gen_batches(len(points), int(np.clip(_CELLS_AT_ONCE // len(outcome), 4, 32))):
            variance[batch] = np.diag(outcome.covariance(estimator.contributions(points[batch])))
            bar.update(len(points[batch]))
    return variance


def _curve_variance(estimator: AalenJohansen, outcome: Outcome, points: Floats) -> Floats:
    """`_variance` at every step of a curve, in time proportional to the number of rows.

    The variance grows with the running sum of the squared steps. It is computed where that sum has
    grown by a fixed ratio, so at each early or large step, and is interpolated in between.
    """
    squares = np.cumsum(np.diff(estimator.risk(points), prepend=0) ** 2)
    exact = np.flatnonzero(np.diff(squares, prepend=0) > 0)
    n_passes = max(_FEWEST_PASSES, _MOST_CELLS // len(outcome))
    if not len(exact):
        return np.zeros(len(points))
    if len(exact) > n_passes:
        logs = np.log(squares[exact])
        reached = np.searchsorted(logs, np.linspace(logs[0], logs[-1], n_passes))
        exact = exact[np.unique(reached)]
    variance = _variance(estimator, outcome, points[exact])
    return np.interp(squares, squares[exact], variance, left=0)


def _curve_points(start: float, time: Floats, of_interest: Bools) -> Floats:
    """Both ends of follow-up, the event times, and 20 to 200 round times for numbers at risk."""
    events, end = time[of_interest], time.max()
    per_unit = 10 ** -np.floor(np.log10(max(end - start, 1e-12) / 20))
    grid = np.arange(np.ceil(start * per_unit), end * per_unit) / per_unit
    return np.unique(np.r_[start, events, grid, end])


def _weight_below(values: Floats, weight: Floats, limits: Floats) -> Floats:
    """For each limit, the total weight of the smaller values."""
    order = np.argsort(values)
    return np.append(0.0, np.cumsum(weight[order]))[np.searchsorted(values[order], limits)]
