"""Drawing a nested case-control study."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sknccs._numerics.drawing import draw_from_groups, draw_from_pools
from sknccs._typing import Ints
from sknccs.design import NCCDesign
from sknccs.design._api import (
    CasePools,
    EventGroups,
    NestedStudy,
    Recipe,
    events_of,
    new_design,
    read_matching,
    read_n_controls,
)
from sknccs.outcome._api import FollowUp
from sknccs.sampling._base import Sampler


class NCCSampler(Sampler):
    """Draw a nested case-control study from a cohort.

    Each case gets controls drawn at random, without replacement, from the others who are at risk
    at its time and match it. A person can be drawn for several sets, and before becoming a case.

    `fit_transform` returns the sampled rows only, while `transform` returns every row. So in a
    pipeline, later steps are fitted on the sample and predict for everyone.

    Parameters
    ----------
    n_controls : int, default=1
        A set with fewer eligible controls takes them all, with a warning.
    match : column or list of columns, optional
        Variables to match exactly.
    caliper : dict, optional
        From a column to the largest difference allowed from the case, inclusive. With two or more
        calipers the time grows with the cases times the people within the tightest one.
    case_fraction : float or dict, default=1.0
        The share of the events to take as cases, or a share for each stratum of `case_strata`.
    tied_cases : {"eligible", "exclude"}, default="eligible"
        Whether a case can be a control for another at the same time.
    random_state : int, RandomState or Generator, optional
    case_strata : column or list of columns, optional
        The strata within which cases are picked. For a dict of fractions, `match` by default.
    cause : int or list of int, optional
        The causes whose events are cases. By default every cause.

    Attributes
    ----------
    design_ : NCCDesign
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> from sknccs import NCCSampler
    >>> from sknccs.datasets import load_flchain
    >>> cohort, y = load_flchain()
    >>> sets = NCCSampler(n_controls=2, match="sex", random_state=0).fit(cohort, y).design_.sets
    >>> list(sets.columns), len(sets)
    (['set', 'subject', 'is_case', 'time', 'n_at_risk'], 2235)
    """

    def __init__(
        self,
        n_controls: int = 1,
        *,
        match: Any = None,
        caliper: Mapping[Any, Any] | None = None,
        case_fraction: float | Mapping[Any, float] = 1.0,
        tied_cases: str = "eligible",
        random_state: Any = None,
        case_strata: Any = None,
        cause: Any = None,
    ) -> None:
        self.n_controls = n_controls
        self.match = match
        self.caliper = caliper
        self.case_fraction = case_fraction
        self.tied_cases = tied_cases
        self.random_state = random_state
        self.case_strata = case_strata
        self.cause = cause

    def _draw(
        self, frame: pd.DataFrame, follow_up: FollowUp, rng: np.random.Generator
    ) -> NCCDesign:
        matching, roster = read_matching(
            frame, follow_up, self.match, self.caliper, self.tied_cases
        )
        by_match = self.case_strata is None and not np.isscalar(self.case_fraction)
        groups = EventGroups.read(frame, follow_up, self.match if by_match else self.case_strata)
        case = self._draw_cases(groups, events_of(follow_up, self.cause), rng)
        sets = CasePools.one_each(matching, roster, case)
        wanted = read_n_controls(self.n_controls, frame.index, sets.case)
        n_eligible = np.rint(sets.pools.sum()).astype(np.intp)
        n_drawn = np.minimum(wanted, n_eligible)
        study = NestedStudy(
            sets,
            n_eligible,
            n_drawn,
            int(np.count_nonzero(n_drawn < wanted)),
            groups.selection(case),
            *draw_from_pools(sets.pools, n_eligible, n_drawn, rng),
            set_labels=pd.Index(np.argsort(np.argsort(sets.times.time, kind="stable"))),
        )
        return new_design(NCCDesign, Recipe.of_study(frame.index, study, follow_up, follow_up))

    def _draw_cases(self, groups: EventGroups, events: Ints, rng: np.random.Generator) -> Ints:
        fraction = groups.fractions(self.case_fraction)
        if (fraction == 1).all():
            return events
        n_cases = np.maximum(np.floor(fraction * groups.count(events) + 0.5), 1).astype(np.intp)
        return events[draw_from_groups(groups.group[events], n_cases, rng)]
