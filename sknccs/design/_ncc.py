"""The design of a nested case-control study."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._tables import as_frame
from sknccs._typing import Array
from sknccs.design._design import Design, new_design
from sknccs.design._reading.case_arguments import EventGroups
from sknccs.design._reading.cohort_table import CohortTable, read_people
from sknccs.design._reading.from_indicator import (
    SampleMembers,
    place_in_register,
    recipe_from_members,
)
from sknccs.design._reading.from_sets import recipe_from_matched, recipe_from_sets
from sknccs.design._reading.labelled_rows import read_mask
from sknccs.design._reading.set_tables import UserSetTable, write_sets


class NCCDesign(Design):
    """A nested case-control study: cases, and controls drawn from those at risk with each.

    `NCCSampler` draws one, and the four constructors describe one that exists. Every control must
    be followed to their own exit, not just to the time at which they were drawn.

    Examples
    --------
    >>> import pandas as pd
    >>> from sknccs import NCCDesign, make_outcome
    >>> cohort = pd.DataFrame({"age": [61, 58, 70, 66, 52]}, index=list("abcde"))
    >>> y = make_outcome([1, 0, 0, 0, 0], [2.0, 9.0, 4.0, 7.0, 8.0])
    >>> sets = pd.DataFrame({"set": 1, "subject": ["a", "d"], "is_case": [True, False]})
    >>> NCCDesign.from_sets(cohort, y, sets).weights.round(6).to_dict()
    {'a': 1.0, 'd': 4.0}
    """

    @property
    def sets(self) -> pd.DataFrame:
        """The matched sets as drawn: `set`, `subject`, `is_case`, `time` and `n_at_risk`.

        `n_at_risk` counts the set's cases and its eligible controls. A counter-matched study also
        has `counter_offset`: ``log(n / m)``, for m of the n at risk in the member's level. After
        `with_lag`, members who were within it are left out, and the other columns stay as drawn.
        """
        return write_sets(self._recipe.study, self._recipe.labels, self._recipe.lag)

    @classmethod
    def from_sets(
        cls,
        X: Any,
        y: Array,
        sets: Any,
        *,
        match: Any = None,
        caliper: Mapping[Any, Any] | None = None,
        tied_cases: str = "eligible",
        case_strata: Any = None,
        case_fraction: Any = None,
        set_column: Any = "set",
        subject_column: Any = "subject",
        case_column: Any = "is_case",
        n_at_risk_column: Any = "n_at_risk",
        first_row_number: int | None = None,
        reuse_controls: bool = True,
        later_cases: str = "eligible",
        entry_ties: str = "exclude",
        counter_match: Any = None,
        offset_column: Any = "counter_offset",
        unmatched_events: str = "warn",
        subject: Any = None,
    ) -> Self:
        """Describe a study by its matched sets.

        Parameters
        ----------
        X : DataFrame or array
            The cohort, labelled by subject; or only the sampled people, if `sets` has
            `n_at_risk`. Only the matching variables need values.
        y : structured array
            The outcome that the cases were drawn for, row for row with `X`.
        sets : DataFrame
            One row for each member of each set, in any order. Tied cases may share a set, and
            sets may differ in size. `n_at_risk` counts a set's cases and all its eligible
            controls.
        match : column or list of columns, optional
            The variables matched exactly.
        caliper : dict, optional
            From a column to the largest difference allowed from the case.
        tied_cases : {"eligible", "exclude"}, default="eligible"
            Whether a case could be a control for another at the same time.
        case_strata : column or list of columns, optional
            If only some events are cases, the strata within which they were picked at random.
        case_fraction : float or dict, optional
            The share of events that are cases, when there is no cohort to count it in.
        set_column, subject_column, case_column, n_at_risk_column : str
            The names of those columns in `sets`.
        first_row_number : int, optional
            Give it when `subject_column` holds row numbers of `X` rather than labels: 1 for the
            `Map` of R's ``Epi::ccwc``.
        reuse_controls : bool, default=True
            False if someone who was drawn as a control left all later pools. The sets are taken to
            have been drawn in order of time, and tied ones in order of label.
        later_cases : {"eligible", "exclude"}, default="eligible"
            "exclude" if nobody who has the event at any time could be a control.
        entry_ties : {"exclude", "include"}, default="exclude"
            "include" if someone who enters at a case's very time could be its control, as in
            ``Epi::ccwc`` and Stata's ``sttocc``.
        counter_match : column or list of columns, optional
            The variable from each of whose levels every set took a fixed number of people.
        offset_column : str
            For a counter-matched study without its cohort, the column of `sets` with each member's
            ``log(n / m)``, where m of the n at risk in their level are in the set.
        unmatched_events : {"warn", "omit", "add"}, default="warn"
            For events that have no set and had no eligible control, which ``Epi::ccwc`` leaves
            out. "add" makes each the case of a set with no controls; then their covariates are
            needed. "omit" takes them to have had no chance of being cases, and "warn" does the
            same with a warning.
        subject : column or array-like, optional
            Whose each row is, if `X` and `y` have several consecutive rows for each person.
            Matching reads the row at risk at the case's time, and `sets` lists people.

        Returns
        -------
        NCCDesign
        """
        cohort = CohortTable.read(X, y, subject)
        matching, roster = cohort.matching(
            match, caliper, tied_cases, entry_ties, later_cases, reuse_controls
        )
        groups = EventGroups.read(cohort.at_exit, cohort.follow_up, case_strata)
        table = UserSetTable.read(sets, set_column, case_column)
        recipe = recipe_from_sets(
            cohort,
            matching,
            roster,
            table,
            table.people(cohort, subject_column, first_row_number),
            n_at_risk=table.n_at_risk(n_at_risk_column),
            offsets=table.offsets(offset_column),
            counter_match=counter_match,
            groups=groups,
            case_fraction=case_fraction,
            unmatched_events=unmatched_events,
            set_columns=(set_column, n_at_risk_column, offset_column),
        )
        return new_design(cls, recipe)

    @classmethod
    def from_matched(
        cls,
        sets: Any,
        *,
        set_column: Any = "set",
        subject_column: Any = "subject",
        case_column: Any = "is_case",
        offset_column: Any = "counter_offset",
    ) -> Self:
        """Describe a study by its sets alone, with no cohort and no follow-up.

        `LangholzBorgan` then gives hazard ratios. There are no weights, risks or scores.

        Parameters
        ----------
        sets : DataFrame
            One row for each member of each set, as conditional logistic regression takes them.
        set_column, subject_column, case_column : str
            The names of those columns in `sets`. With no column of subjects, each row is a
            subject of its own, labelled by the index: then ``design.align(sets[columns])`` works.
            If each centre numbered its own sets or subjects, give a list such as
            ``["centre", "set"]``: rows with the same number are otherwise one set.
        offset_column : str
            If the sets are counter-matched, the column with each member's ``log(n / m)``, where m
            of the n at risk in their level are in the set.

        Returns
        -------
        NCCDesign
        """
        table = UserSetTable.read(sets, set_column, case_column)
        return cls(recipe_from_matched(table, subject_column, table.offsets(offset_column)))

    @classmethod
    def from_indicator(
        cls,
        X: Any,
        y: Array,
        sampled: ArrayLike,
        *,
        n_controls: ArrayLike,
        cases: ArrayLike | None = None,
        match: Any = None,
        caliper: Mapping[Any, Any] | None = None,
        tied_cases: str = "eligible",
        controls: ArrayLike | None = None,
        case_strata: Any = None,
        reuse_controls: bool = True,
        later_cases: str = "eligible",
        entry_ties: str = "exclude",
    ) -> Self:
        """Describe a study by who in the cohort was sampled.

        Parameters
        ----------
        X : DataFrame or array
            The cohort, labelled by subject. Only the matching variables need values.
        y : structured array
            The outcome that the cases were drawn for, row for row with `X`.
        sampled : array-like of bool
            The cases and the controls.
        n_controls : int or array-like
            The number drawn for each case: one number, or one per case in the order of `X`.
        cases : array-like of bool, optional
            By default every sampled event.
        match, caliper, tied_cases
            As in `from_sets`.
        controls : array-like of bool, optional
            Everyone drawn as a control, cases included. Only `controls_only` needs it.
        case_strata, later_cases, entry_ties
            As in `from_sets`.
        reuse_controls : bool, default=True
            As in `from_sets`. With False, the size of each pool depends on who was drawn before,
            which only the sets tell. Typical sizes are used, from replaying the protocol on the
            cohort, so prefer `from_sets` if the sets are known.

        Returns
        -------
        NCCDesign
        """
        frame, follow_up = read_people(X, y)
        matching, roster = CohortTable(frame, follow_up, frame.index).matching(
            match, caliper, tied_cases, entry_ties, later_cases, reuse_controls
        )
        groups = EventGroups.read(frame, follow_up, case_strata)
        is_sampled = read_mask(sampled, frame.index, "`sampled`")
        members = SampleMembers.read(frame.index, follow_up, is_sampled, cases, controls)
        return new_design(
            cls, recipe_from_members(frame, matching, roster, members, n_controls, groups)
        )

    @classmethod
    def from_unlinked(
        cls,
        X: Any,
        y: Array,
        cohort_X: Any,
        cohort_y: Array,
        *,
        n_controls: ArrayLike,
        cases: ArrayLike | None = None,
        match: Any = None,
        caliper: Mapping[Any, Any] | None = None,
        tied_cases: str = "eligible",
        controls: ArrayLike | None = None,
        case_strata: Any = None,
        later_cases: str = "eligible",
        entry_ties: str = "exclude",
    ) -> Self:
        """Describe a study whose sample cannot be linked to the rows of its register.

        The register gives the numbers at risk, so the weights are those of a linked sample.

        Parameters
        ----------
        X, y : DataFrame or array, and structured array
            The sampled people, one row each, and their outcome.
        cohort_X, cohort_y : DataFrame or array, and structured array
            The register: everyone, the sampled included. Its labels are not used.
        n_controls, cases, match, caliper, tied_cases, controls, case_strata
            As in `from_indicator`, with masks over the rows of `X`.
        later_cases, entry_ties
            As in `from_sets`.

        Returns
        -------
        NCCDesign
        """
        frame, follow_up = read_people(X, y)
        unlabelled = as_frame(cohort_X, "cohort_X").reset_index(drop=True)
        cohort, cohort_follow_up = read_people(unlabelled, cohort_y, "cohort_X")
        matching, register = CohortTable(cohort, cohort_follow_up, cohort.index).matching(
            match, caliper, tied_cases, entry_ties, later_cases, reuse_controls=True
        )
        roster, register = place_in_register(frame, follow_up, matching, register, match, caliper)
        members = SampleMembers.read(
            frame.index, follow_up, np.ones(len(frame), bool), cases, controls
        )
        groups = EventGroups.read(cohort, cohort_follow_up, case_strata)
        in_sample = groups.in_sample(frame, follow_up, case_strata)
        recipe = recipe_from_members(
            frame, matching, roster, members, n_controls, in_sample, register, groups.count()
        )
        return new_design(cls, recipe)
