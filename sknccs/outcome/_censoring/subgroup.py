"""Telling a random fold of a study from a subgroup, whose follow-up may differ."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from sknccs._numerics.indexing import mask_of

if TYPE_CHECKING:
    from sknccs.outcome._outcome import Outcome

_CUTS = np.array([0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.98])
_LIMIT = 3.2  # the largest of the z-scores exceeds this in about 1% of random folds


def looks_random(outcome: Outcome, since_entry: bool) -> bool:
    """Whether the rows that have weight could be a simple random part of their design's rows.

    It compares their share of events, and of censoring times below several quantiles, with the
    hypergeometric distribution. The sizes of the weights are not used, so all perturbed replicates
    get the same answer. A false "no" costs only a little precision.
    """
    assert outcome.design is not None
    is_as_long = len(outcome) == len(outcome.design._row_weights)
    if is_as_long and outcome.weight.all() and not outcome.has_repeats:
        return True
    everyone = outcome.as_designed
    present = mask_of(outcome.row[outcome.weight > 0], len(everyone))
    counted = everyone.weight > 0
    if present[counted].all():
        return True
    first, follow_up = everyone.units.first, everyone.units.follow_up
    time = follow_up.duration if since_entry else follow_up.time
    kept = counted[first]
    present, event, time = present[first][kept], follow_up.event[kept], time[kept]
    if _is_uneven(event[:, None], present):
        return False
    time, present = time[~event], present[~event]
    if not len(time):
        return True
    cuts = np.sort(time)[(_CUTS * len(time)).astype(np.intp)]
    # With ties, as at the close of a study, "below" and "up to" a cut are different groups.
    return not _is_uneven(np.hstack([time[:, None] < cuts, time[:, None] <= cuts]), present)


def _is_uneven(flags: np.ndarray, present: np.ndarray) -> bool:
    """Whether the present rows hold too many or too few of those flagged in some column."""
    n, k = len(present), np.count_nonzero(present)
    share = flags.mean(axis=0)
    variance = share * (1 - share) * k * (n - k) / max(n - 1, 1)
    excess = np.abs(flags[present].sum(axis=0) - k * share) - 0.5
    return bool((excess > _LIMIT * np.sqrt(variance)).any())
