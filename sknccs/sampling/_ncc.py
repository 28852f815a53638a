"""Drawing a nested case-control study."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from sknccs._numerics.drawing import draw_from_groups
from sknccs._typing import Array, Ints
from sknccs.design import NCCDesign
from sknccs.design._api import (
    CasePools,
    CohortTable,
    EarlierStudy,
    EventGroups,
    KeptControls,
    NestedStudy,
    events_of,
    labels_by_time,
    new_design,
    read_n_controls,
    read_unavailable,
    warn_of_unavailable_cases,
)
from sknccs.sampling._base import Sampler


class NCCSampler(Sampler):
    """Draw a nested case-control study from a cohort.

    Each case gets controls drawn at random, without replacement, from the others who are at risk
    at its time and match it. By default a person can be drawn for several sets, and before becoming
    a case.

    `fit_transform` returns the sampled rows only, while `transform` returns every row. So in a
    pipeline, later steps are fitted on the sample and predict for everyone.

    Parameters
    ----------
    n_controls : int, default=1
        A set with fewer eligible controls takes them all. It warns if over 2% of the sets do.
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
    reuse_controls : bool, default=True
        With False, someone drawn as a control leaves all later pools, and sets are drawn in order
        of time. A control can still become a case.
    later_cases : {"eligible", "exclude"}, default="eligible"
        With "exclude", nobody who has an event of the cases' causes, at any time, is a control.
        The weights allow for it, but the conditional likelihood of `LangholzBorgan` is biased.
    counter_match : column or list of columns, optional
        A variable with a few levels, known for everyone: the exposure, or a proxy of the marker.
        Each set holds equally many people from each level, the case counting in its own. So
        ``n_controls + 1`` must be a multiple of the number of levels.
    entry_ties : {"exclude", "include"}, default="exclude"
        Whether someone who enters at a case's very time can be its control, as in R's
        ``Epi::ccwc`` and Stata's ``sttocc``.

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
        reuse_controls: bool = True,
        later_cases: str = "eligible",
        counter_match: Any = None,
        entry_ties: str = "exclude",
    ) -> None:
        self.n_controls = n_controls
        self.match = match
        self.caliper = caliper
        self.case_fraction = case_fraction
        self.tied_cases = tied_cases
        self.random_state = random_state
        self.case_strata = case_strata
        self.cause = cause
        self.reuse_controls = reuse_controls
        self.later_cases = later_cases
        self.counter_match = counter_match
        self.entry_ties = entry_ties

    def fit(
        self,
        X: Any,
        y: Array,
        keep: NCCDesign | None = None,
        unavailable: Any = None,
        *,
        subject: Any = None,
    ) -> Self:
        """Draw a study, or extend an earlier one, and keep it as `design_`.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
            The cohort, labelled by subject. Only the columns that the sampling uses need values.
        y : structured array of shape (n,)
            The cohort's outcome.
        keep : NCCDesign, optional
            An earlier design of this cohort, under the same matching. Its sets stay, with their
            labels and sizes. Controls are drawn only for new cases, and in place of those who are
            unavailable. Adjustments such as `drop_unmeasured` and `calibrate` are not carried over.
        unavailable : array-like, optional
            The labels of people who cannot be controls, such as those whose sample is gone, or a
            Boolean mask over the cohort. That must be unrelated to their covariates and outcome.
        subject : column or array-like of shape (n,), optional
            Whose each row is, if people have several consecutive rows. People are sampled, with
            all their rows, and matching reads the row that is at risk at the case's time. A named
            column becomes the index, and is not a feature.

        Returns
        -------
        self

        Notes
        -----
        If people entered on different dates, a newer register adds people to the risk sets of the
        earlier cases, who had no chance of being drawn for them. The weights allow for that. Each
        new case then gets controls from the follow-up that the same register added.

        Examples
        --------
        >>> from sknccs import NCCSampler, make_outcome
        >>> from sknccs.datasets import load_flchain
        >>> cohort, y = load_flchain()
        >>> at_five = make_outcome(y["event"] & (y["time"] <= 5), y["time"].clip(max=5))
        >>> first = NCCSampler(2, random_state=0).fit(cohort, at_five).design_
        >>> grown = NCCSampler(2, random_state=0).fit(cohort, y, keep=first).design_
        >>> bool(first.subjects.isin(grown.subjects).all()), grown.sets["set"].nunique()
        (True, 745)
        """
        self._fit(X, y, subject, keep=keep, unavailable=unavailable)
        return self

    def _draw(
        self,
        cohort: CohortTable,
        rng: np.random.Generator,
        keep: Any = None,
        unavailable: Any = None,
    ) -> NCCDesign:
        matching, roster = cohort.matching(
            self.match,
            self.caliper,
            self.tied_cases,
            self.entry_ties,
            self.later_cases,
            self.reuse_controls,
        )
        by_match = self.case_strata is None and not np.isscalar(self.case_fraction)
        case_strata = self.match if by_match else self.case_strata
        groups = EventGroups.read(cohort.at_exit, cohort.follow_up, case_strata)
        events, is_gone = (
            events_of(cohort.follow_up, self.cause),
            read_unavailable(unavailable, cohort.labels),
        )
        if keep is None:
            case = self._draw_cases(groups, events, rng)
            sets, kept = CasePools.one_each(matching, roster, case), None
            wanted = read_n_controls(self.n_controls, cohort.labels, roster.owner(sets.case))
            if is_gone.any():
                kept = KeptControls(case[:0], case[:0], is_gone, labels_by_time(sets))
        else:
            earlier = EarlierStudy.read(keep, cohort, matching, self.counter_match is not None)
            # The seed of the earlier draw would repeat its random numbers, and favour its controls.
            rng = np.random.default_rng([int(rng.integers(2**63)), hash(keep)])
            case = earlier.draw_cases(groups, events, groups.fractions(self.case_fraction), rng)
            sets, old_set, kept = earlier.extend(matching, roster, case, is_gone)
            of_cases = read_n_controls(self.n_controls, cohort.labels, roster.owner(sets.case))
            wanted = np.bincount(sets.case_set, of_cases).astype(np.intp)
            if self.counter_match is None:
                wanted = earlier.n_wanted(old_set, wanted)
        warn_of_unavailable_cases(case, is_gone, cohort.labels)
        selection = groups.selection(case)
        if self.counter_match is None:
            study = NestedStudy.draw(sets, wanted, selection, rng, kept)
        else:
            study = cohort.level_draws(sets, self.counter_match).draw(wanted, selection, rng, kept)
        return new_design(NCCDesign, cohort.recipe(study))

    def _draw_cases(self, groups: EventGroups, events: Ints, rng: np.random.Generator) -> Ints:
        fraction = groups.fractions(self.case_fraction)
        if (fraction == 1).all():
            return events
        n_cases = np.maximum(np.floor(fraction * groups.count(events) + 0.5), 1).astype(np.intp)
        return events[draw_from_groups(groups.group[events], n_cases, rng)]
