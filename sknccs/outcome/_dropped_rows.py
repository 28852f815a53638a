"""Noticing a sample that has lost rows by hand, so that its weights no longer give the cohort.

A fold or a subgroup is also a part of the sample, and is valid. Two signs tell the others apart:
the rows that are gone are those with a gap in the aligned table, or they are all controls.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.stats import hypergeom

from sknccs._numerics.indexing import mask_of
from sknccs._tables import examples
from sknccs._typing import Array, Bools
from sknccs._warnings import warn
from sknccs.exceptions import DesignWarning
from sknccs.outcome._outcome import Outcome
from sknccs.outcome._provenance import read_note

_BY_CHANCE = 1e-4  # that a random part would hold every case, or none of the gaps
_LEVEL = 0.01  # of the test that cases and controls have gaps equally often
_MATERIAL = 0.05  # the change in the cohort's share of events
_MOST_LEVELS = 20


def warn_if_rows_were_dropped(y: Array, outcome: Outcome) -> None:
    """Warn if `y` lacks rows in a way that changes the cohort's overall risk."""
    design = outcome.design
    if design is None or len(y) >= len(design._row_person) or outcome.follow_up.event.all():
        return
    if outcome.is_replicate or not outcome.is_sample or not np.isfinite(outcome.weight).all():
        return
    event = design._row_follow_up.event
    present = mask_of(outcome.row, len(event))
    aligned = read_note(y, "aligned")
    table = aligned.held if aligned is not None and aligned.n_rows == len(event) else None
    gaps = pd.DataFrame() if table is None else _gaps_of_absent_rows(table, present)
    if gaps.shape[1]:
        kept = ~gaps.to_numpy().any(axis=1)
        finding = f"has none of the {np.sum(~kept):,} rows with a gap in {examples(gaps.columns)}"
        level = _LEVEL
    elif present[event].all():
        kept, level = present, _BY_CHANCE
        finding = f"has every case, but lacks {np.sum(~kept):,} of the other rows"
    else:
        return
    ratio = _change_in_risk(outcome.as_designed, kept, level)
    if abs(ratio - 1) < _MATERIAL or (table is not None and _is_subgroup(table, kept)):
        return
    warn(
        f"`y` {finding}. The weights of the rest no longer add up to the cohort, and make events "
        f"seem {ratio:.2f} times as common, so risks and scores are biased. Call "
        "`design.drop_unmeasured(subjects)` and align again, or use `MultipleImputation`. For a "
        "subgroup defined at baseline, include the column that marks it in the table to `align`.",
        DesignWarning,
    )


def _gaps_of_absent_rows(table: pd.DataFrame, present: Bools) -> pd.DataFrame:
    """The gaps of the columns that are complete in the present rows, and not by chance."""
    gaps = table.isna()
    flags = gaps.to_numpy()
    is_unlikely = flags.sum(axis=0) * np.log1p(-present.mean()) < np.log(_BY_CHANCE)
    return gaps.iloc[:, np.flatnonzero(is_unlikely & ~flags[present].any(axis=0))]


def _change_in_risk(everyone: Outcome, kept: Bools, level: float) -> float:
    """The kept people's weighted share of events over everyone's; 1 if chance explains it."""
    first, event = everyone.units.first, everyone.units.follow_up.event
    weight, kept = everyone.weight[first], kept[first]
    counts = len(event), event.sum(), kept.sum()
    n_kept = np.count_nonzero(event & kept)
    if 2 * min(hypergeom.cdf(n_kept, *counts), hypergeom.sf(n_kept - 1, *counts)) >= level:
        return 1.0
    return float(weight[event & kept].sum() / weight[kept].sum() / np.average(event, 0, weight))


def _is_subgroup(table: pd.DataFrame, kept: Bools) -> bool:
    """Whether a complete column separates the kept rows from the others, by level or by size."""
    for _, column in table.items():
        if column.hasnans:
            continue
        inside, outside = column[kept], column[~kept]
        is_ordered = column.dtype.kind in "iufM"
        if is_ordered and (inside.max() < outside.min() or outside.max() < inside.min()):
            return True
        if not inside.isin(outside).any():
            hashable = column.map(repr) if column.dtype == object else column
            if hashable.nunique() <= _MOST_LEVELS:
                return True
    return False
