"""Times that are equal but for rounding."""

from __future__ import annotations

import numpy as np

from sknccs._numerics.indexing import search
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
    # A cheap bound on all the gaps first, so that the exact tolerance is applied to only a few.
    gaps, loose = np.diff(ordered), 2 * RELATIVE_TOLERANCE * np.abs(ordered[[0, -1]]).max()
    close = np.flatnonzero((gaps <= loose) & (gaps > 0))
    lower, upper = ordered[close], ordered[close + 1]
    near = upper <= just_after(lower, ordered[len(ordered) // 2])
    if not near.any():
        return values
    lower, upper = lower[near], upper[near]
    starts_cluster = np.r_[True, lower[1:] != upper[:-1]]
    target = np.maximum.accumulate(np.where(starts_cluster, lower, -np.inf))
    position = search(upper, values)
    moved = np.flatnonzero(upper.take(position, mode="clip") == values)
    snapped = values.copy()
    snapped[moved] = target[position[moved]]
    return snapped
