"""The design of a case-cohort study."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._tables import column_positions, read_strata
from sknccs._typing import Array, Ints
from sknccs.design._checks.protocol import check_subcohort, restore_entries
from sknccs.design._design import Design, new_design
from sknccs.design._reading.case_arguments import events_of, per_stratum
from sknccs.design._reading.cohort_table import read_people
from sknccs.design._reading.labelled_rows import read_mask
from sknccs.design._studies.recipe import Recipe
from sknccs.design._studies.stratified import SubcohortStudy


class CaseCohortDesign(Design):
    """A case-cohort study: every case, and a random subcohort.

    `CaseCohortSampler` draws one, and `from_indicator` describes one that exists. Its weights are
    Borgan's second: 1 for a case, and for anyone else their stratum's non-cases over those in the
    subcohort. `inclusion_probability` is the inverse, so conditional on those counts.

    Examples
    --------
    >>> import pandas as pd
    >>> from sknccs import CaseCohortDesign, make_outcome
    >>> cohort = pd.DataFrame({"age": [61, 58, 70, 66, 52]}, index=list("abcde"))
    >>> y = make_outcome([1, 0, 0, 0, 0], [2.0, 9.0, 4.0, 7.0, 8.0])
    >>> CaseCohortDesign.from_indicator(cohort, y, [0, 1, 0, 1, 0]).weights.to_dict()
    {'a': 1.0, 'b': 2.0, 'd': 2.0}
    """

    @property
    def subcohort(self) -> pd.Index:
        """The labels of the subcohort as drawn, its cases included."""
        return self._recipe.labels[self._recipe.study.control]

    @classmethod
    def from_indicator(
        cls,
        X: Any,
        y: Array,
        subcohort: ArrayLike,
        *,
        strata: Any = None,
        cause: Any = None,
        cohort_size: Any = None,
    ) -> Self:
        """Describe a study by who is in the subcohort.

        It warns if the subcohort differs from the cohort by more than chance: in its number of
        cases, its follow-up or a column of `X`.

        Parameters
        ----------
        X : DataFrame or array
            The cohort, labelled by subject; or only the cases and the subcohort, with
            `cohort_size`. Only the columns in `strata` need values.
        y : structured array
            The outcome, row for row with `X`. Cases outside the subcohort who enter just before
            their event, as in files prepared for other software, get the subcohort's entry.
        subcohort : array-like of bool
            Its members, those who became cases included.
        strata : column or list of columns, optional
            The strata within which the subcohort was drawn.
        cause : int or list of int, optional
            The causes whose events are all measured as cases. By default every cause.
        cohort_size : int or dict, optional
            The size of the cohort, or of each stratum, when `X` holds only the sample.

        Returns
        -------
        CaseCohortDesign
        """
        frame, follow_up = read_people(X, y)
        positions = column_positions(frame.columns, strata, "strata")
        stratum, levels = read_strata(frame, positions, "strata")
        case = events_of(follow_up, cause)
        members = np.flatnonzero(read_mask(subcohort, frame.index, "`subcohort`"))
        if not len(members):
            raise ValueError("`subcohort` marks nobody. Check how it is coded.")
        size = np.bincount(stratum)
        only_sampled = len(np.union1d(case, members)) == len(frame)
        if cohort_size is not None:
            size = _read_cohort_size(cohort_size, levels, size, only_sampled)
        elif only_sampled and len(members) < len(frame):
            raise ValueError(
                "Everyone in `X` is a case or in the subcohort, so this cohort looks like just "
                "the sample. Pass the whole cohort, or give `cohort_size`."
            )
        follow_up = restore_entries(follow_up, case, members)
        study = SubcohortStudy(follow_up, stratum, levels, size, case, members)
        study = check_subcohort(study, frame)
        cohort = follow_up if size.sum() == len(frame) else None
        return new_design(cls, Recipe.of_study(frame.index, study, follow_up, cohort))


def _read_cohort_size(value: Any, levels: pd.DataFrame, listed: Ints, only_sampled: bool) -> Ints:
    if len(levels) > 1 and np.isscalar(value):
        raise ValueError("With `strata`, `cohort_size` must be a dict from stratum to its size.")
    size = per_stratum(value, levels, "cohort_size", "strata")
    if ((size < listed if only_sampled else size != listed) | (size != np.rint(size))).any():
        raise ValueError(
            f"`cohort_size` is {value}, which does not fit the {listed.sum():,} rows of `X`. Pass "
            "either the whole cohort, or only the cases and the subcohort with the cohort's size."
        )
    return size.astype(np.intp)
