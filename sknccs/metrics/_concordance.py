"""The weighted concordance index."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sknccs._numerics.kaplan_meier import KaplanMeier
from sknccs._numerics.pair_counts import PairCounter
from sknccs._numerics.ranks import rank_scores
from sknccs._numerics.ties import just_after
from sknccs._tables import as_column, as_frame, read_numbers, read_strata
from sknccs._typing import Array, Floats, Ints
from sknccs.metrics._inputs import read_risk
from sknccs.metrics._measure import Measure, MeasureTable, Sample
from sknccs.outcome._api import Outcome, check_aligned, check_same_order, choose_cause, read_outcome


def weighted_concordance_index(
    y: Array,
    risk: ArrayLike,
    *,
    tau: float | None = None,
    method: str = "harrell",
    strata: Any = None,
    cause: int | None = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    """The cohort's concordance index (C), estimated from a weighted sample.

    Case i is compared with every row j at risk at its time t_i, except the cases tied with it.
    C is the share of these pairs in which the case has the higher risk; tied risks count one
    half. On the scale of age it therefore compares people of one age, and is lower than the C of
    the same model on time since entry, which gets credit for age.

    A pair weighs ``w_i w_j`` in Harrell's C, and ``w_i w_j / G(t_i-)^2`` in Uno's, where G
    is the Kaplan-Meier curve of censoring.

    Parameters
    ----------
    y : structured array of shape (n,)
        `design.y`, or a plain outcome.
    risk : array-like of shape (n,)
        Any score that is higher for riskier rows.
    tau : float, optional
        Only cases up to and including this time count. It is a point on the time scale of `y`:
        an age, if that scale is age. Uno's C is unstable without it when G falls near 0.
    method : {"harrell", "uno"}, default="harrell"
    strata : array-like of shape (n,) or (n, n_columns), optional
        Compare only rows of the same stratum. G is still that of all strata together.
    cause : int, optional
        The event of interest, required when `y` has several. A case is then also compared with
        each subject who had a competing event at an earlier time t_j, and that pair's weight is
        multiplied by ``G(t_i-) / G(t_j-)``. With ``method="uno"`` this is the index of Wolbers et
        al. (2014). Under delayed entry the ratio allows for entries too (Geskus 2011).
    sample_weight : array-like of shape (n,), optional
        Sampling weights. They multiply those of a design.

    Returns
    -------
    c : float
        0.5 for a useless score, and 1 for a perfect one.

    Examples
    --------
    >>> from sknccs import make_outcome
    >>> from sknccs.metrics import weighted_concordance_index
    >>> y = make_outcome([1, 1, 0, 0], [1, 2, 3, 4])
    >>> weighted_concordance_index(y, [0.9, 0.4, 0.6, 0.1])
    0.8
    >>> weighted_concordance_index(y, [0.9, 0.4, 0.6, 0.1], sample_weight=[1, 1, 6, 1])
    0.6
    >>> weighted_concordance_index(y, [0.9, 0.4, 0.6, 0.1], tau=1.5)
    1.0
    """
    tau = check_concordance_options(tau, method)
    outcome = read_outcome(y, sample_weight)
    score = read_risk(risk, y, outcome)
    check_same_order(risk=risk, strata=strata, sample_weight=sample_weight)
    stratum = _read_strata(strata, y, outcome)
    return ComparablePairs(outcome, stratum, tau, method, cause).concordance(score, outcome.weight)


class ConcordanceIndex(Measure):
    """Harrell's C in a report, over the pairs within folds."""

    key, scale = "c_index", "logit"

    def __init__(self, table: MeasureTable) -> None:
        super().__init__(table)
        self.label = "C-index, same age" if table.outcome.follow_up.is_age else "C-index"

    def value(self, sample: Sample) -> float:
        if sample.score is None:
            raise ValueError("Under delayed entry it needs a model with a `predict` method.")
        return self._pairs.concordance(sample.score, sample.outcome.weight)

    def influence(self, sample: Sample) -> Floats:
        assert sample.score is not None
        return self._pairs.contributions(sample.score, sample.outcome.weight)

    @cached_property
    def _pairs(self) -> ComparablePairs:
        table = self.table
        return ComparablePairs(table.outcome, table.fold, table.tau, "harrell", table.cause)


class ComparablePairs:
    """The comparable pairs of a C-index, indexed once to serve any scores and sampling weights.

    The censoring weights stay those of `outcome`, as does the set of rows that have weight.
    """

    def __init__(
        self,
        outcome: Outcome,
        stratum: Ints | None,
        tau: float | None,
        method: str,
        cause: int | None,
    ) -> None:
        rows, counted = outcome.follow_up, outcome.weight > 0
        of_interest = rows.cause == choose_cause(outcome, cause)
        self._case = case = _choose_cases(rows.time, np.flatnonzero(of_interest & counted), tau)
        when, case_factor = rows.time[case], np.ones(len(case))
        if method == "uno":
            followed = outcome.censoring_curve(since_entry=False).before(when)
            case_factor /= _positive(followed, when) ** 2

        # Each kind of comparison: its counter, and factors on the rows' and the cases' weights.
        counter = PairCounter(stratum, rows.entry, rows.time, of_interest, case)
        self._kinds: list[tuple[PairCounter, Floats | float, Floats]] = [
            (counter, 1.0, case_factor)
        ]
        competing = rows.event & ~of_interest & counted & (rows.time < when.max())
        if competing.any():
            observable, lingering = _observable(outcome), np.zeros(len(rows))
            lingering[competing] = 1 / observable(rows.time[competing])
            entry = np.where(competing, rows.time, -np.inf)
            end = np.where(competing, np.inf, rows.time)
            counter = PairCounter(stratum, entry, end, of_interest, case)
            self._kinds.append((counter, lingering, case_factor * observable(when)))

        if not any(c.at_risk((counted * f > 0).astype(float)).any() for c, f, _ in self._kinds):
            raise ValueError(
                "No pair of rows can be compared: nobody else is at risk"
                + ("" if stratum is None else " in the same stratum")
                + " at the time of any event. C needs more rows, or longer follow-up."
            )

    def concordance(self, score: Floats, weight: Floats) -> float:
        """C, from a score and a sampling weight for each row."""
        _, rank = rank_scores(score)
        concordant = total = 0.0
        for counter, row_factor, case_factor in self._kinds:
            row_weight, case_weight = weight * row_factor, weight[self._case] * case_factor
            concordant += float(case_weight @ counter.outranked(rank, row_weight))
            total += float(case_weight @ counter.at_risk(row_weight))
        return float(min(max(concordant / total, 0), 1))

    def contributions(self, score: Floats, weight: Floats) -> Floats:
        """Each row's weight times its influence on C, as a case and as a comparator."""
        _, rank = rank_scores(score)
        pairs = np.zeros((2, len(rank)))  # the concordant pairs that each row is in, and all
        for counter, row_factor, case_factor in self._kinds:
            row_weight, case_weight = weight * row_factor, weight[self._case] * case_factor
            by_case = [counter.outranked(rank, row_weight), counter.at_risk(row_weight)]
            pairs[:, self._case] += case_weight * np.array(by_case)
            pairs += row_weight * np.array(counter.by_row(rank, case_weight))
        concordant, total = pairs.sum(axis=1) / 2
        return (pairs[0] - concordant / total * pairs[1]) / total


def check_concordance_options(tau: float | None, method: str) -> float | None:
    """Refuse a bad option, and return `tau` as a float."""
    if method not in ("harrell", "uno"):
        raise ValueError(f'`method` must be "harrell" or "uno", but is {method!r}.')
    if tau is None:
        return None
    if np.ndim(tau):
        raise ValueError(f"`tau` must be one number, on the time scale of `y`, but is {tau!r}.")
    return None if tau == np.inf else float(read_numbers(np.atleast_1d(tau), "`tau`")[0])


def _read_strata(strata: Any, y: Array, outcome: Outcome) -> Ints | None:
    if strata is None:
        return None
    if isinstance(strata, str) or not hasattr(strata, "__len__"):
        raise ValueError(
            f"`strata` must hold a value for each row of `y`, such as `X['sex']`, not {strata!r}."
        )
    check_aligned(strata, y, outcome, "strata")
    if np.ndim(strata) == 1:
        frame = as_column(strata, "`strata`")[0].to_frame()
    else:
        frame = as_frame(strata, "strata")
    return read_strata(frame, range(frame.shape[1]), "strata")[0]


def _choose_cases(time: Floats, events: Ints, tau: float | None) -> Ints:
    """The rows among `events` whose event is at or before `tau`."""
    if not len(events):
        raise ValueError("`y` has no events with a positive weight. Check the weights.")
    cases = events if tau is None else events[time[events] <= just_after(tau)]
    if not len(cases):
        raise ValueError(
            f"`y` has no events by `tau={tau:g}`: the first is at {time[events].min():g}. `tau` is "
            "a point on the time scale of `y`, such as an age, and does not count from entry."
        )
    return cases


def _observable(outcome: Outcome) -> Callable[[Floats], Floats]:
    """The function that gives the chance of being under observation just before a time.

    Under delayed entry it is known only up to a constant, which cancels in a ratio.
    """
    if not outcome.has_delayed_entry:
        curve = outcome.censoring_curve(since_entry=False)
        return lambda times: _positive(curve.before(times), times)
    # The number at risk is that chance times the chance of being event-free.
    rows, weight = outcome.follow_up, outcome.weight
    events = KaplanMeier(rows.time, rows.event & (weight > 0), rows.entry)
    at_risk, event_free = events.risk_sets.sum(weight), events.curve(weight)

    def observable(times: Floats) -> Floats:
        survival = _positive(event_free.before(times), times)
        return at_risk[np.searchsorted(events.times, times)] / survival

    return observable


def _positive(chance: Floats, times: Floats) -> Floats:
    """The chances of being followed at these times, refused if any is 0."""
    if not chance.min() > 1e-12:
        raise ValueError(
            "The estimated chance of still being followed falls to 0 before the event at "
            f"{times[chance <= 1e-12].min():g}, because everyone at risk left at some earlier "
            "time. Set `tau` before that, or start follow-up once more people have entered."
        )
    return chance
