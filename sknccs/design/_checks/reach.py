"""The people of a cohort who could never be sampled, and for whom nobody stands."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sknccs._numerics.indexing import EVERYONE
from sknccs._typing import Bools, Floats, Ints
from sknccs._warnings import warn
from sknccs.design._studies.recipe import Recipe, Records
from sknccs.design._weights.chain import WeightChain
from sknccs.exceptions import DesignWarning
from sknccs.outcome._api import FollowUp

# Beyond these shares of the cohort, the bias of an absolute risk or a score can be seen.
_PERSON_TIME, _PEOPLE, _PEOPLE_WITH_EVENTS = 0.03, 0.10, 0.03
# The same, as shares of one cause's events.
_EVENTS_OF_A_CAUSE, _EVENTS_IN_EMPTY_CELLS = 0.05, 0.03
_FEWEST = 10


@dataclass(frozen=True, eq=False)
class Unreached:
    """The `rows` of the cohort's `follow_up` whose people had no chance of being sampled.

    `owner` gives each row's person in the recipe, or is None if the rows are a register's.
    """

    recipe: Recipe
    follow_up: FollowUp
    rows: Ints
    owner: Ints | slice | None

    @classmethod
    def of(cls, chain: WeightChain) -> Unreached | None:
        """None if the design does not know the cohort's follow-up."""
        recipe = chain.recipe
        census, study = recipe.census, recipe.study
        if recipe.is_cohort and (census is not None or len(recipe.parts) == 1):
            follow_up = study.follow_up if census is None else census.follow_up
            owner = EVERYONE if census is None or census.person is None else census.person
            chance = chain.protocol.inclusion_probability()[owner]
            return cls(recipe, follow_up, np.flatnonzero(chance == 0), owner)
        if study.register is None:
            return None
        follow_up, chance = study.register.follow_up, study.register_probability()
        if not recipe.parts[0].controls_only:
            chance += np.isin(follow_up.cause, study.follow_up.cause[study.case])
        kept, follow_up = Records(follow_up).after(recipe.lag)
        return cls(recipe, follow_up, np.flatnonzero(chance[kept] == 0), None)

    @cached_property
    def _person_time(self) -> Floats:
        """Each of `rows`' share of the cohort's person-time."""
        if not len(self.rows):
            return np.empty(0)
        length = self.follow_up.time - self.follow_up.start
        return length[self.rows] / max(length.sum(), 1e-300)

    @property
    def person_time_share(self) -> float:
        return float(self._person_time.sum())

    @cached_property
    def _by_chance(self) -> float:
        """Roughly a risk's relative standard error. Losing a smaller share does not matter."""
        return 1 / np.sqrt(sum(len(part.study.case) for part in self.recipe.parts))

    @cached_property
    def _is_nested(self) -> bool:
        return any("sets" in part.study.counts() for part in self.recipe.parts)

    @cached_property
    def lost_causes(self) -> Ints:
        """The causes of which too many events are among `rows`."""
        lost = np.bincount(self.follow_up.cause[self.rows], minlength=1)
        lost[0] = 0
        if not lost.any() or self.recipe.census is None:
            return np.empty(0, dtype=np.intp)
        n_events = np.bincount(self.follow_up.cause)[: len(lost)]
        if not self._is_nested:
            # Unlike risk-set sampling, a draw within cells can reach everyone: use a lower limit.
            return np.flatnonzero(lost > _EVENTS_IN_EMPTY_CELLS * n_events)
        limit = np.minimum(
            max(_EVENTS_OF_A_CAUSE, self._by_chance) * n_events,
            max(_PEOPLE_WITH_EVENTS, 0.7 * self._by_chance) * len(self.follow_up),
        )
        return np.flatnonzero((lost > limit) & (lost >= _FEWEST))

    def message(self) -> str | None:
        """What is lost, why, and the way out; None if too little is lost to matter."""
        cause, n = self.follow_up.cause, len(self.follow_up)
        with_event = np.isin(cause[self.rows], self.lost_causes)
        share = self.person_time_share
        if share > _PERSON_TIME:
            who = f"{share:.1%} of the cohort's person-time belongs to people who"
            measure = self._person_time
        elif with_event.any():
            lost = with_event.sum() / np.isin(cause, self.lost_causes).sum()
            causes = f" of cause {' or '.join(map(str, self.lost_causes))}" * int(cause.max() > 1)
            who = f"{len(self.rows) / n:.1%} of the cohort, with {lost:.0%} of its events{causes},"
            measure = with_event.astype(float)
        elif len(self.rows) > max(max(_PEOPLE, self._by_chance) * n, _FEWEST):
            who = f"{len(self.rows) / n:.1%} of the cohort, with {share:.1%} of its person-time,"
            measure = np.ones(len(self.rows))
        else:
            return None
        reason = self._reason(measure, bool(with_event.any()))
        return f"{who} could never be sampled, so nobody stands for them: {reason}"

    def _reason(self, measure: Floats, has_events: bool) -> str:
        """The cause that accounts for most of `measure`, which has a value for each of `rows`."""
        if not self._is_nested:
            return (
                "nobody was drawn from their cell of `strata` by event. Merge small strata, or "
                "restrict the cohort to the strata that were sampled."
            )
        if measure @ self._is_at_risk_with_a_case() > measure.sum() / 2:
            return (
                "the matching or stratification is too fine to trust absolute risks and scores for "
                "the whole cohort. Restrict conclusions to people like the cases, or for a caliper "
                "try `design.reweight('gam')`."
            )
        found = (
            "they left before the first case, or were at risk only while no case occurred. Hazard "
            "ratios for the cases' outcome are unaffected, but "
        )
        if not has_events:
            return found + (
                "scores and summaries describe only the others. Restrict the cohort to those at "
                "risk from the first case on, or add the rest with `design.add_cases`."
            )
        return found + (
            "scores and other outcomes leave out these early events. For competing risks, give "
            "`CompetingRisks` the `cohort`. Otherwise add these people with `design.add_cases`, or "
            "restrict the cohort to those still at risk at the first case."
        )

    def _is_at_risk_with_a_case(self) -> Bools:
        """For each of `rows`, whether only the matching kept its person out of the pools."""
        recipe = self.recipe
        if self.owner is None:
            return _spans_any(self.follow_up, recipe.study.follow_up.time[recipe.study.case])[
                self.rows
            ]
        at_risk = np.zeros(len(recipe.labels), dtype=bool)
        for part in recipe.parts:
            own = part.study.follow_up
            at_risk[part.to_design(np.arange(len(own)))] |= _spans_any(
                own, own.time[part.study.case]
            )
        return at_risk[self.owner][self.rows]


def _spans_any(follow_up: FollowUp, times: Floats) -> Bools:
    """Whether each row is at risk at one of `times`."""
    before, through = np.searchsorted(np.sort(times), [follow_up.entry, follow_up.time], "right")
    return through > before


def warn_if_unrepresented(chain: WeightChain) -> Unreached | None:
    unreached = Unreached.of(chain)
    if unreached is not None and (message := unreached.message()):
        warn(message, DesignWarning, key="never sampled")
    return unreached
