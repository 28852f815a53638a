"""Checks of a nested study: what the sets' members share, when controls leave, and their counts."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import pdtr, pdtrc

from sknccs._numerics.indexing import EVERYONE, mask_of
from sknccs._typing import Floats, Ints
from sknccs.design._checks.balance import Pool, is_ordered, values_at
from sknccs.design._studies.nested import NestedStudy

# How many sets must show a column to be matched on. Chance gives k of them about once in 2**k,
# and a table may have thousands of columns that could have had a caliper.
_SETS_FOR_EXACT, _SETS_FOR_CALIPER = 15, 20
# An exit this soon after an index date, as a share of the follow-up, counts as being on it.
_SAME_DATE = 0.002
_LIMIT_OF_Z = 3.9

# Significance levels. Common protocols give a count of 0, so that needs less evidence than others.
LEVEL_OF_NONE, LEVEL_OF_COUNT = 1e-3, 5e-5
_LEAST_RATIO = 1.25
FREQUENCY_MATCHED = "If controls were frequency matched, use `TwoPhaseDesign.from_indicator`."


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


@dataclass(frozen=True)
class Count:
    """A sum of rare, nearly independent indicators, whose tails a Poisson distribution bounds."""

    seen: int = 0
    expected: float = 0.0

    @property
    def is_absent(self) -> bool:
        return self.seen == 0 and self.expected > -np.log(LEVEL_OF_NONE)

    @property
    def is_low(self) -> bool:
        return self.is_absent or bool(pdtr(self.seen, self.expected) < LEVEL_OF_COUNT)

    @property
    def is_high(self) -> bool:
        return self.seen > 0 and bool(pdtrc(self.seen - 1, self.expected) < LEVEL_OF_COUNT)


@dataclass(frozen=True)
class Reuse:
    """The controls who were drawn more than once, and the cases who were also drawn as controls.

    Both expectations need only the sampled people. A count that the study cannot give is empty.
    """

    repeated: Count
    later_cases: Count

    @classmethod
    def of(cls, study: NestedStudy) -> Reuse:
        p0, repeated, later_cases = study.control_probability(False), Count(), Count()
        if not study.knows_cases_as_controls:
            return cls(repeated, later_cases)
        times_drawn = np.bincount(study.control, minlength=len(p0))
        later_cases = Count(int(np.count_nonzero(times_drawn[study.case])), p0[study.case].sum())
        if study.control_set is not None and study.sets.matching.reuse_controls:
            people = np.flatnonzero(times_drawn > 0)
            people = people[p0[people] < 1]
            repeated = _repeated(study, people, p0[people], times_drawn[people])
        return cls(repeated, later_cases)

    def never(self) -> str | None:
        """The message if no control was reused, or none became a case, against the description."""
        counts = {
            "was drawn more than once": (self.repeated, "never reused", "`reuse_controls=False`"),
            "later became a case": (self.later_cases, "never cases", '`later_cases="exclude"`'),
        }
        absent = [(what, *rest) for what, rest in counts.items() if rest[0].is_absent]
        if not absent:
            return None
        found = ", and none ".join(
            f"{what}, where about {count.expected:,.0f} would be expected"
            for what, count, _, _ in absent
        )
        return (
            f"No control {found}. The weights assume that everyone at risk could be drawn, so "
            f"risks would be too low. If controls were {' and '.join(a[2] for a in absent)}, pass "
            f"{' and '.join(a[3] for a in absent)}."
        )

    def unusual(self, *, has_cohort: bool) -> str | None:
        """The message if either count is far from its expectation, but not 0."""
        source = "that `X` is the cohort they were drawn from" if has_cohort else "`n_at_risk`"
        for what, count in (
            ("were drawn more than once", self.repeated),
            ("later became cases", self.later_cases),
        ):
            if count.is_high and count.seen > _LEAST_RATIO * count.expected:
                cause = (
                    "The pools look smaller than described. If only some people could be drawn, "
                    "such as those with stored blood, restrict the cohort to them, cases included."
                )
            elif count.is_low and _LEAST_RATIO * count.seen < count.expected:
                cause = (
                    "The pools look larger than described, or such controls were mostly avoided; "
                    "for the latter, use `design.reweight('gam')` with the whole cohort."
                )
            else:
                continue
            return (
                f"{count.seen:,} controls {what}, where the described sampling gives about "
                f"{count.expected:,.0f}, so the weights may be wrong. {cause} Check `match`, "
                f"`caliper`, `tied_cases` and {source}."
            )
        return None


def _repeated(study: NestedStudy, people: Ints, p0: Floats, times_drawn: Ints) -> Count:
    """How many of these controls were drawn again, given that each was drawn at all.

    The chance of being drawn exactly once is ``(1 - p0) * sum of f / (1 - f)`` over a person's
    draws, where a draw takes the share f of its pool.
    """

    def count(total_odds: Floats) -> Count:
        expected = (1 - (1 - p0) * total_odds / p0).sum()
        return Count(int(np.count_nonzero(times_drawn > 1)), max(expected, 0.0))

    # -log(1 - p0) is a little below that sum, and needs no pass over the pools.
    if not (upper_bound := count(-np.log1p(-p0))).is_low:
        return upper_bound
    draws = study.control_draws(people, False)
    odds = draws.n_drawn / np.maximum(draws.n_eligible - draws.n_drawn, 1)
    return count(draws.pools.accumulate(odds))


def number_of_controls(study: NestedStudy, pool: Pool, imbalance: str | None) -> str | None:
    """Without the sets, compare the number of distinct controls with its expectation.

    `imbalance` is the message that says how the controls differ from their pool, if they do.
    """
    n_controls, expected, n_draws = len(pool.drawn), pool.chance.sum(), int(study.n_drawn.sum())
    gap = abs(n_controls - expected)
    # Draws that added nobody: they took an earlier control, or a case.
    lost = Count(n_draws - n_controls, max(n_draws - expected, 0.0))
    is_unusual = lost.seen < 0 or lost.is_low or (lost.is_high and gap > 0.03 * expected)
    if not is_unusual and gap <= 4 * np.sqrt(max(expected - pool.chance @ pool.chance, 0)) + 2:
        return None
    found = (
        f"The sample has {n_controls:,} controls who are not cases, where this sampling from this "
        f"cohort gives about {expected:,.0f}, so the weights may be wrong."
    )
    if n_controls < expected or lost.seen < 0:
        strayed = "If the sampling strayed from its protocol, use `design.reweight('gam')`."
        return (
            f"{found} Check the number of controls, the matching, and that the cohort is complete. "
            f"{imbalance or strayed}"
        )
    never_cases = ""
    if study.sets.matching.later_cases == "eligible":
        never_cases = ' If people who become cases were never drawn, pass `later_cases="exclude"`.'
    return (
        f"{found}{never_cases} If controls were never reused, describe the sets with "
        "`NCCDesign.from_sets(..., reuse_controls=False)`, or without them use "
        f"`design.reweight('gam')`. {FREQUENCY_MATCHED}"
    )
