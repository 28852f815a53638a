"""Counter-matching: each set takes a fixed number of people from each level of a variable."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sknccs._frozen import Frozen
from sknccs._numerics.indexing import order_by
from sknccs._numerics.risk_sets import SetTimes
from sknccs._typing import Bools, Ints
from sknccs.design._studies.draws import CaseSelection
from sknccs.design._studies.matching import CasePools, Eligibility, KeptControls
from sknccs.design._studies.nested import NestedStudy, labels_by_time
from sknccs.design._studies.study import SetMembers


@dataclass(frozen=True, eq=False)
class LevelDraws(Frozen):
    """Sets of one case each, split into one draw for each level of the counter-matching variable.

    Attributes
    ----------
    sets : CasePools
    level : array of shape (n_rows,)
        For each row of the roster, its row of `levels`.
    levels : DataFrame
    """

    sets: CasePools
    level: Ints
    levels: pd.DataFrame

    @cached_property
    def _order(self) -> tuple[Ints, Ints]:
        """The set and the level of each draw, in order of stratum, level and time."""
        n_levels = len(self.levels)
        keys = self.sets.times.stratum[:, None] * n_levels + np.arange(n_levels)
        return np.divmod(np.argsort(keys.ravel(), kind="stable"), n_levels)

    @property
    def draw_set(self) -> Ints:
        return self._order[0]

    @property
    def draw_level(self) -> Ints:
        return self._order[1]

    @cached_property
    def _draw_of(self) -> Ints:
        number = np.empty((len(self.sets), len(self.levels)), dtype=np.intp)
        number[self._order] = np.arange(number.size)
        return number

    def draw_of(self, rows: Ints, sets: Ints) -> Ints:
        """The draw to which each of these rows belongs as a member of that set."""
        return self._draw_of[sets, self.level[rows]]

    def count(self, draws: Ints) -> Ints:
        return np.bincount(draws, minlength=len(self.draw_set))

    def by_set(self, of_draws: Ints) -> Ints:
        return of_draws[self._draw_of].sum(axis=1)

    @cached_property
    def n_cases(self) -> Ints:
        """For each draw, 1 if it is in the case's own level, and otherwise 0."""
        return self.count(self.eligibility.case_draw)

    @cached_property
    def eligibility(self) -> Eligibility:
        """The sets' pools, with the level as one more exact-matching variable."""
        sets, whole, n_levels = self.sets, self.sets.eligibility, len(self.levels)
        stratum = sets.times.stratum[self.draw_set] * n_levels + self.draw_level
        return replace(
            whole,
            roster=replace(sets.roster, stratum=sets.roster.stratum * n_levels + self.level),
            times=SetTimes(stratum, sets.times.time[self.draw_set]),
            centre=whole.centre[self.draw_set],
            case_draw=self.draw_of(sets.case, sets.case_set),
        )

    def draw(
        self,
        n_controls: Ints,
        selection: CaseSelection,
        rng: np.random.Generator,
        kept: KeptControls | None = None,
    ) -> CounterMatchedStudy:
        """Draw each set's controls so that, with the case, each level has equally many."""
        sets, n_levels = self.sets, len(self.levels)
        if len(uneven := n_controls[(n_controls + 1) % n_levels > 0]):
            raise ValueError(
                f"`counter_match` has {n_levels:,} levels, and each set holds equally many people "
                f"from each, its case included. So `n_controls` must be {n_levels - 1:,}, "
                f"{2 * n_levels - 1:,}, {3 * n_levels - 1:,} or so on, not {uneven[0]}. Cut a "
                "continuous variable into a few groups first."
            )
        wanted = ((n_controls + 1) // n_levels)[self.draw_set] - self.n_cases
        if kept is None:
            row, draw = self.eligibility.draw(wanted, rng)
        else:
            kept_draw = self.draw_of(kept.row, kept.control_set)
            row, draw = self.eligibility.top_up(wanted, kept.row, kept_draw, kept.unavailable, rng)
        n_eligible, n_drawn = self.eligibility.n_eligible(row, draw), self.by_set(self.count(draw))
        order = order_by(self.draw_set[draw], len(sets))
        return CounterMatchedStudy(
            sets,
            self.by_set(n_eligible),
            n_drawn,
            int(np.count_nonzero(n_drawn < n_controls)),
            selection,
            sets.roster.owner(row[order]),
            self.draw_set[draw[order]],
            labels_by_time(sets) if kept is None else kept.set_labels,
            draws=self,
            n_eligible_by_draw=n_eligible,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class CounterMatchedStudy(NestedStudy):
    """A counter-matched sample (Langholz and Borgan 1995).

    A set takes m of the n people at risk in each level, its case counting in both. So its controls
    are one simple random draw from each level, and the weights follow as in any nested study. In
    the conditional likelihood, each member has the offset ``log(n / m)``.

    Attributes
    ----------
    draws : LevelDraws
    n_eligible_by_draw : array of shape (n_sets * n_levels,)
        The eligible controls in the cohort.
    """

    draws: LevelDraws
    n_eligible_by_draw: Ints

    @property
    def _eligibility(self) -> Eligibility:
        return self.draws.eligibility

    @cached_property
    def _control_draw(self) -> Ints:
        assert self.control_set is not None
        return self.draws.draw_of(self.control_row, self.control_set)

    def _draw_sizes(self) -> tuple[Ints, Ints, Ints, Bools]:
        draws, n_drawn = self.draws, self.draws.count(self._control_draw)
        wants_some = (draws.n_cases == 0) | (n_drawn + draws.n_cases > 1).any()
        return draws.draw_set, self.n_eligible_by_draw, n_drawn, wants_some

    def sampling_strata(self) -> tuple[Ints, pd.DataFrame]:
        stratum, levels = super().sampling_strata()
        of_stratum, of_level = np.divmod(
            np.arange(len(levels) * len(self.draws.levels)), len(self.draws.levels)
        )
        tables = (levels.take(of_stratum), self.draws.levels.take(of_level))
        return stratum, pd.concat([table.reset_index(drop=True) for table in tables], axis=1)

    def set_members(self) -> SetMembers:
        draws, control_draw = self.draws, self._control_draw
        case_draw = draws.eligibility.case_draw
        # Earlier controls who have left the pools can still be cases, so they count as at risk.
        n_at_risk = self._n_in_pool + draws.n_cases
        n_members = draws.count(control_draw) + draws.n_cases
        return replace(
            super().set_members(),
            case_offset=np.log(n_at_risk[case_draw] / n_members[case_draw]),
            control_offset=np.log(n_at_risk[control_draw] / n_members[control_draw]),
            case_level=draws.draw_level[case_draw],
            control_level=draws.draw_level[control_draw],
        )

    def describe(self) -> str:
        names = ", ".join(map(str, self.draws.levels.columns))
        return f"{super().describe()}, counter-matched on {names}"
