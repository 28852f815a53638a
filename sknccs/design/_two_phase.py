"""The design of a two-phase study."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sknccs._numerics.indexing import mask_of
from sknccs._tables import column_positions, read_strata
from sknccs._typing import Array
from sknccs.design._checks.protocol import check_stratified_draw
from sknccs.design._design import Design, new_design
from sknccs.design._reading.case_arguments import events_of
from sknccs.design._reading.cohort_table import read_people
from sknccs.design._reading.labelled_rows import read_mask
from sknccs.design._studies.recipe import Recipe
from sknccs.design._studies.stratified import TwoPhaseStudy


class TwoPhaseDesign(Design):
    """A two-phase study: fixed numbers drawn at random from cells of stratum by event.

    This is frequency matching, and most marker substudies of trials. Not every case need be
    measured. A subject's weight is the number of people in their cell over the number measured in
    it, and variances allow for each cell's fixed size (Breslow and Wellner 2007).

    The design has no matched sets and no subcohort, so `LangholzBorgan`, `CaseCohortCox` and
    `controls_only` refuse it.

    Examples
    --------
    >>> import pandas as pd
    >>> from sknccs import TwoPhaseDesign, make_outcome
    >>> cohort = pd.DataFrame({"age": [61, 58, 70, 66, 52]}, index=list("abcde"))
    >>> y = make_outcome([1, 0, 0, 0, 1], [2.0, 9.0, 4.0, 7.0, 8.0])
    >>> TwoPhaseDesign.from_indicator(cohort, y, [1, 1, 0, 1, 0]).weights.to_dict()
    {'a': 2.0, 'b': 1.5, 'd': 1.5}
    """

    @classmethod
    def from_indicator(
        cls, X: Any, y: Array, measured: ArrayLike, *, strata: Any = None, cause: Any = None
    ) -> Self:
        """Describe a study by who in the cohort was measured.

        It warns if those measured differ from the rest of their cells by more than chance, in
        follow-up or in a column of `X`.

        Parameters
        ----------
        X : DataFrame or array
            The whole cohort, labelled by subject. Only the columns in `strata` need values.
        y : structured array
            The outcome, row for row with `X`.
        measured : array-like of bool
            The people who were drawn, with and without the event.
        strata : column or list of columns, optional
            The variables that, with the event, define the cells: those that were frequency
            matched on.
        cause : int or list of int, optional
            The causes whose events were drawn as cases, each from cells of its own. People with
            another cause were drawn with those who had no event. By default every cause.

        Returns
        -------
        TwoPhaseDesign
        """
        frame, follow_up = read_people(X, y)
        positions = column_positions(frame.columns, strata, "strata")
        stratum, levels = read_strata(frame, positions, "strata")
        is_measured = read_mask(measured, frame.index, "`measured`")
        events = events_of(follow_up, cause)
        case = events[is_measured[events]]
        control = np.flatnonzero(is_measured & ~mask_of(events, len(frame)))
        if not len(case) or not len(control):
            raise ValueError(
                f"`measured` marks {len(case):,} people with the event and {len(control):,} "
                "without, but needs some of each. Mark the cases as well as the controls."
            )
        if is_measured.all():
            raise ValueError(
                "`measured` marks everyone in `X`, so this cohort looks like just the sample. "
                "Pass the whole cohort; if everyone in it was measured, use `full_cohort(y)`."
            )
        causes = np.unique(follow_up.cause[events])
        study = TwoPhaseStudy(follow_up, stratum, levels, causes, case, control)
        check_stratified_draw(study, frame, "measured non-cases")
        return new_design(cls, Recipe.of_study(frame.index, study, follow_up, follow_up))
