"""Risk-set sampling: cases, each with controls drawn from those at risk."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sknccs._frozen import Frozen
from sknccs._numerics.risk_sets import SetTimes
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs.design._studies.draws import CaseSelection, Draws
from sknccs.design._studies.matching import CasePools, Eligibility, KeptControls, Roster
from sknccs.design._studies.study import SetMembers, UnsupportedError
from sknccs.outcome._api import FollowUp


@dataclass(frozen=True, eq=False)
class NestedStudy(Frozen):
    """A nested case-control sample.

    A person's chance of never being a control is the product of ``1 - n_drawn / n_eligible`` over
    the pools that hold them (Samuelsen 1997). If controls are not reused, `n_eligible` counts only
    those not yet drawn, while the pools in that product still hold everyone who matches: each
    factor is then the chance of escaping a draw, given that one escaped the earlier ones. The
    variance has the same form too.

    Attributes
    ----------
    sets : CasePools
        Its roster is the cohort, or only the sampled people.
    n_eligible, n_drawn : arrays of shape (n_sets,)
        Counted in the cohort.
    n_short : int
        The number of sets that had fewer eligible controls than were wanted.
    selection : CaseSelection
    control : array of int
        People of the roster.
    control_set : array of int or None
        The set of each entry of `control`, if that is known.
    set_labels : Index or None
        None when `control_set` is.
    knows_cases_as_controls : bool
        Whether `control` also lists the cases who were drawn as controls.
    register : Roster or None
        The cohort, when the roster is a sample that cannot be linked to it.
    """

    sets: CasePools
    n_eligible: Ints
    n_drawn: Ints
    n_short: int
    selection: CaseSelection
    control: Ints
    control_set: Ints | None
    set_labels: pd.Index | None
    knows_cases_as_controls: bool = True
    register: Roster | None = None

    has_weights = True
    has_event_weight_choice = True

    @staticmethod
    def draw(
        sets: CasePools,
        wanted: Ints,
        selection: CaseSelection,
        rng: np.random.Generator,
        kept: KeptControls | None = None,
    ) -> NestedStudy:
        """Draw controls until each set has as many as are `wanted`, or its pool is empty."""
        if kept is None:
            row, control_set = sets.eligibility.draw(wanted, rng)
        else:
            row, control_set = sets.eligibility.top_up(
                wanted, kept.row, kept.control_set, kept.unavailable, rng
            )
        n_drawn = np.bincount(control_set, minlength=len(sets))
        return NestedStudy(
            sets,
            sets.eligibility.n_eligible(row, control_set),
            n_drawn,
            int(np.count_nonzero(n_drawn < wanted)),
            selection,
            sets.roster.owner(row),
            control_set,
            labels_by_time(sets) if kept is None else kept.set_labels,
        )

    @cached_property
    def case(self) -> Ints:
        return self.sets.roster.owner(self.sets.case)

    @cached_property
    def control_row(self) -> Ints:
        """Each control's row of the roster at the time of their set."""
        assert self.control_set is not None
        return self.sets.roster.row_at(self.control, self.sets.times.time[self.control_set])

    @property
    def follow_up(self) -> FollowUp:
        return self.sets.roster.by_person.follow_up

    @property
    def stratum(self) -> Ints:
        return self.sets.roster.by_person.stratum

    @property
    def levels(self) -> pd.DataFrame:
        return self.sets.matching.levels

    @property
    def measures(self) -> Floats:
        return self.sets.roster.by_person.measures

    @property
    def cohort_size(self) -> int | None:
        return None if self.register is None else len(self.register)

    # A subclass whose sets consist of several draws overrides these three.

    @property
    def _eligibility(self) -> Eligibility:
        return self.sets.eligibility

    @property
    def _control_draw(self) -> Ints | None:
        return self.control_set

    def _draw_sizes(self) -> tuple[Ints, Ints, Ints, Bools]:
        """For each draw: its set, the numbers eligible and drawn, and whether any were wanted."""
        n_sets = len(self.sets)
        return np.arange(n_sets), self.n_eligible, self.n_drawn, np.ones(n_sets, dtype=bool)

    def _draws(self, eligibility: Eligibility) -> Draws:
        _, n_eligible, n_drawn, wants_some = self._draw_sizes()
        if not self.sets.matching.reuse_controls:
            # Earlier draws emptied these pools, so a remaining member's chance would have been 1.
            emptied = wants_some & (n_eligible == 0)
            n_eligible, n_drawn = n_eligible + emptied, n_drawn + emptied
        return Draws(eligibility.of_people, n_eligible, n_drawn)

    @cached_property
    def _control_probability(self) -> Floats:
        return self._draws(self._eligibility).probability()

    def control_probability(self, controls_only: bool) -> Floats:
        if controls_only and self.sets.matching.later_cases == "exclude":
            raise ValueError(
                "`controls_only` needs controls who stand for the cases too, but with "
                "`later_cases='exclude'` no case could be a control. Keep the cases in the design."
            )
        return self._control_probability

    def control_draws(self, people: Ints, controls_only: bool) -> Draws:
        return self._draws(self._eligibility.among(people))

    def register_probability(self) -> Floats:
        assert self.register is not None
        return self._draws(self._eligibility.in_register(self.register)).probability()

    def sampling_strata(self) -> tuple[Ints, pd.DataFrame]:
        eligibility = self._eligibility
        if eligibility.roster.varies:
            raise ValueError(
                "Estimated weights model each person's chance from one set of values and one "
                "stretch of follow-up, but here the matching values change over time, or the "
                "follow-up has gaps. Keep the method 'km', or use `calibrate`."
            )
        return np.where(
            eligibility.is_barred, -1, eligibility.roster.by_person.stratum
        ), self.levels

    def draw_exponents(
        self, controls_only: bool, multiplier: Floats, rng: np.random.Generator
    ) -> Floats | None:
        """The mean multiplier of each draw's controls (Zhou et al. 2022).

        A person drawn once contributes their own multiplier. A person drawn several times, as a
        case or as a control, contributes a fresh one to each draw. That gives the design variance
        only if the draws are independent, which needs controls to be reused.
        """
        if self._control_draw is None or not self.sets.matching.reuse_controls:
            return None
        drawn = self.control if controls_only else np.r_[self.case, self.control]
        times_drawn = np.bincount(drawn)[self.control]
        in_draw = multiplier[self.control]
        in_draw[times_drawn > 1] = rng.standard_exponential(np.count_nonzero(times_drawn > 1))
        n_drawn = self._draw_sizes()[2]
        return np.bincount(self._control_draw, in_draw, len(n_drawn)) / np.maximum(n_drawn, 1)

    @cached_property
    def _n_in_pool(self) -> Ints:
        """The size of each draw's pool in the cohort, earlier controls included."""
        n_eligible = self._draw_sizes()[1]
        if self.sets.matching.reuse_controls:
            return n_eligible
        assert self._control_draw is not None
        # The roster holds every earlier control, even if it is only the sample.
        remaining = self._eligibility.n_eligible(self.control_row, self._control_draw)
        return n_eligible + self._eligibility.n_in_pool - remaining

    @cached_property
    def _depletion(self) -> Floats | None:
        """`SetMembers.depletion`."""
        if self.sets.matching.reuse_controls:
            return None
        eligibility = self._eligibility
        draw = np.r_[eligibility.case_draw, self._control_draw]
        rows, member = eligibility.roster.before(
            np.r_[self.case, self.control], eligibility.times.time[draw]
        )
        drawn = self._draws(eligibility.in_register(rows)).probability()
        # A pool that was emptied would give an infinite offset.
        log_undrawn = np.bincount(member, np.log1p(-np.minimum(drawn, 0.99)), len(draw))
        return np.log((self._draw_sizes()[1] + 1) / (self._n_in_pool + 1))[draw] - log_undrawn

    def set_members(self) -> SetMembers:
        if self.control_set is None or self.set_labels is None:
            raise UnsupportedError(
                "a design from `from_indicator` or `from_unlinked`, which knows only who was "
                "sampled",
                "Build it with `NCCDesign.from_sets`, or use `IPWCoxRegressor`.",
            )
        sets = self.sets
        columns: dict[str, Array] = {
            "time": sets.times.time,
            "n_at_risk": self.n_eligible + sets.n_cases,
        }
        return SetMembers(
            sets.case_set,
            self.control_set,
            self.set_labels,
            sets.matching,
            columns,
            roster=sets.roster,
            draw_set=self._draw_sizes()[0],
            draw_share=self._draw_sizes()[2] / np.maximum(self._n_in_pool, 1),
            depletion=self._depletion,
        )

    def stratum_at_risk(self, pooled: bool, has_cohort: bool) -> Floats | None:
        sets, roster, pooled = self.sets, self.sets.roster, pooled and len(self.levels) > 1
        pool_is_stratum = (
            not pooled and sets.matching.pool_is_risk_set and roster.known_until is None
        )
        if pool_is_stratum and sets.matching.tied_cases == "eligible":
            return (self.n_eligible + sets.n_cases).astype(float)
        steps, step = SetTimes.of_events(sets.times.stratum * (not pooled), sets.times.time)
        if has_cohort:
            rows = roster.follow_up
            return steps.risk_sets(roster.stratum * (not pooled), rows.entry, rows.time).sum()[step]
        if not pool_is_stratum:
            return None
        tied = np.bincount(step[sets.case_set], 1 / self.selection.probability(self.case))
        return (self.n_eligible + tied[step]).astype(float)

    def subcohort_frame_sizes(self) -> Ints:
        raise UnsupportedError(
            "a nested case-control design, which has no subcohort",
            "Use `IPWCoxRegressor` or `LangholzBorgan`.",
        )

    def counts(self) -> dict[str, int]:
        empty = int(np.count_nonzero(self.n_drawn == 0))
        return {"sets": len(self.n_drawn), "short_sets": self.n_short, "empty_sets": empty}

    def describe(self) -> str:
        low, high = int(self.n_drawn.min()), int(self.n_drawn.max())
        controls = f"{high}" if low == high else f"{low} to {high}"
        return (
            f"{len(self.case):,} cases with {controls} control{'s' * (high != 1)} in a set, "
            + self.sets.matching.describe()
            + ", drawn in waves" * (self.sets.roster.known_until is not None)
        )


def labels_by_time(sets: CasePools) -> pd.Index:
    """Number the sets from 0 in order of time."""
    return pd.Index(np.argsort(np.argsort(sets.times.time, kind="stable")))
