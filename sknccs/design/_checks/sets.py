"""Checks that need the matched sets: what their members share, and when controls leave."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from sknccs._numerics.indexing import EVERYONE, mask_of
from sknccs._typing import Floats
from sknccs.design._checks.columns import is_ordered, values_at
from sknccs.design._studies.nested import NestedStudy

# How many sets must show a column to be matched on. Chance gives k of them about once in 2**k,
# and a table may have thousands of columns that could have had a caliper.
_SETS_FOR_EXACT, _SETS_FOR_CALIPER = 15, 20
# An exit this soon after an index date, as a share of the follow-up, counts as being on it.
_SAME_DATE = 0.002
_LIMIT_OF_Z = 3.9


def omitted_matching(study: NestedStudy, columns: Iterable[tuple[Any, pd.Series]]) -> str | None:
    """Look for a column on which the sets are matched or counter-matched, against the description.

    The null reference compares each set's controls with the previous set's case.
    """
    assert study.control_set is not None
    sets, control, control_set = study.sets, study.control_row, study.control_set
    before = np.maximum(control_set - 1, 0)
    comparable = sets.roster.stratum[control] == sets.times.stratum[before]
    comparable &= sets.pools.is_within_calipers(control, before)
    is_full = (study.n_drawn == study.n_drawn.max()) & (sets.n_cases == 1)
    rows, suspects = np.r_[control, sets.first_case], []
    for name, column in columns:
        values = values_at(column, rows)
        own, of_case = values[: len(control)], values[len(control) :]
        widest = np.fmax.reduce(np.abs(own - of_case[control_set]), initial=0)
        wider = comparable & (np.abs(own - of_case[before]) > widest * (1 + 1e-6))
        n_unlike = np.count_nonzero(np.bincount(control_set[wider]))
        needed = _SETS_FOR_EXACT if widest == 0 else _SETS_FOR_CALIPER
        if n_unlike >= needed and (widest == 0 or is_ordered(column)):
            suspects.append((n_unlike, name, widest, " days" * (column.dtype.kind == "M")))
        totals = np.bincount(control_set, own, len(sets)) + of_case
        if _is_counter_matched(totals[is_full], of_case[is_full]):
            if study.set_members().case_offset is not None:
                continue
            return (
                f"Every full set has the same mix of values of {name!r}, whatever its case's, so "
                "the sets look counter-matched on it. The design does not say so, and hazard "
                f"ratios and weights would be wrong. Pass `counter_match={name!r}`."
            )
    if not suspects:
        return None
    # Matching on one column also narrows those correlated with it, but less.
    _, name, widest, unit = max(suspects, key=lambda suspect: suspect[0])
    if widest == 0:
        found, way_out = f"has the same {name!r} as", f"Add {name!r} to `match`."
    else:
        found = f"has a value of {name!r} within {widest:.6g}{unit} of that of"
        way_out = "Give the `caliper` that the sets were drawn with."
    return (
        f"Every control {found} their case, so the sets look matched on it, but the design does "
        f"not say so and the weights would be wrong. {way_out}"
    )


def _is_counter_matched(totals: Floats, of_case: Floats) -> bool:
    """Whether the sets' totals are all equal, although their cases' values often differ."""
    return bool(
        len(totals) > _SETS_FOR_EXACT
        and abs(totals[0] - totals[-1]) <= 1e-9 * abs(totals[0])
        and np.allclose(totals, totals[0], rtol=1e-9, atol=0)
        and np.count_nonzero(np.diff(of_case)) >= _SETS_FOR_EXACT
    )


def cut_follow_up(study: NestedStudy) -> str | None:
    """Look for controls whose follow-up stops at the time of a set that drew them."""
    assert study.control_set is not None
    follow_up, times = study.follow_up, study.sets.times.time
    slack = _SAME_DATE * (times.max() - follow_up.start[study.case].min())
    index, leaves = times[study.control_set], follow_up.time[study.control]
    # At the last set's time everyone may leave, and a tied case leaves by their own event.
    telling = (index < times.max() - slack) & ~follow_up.event[study.control]
    n_controls = np.count_nonzero(mask_of(study.control[telling], len(follow_up)))
    cut = study.control[telling & (leaves <= index + slack)]
    n_cut = np.count_nonzero(mask_of(cut, len(follow_up)))
    if n_controls < 10 or n_cut < 0.8 * n_controls:
        return None
    return (
        f"The follow-up of {n_cut:,} of {n_controls:,} controls ends on their index date, the time "
        "of their set's case. Weights need each control followed to their own exit: otherwise "
        "weighted hazard ratios and risks are wrong. Give `y` the real exits. Without them, use "
        "`LangholzBorgan`, whose hazard ratios do not look past the index date."
    )


def drift_from_numbers_at_risk(study: NestedStudy) -> int:
    """Without the cohort, test that the weights at risk follow `n_at_risk` over time.

    The weights in each pool should add up to its size. The statistic contrasts that ratio in late
    sets with early ones. Returns 1 if it rises by more than chance, -1 if it falls, and else 0.
    """
    if not study.sets.matching.reuse_controls:
        return 0  # `n_at_risk` then leaves out earlier controls
    draws = study.control_draws(np.arange(len(study.stratum)), False)
    used, times = draws.n_drawn > 0, study.sets.times.time
    if len(used) != len(times) or not used.any():
        return 0
    contrast = used * (np.searchsorted(np.sort(times), times) / len(times))
    contrast[used] -= contrast[used].mean()
    as_case, as_control = study.selection.probability(EVERYONE), study.control_probability(False)
    weight = 1 / (as_case + (1 - as_case) * as_control)
    term = weight * draws.pools.accumulate(contrast / np.maximum(draws.n_eligible, 1))
    total = term.sum()
    # People who are wrongly absent add nothing to the sample's variance, so bound their share.
    unseen = abs(total) * np.abs(contrast).max() / np.median(draws.n_drawn[used])
    if total**2 <= _LIMIT_OF_Z**2 * ((1 - 1 / weight) @ term**2 + unseen) + 1e-9:
        return 0
    return 1 if total > 0 else -1


def describe_drift(drift: int) -> str | None:
    """The message for a result of `drift_from_numbers_at_risk`."""
    if not drift:
        return None
    how, cause = "longer", "had to stay event-free or in the study until some later time"
    if drift < 0:
        how, cause = "less long", "were followed for only a while after their index date"
    return (
        f"The controls stay at risk {how} than the sets' `n_at_risk` says that the cohort did, so "
        f"the weights do not add up to it and would be wrong. That happens if controls {cause}. "
        "Check that `y` follows each to their own exit, and that `n_at_risk` counts the case and "
        "those eligible at its time. Pass the whole cohort as `X` if you have it."
    )
