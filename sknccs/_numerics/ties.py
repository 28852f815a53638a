"""Times that are equal but for rounding."""

import numpy as np

from sknccs._typing import Floats

# Far above the error of a few float64 operations, far below any real difference in follow-up.
RELATIVE_TOLERANCE = 1e-10


def just_after(times: Floats | float, scale: Floats | float = 0.0) -> Floats:
    """The largest value that still counts as `times`, computed from numbers of size `scale`."""
    return times + RELATIVE_TOLERANCE * np.maximum(np.abs(times), np.abs(scale))


def snap_ties(values: Floats) -> Floats:
    """Replace each cluster of values that differ only by rounding with its smallest."""
    ordered = np.sort(values)
    ordered = ordered[np.searchsorted(ordered, -np.inf, side="right") :]
    if len(ordered) < 2:
        return values
    lower, upper = ordered[:-1], ordered[1:]
    near = np.flatnonzero(
        (upper <= just_after(lower, ordered[len(ordered) // 2])) & (upper > lower)
    )
    if not len(near):
        return values
    lower, upper = lower[near], upper[near]
    starts_cluster = np.r_[True, lower[1:] != upper[:-1]]
    target = np.maximum.accumulate(np.where(starts_cluster, lower, -np.inf))
    position = np.minimum(np.searchsorted(upper, values), len(upper) - 1)
    return np.where(upper[position] == values, target[position], values)
