"""Checks of how often controls were drawn again or became cases, and of their number."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import pdtr, pdtrc

from sknccs._typing import Floats, Ints
from sknccs.design._checks.balance import Pool
from sknccs.design._studies.nested import NestedStudy

# Seeing none at all is what common protocols give, so it needs less evidence than other counts.
_LEVEL_OF_NONE, _LEVEL = 1e-3, 5e-5
_LEAST_RATIO = 1.25
FREQUENCY_MATCHED = "If controls were frequency matched, use `TwoPhaseDesign.from_indicator`."


@dataclass(frozen=True)
class Count:
    """A sum of rare, nearly independent indicators, whose tails a Poisson distribution bounds."""

    seen: int = 0
    expected: float = 0.0

    @property
    def is_absent(self) -> bool:
        return self.seen == 0 and self.expected > -np.log(_LEVEL_OF_NONE)

    @property
    def is_low(self) -> bool:
        return self.is_absent or bool(pdtr(self.seen, self.expected) < _LEVEL)

    @property
    def is_high(self) -> bool:
        return self.seen > 0 and bool(pdtrc(self.seen - 1, self.expected) < _LEVEL)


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
