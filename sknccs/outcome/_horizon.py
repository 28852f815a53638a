"""Who has had the event by a horizon, and the weights that make up for censoring."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sknccs._numerics.censoring import CensoringCurve
from sknccs._numerics.fitting.newton import Scaling, maximise
from sknccs._numerics.fitting.partial_likelihood import PartialLikelihood
from sknccs._numerics.ties import just_after
from sknccs._tables import Covariates, read_times
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs.outcome._alignment import check_aligned
from sknccs.outcome._outcome import Outcome


@dataclass(frozen=True, eq=False)
class Horizon:
    """The status of each unit (a person's consecutive rows, joined) at a time since its entry.

    Attributes
    ----------
    time : float
    rows : array of shape (n_units,)
        Each unit's first row, whose risk or covariates stand for it.
    event : array of shape (n_units,)
        Whether it had the event of interest by `time`.
    weight : array of shape (n_units,)
        Its sampling weight times its censoring weight; 0 when its status is unknown.
    sampling_weight : array of shape (n_units,)
    """

    time: float
    rows: Ints
    event: Bools
    weight: Floats
    sampling_weight: Floats

    @property
    def event_weight(self) -> Floats:
        return self.weight * self.event

    @property
    def non_event_weight(self) -> Floats:
        return self.weight * ~self.event


@dataclass(frozen=True, eq=False)
class CensoringCovariates:
    """The covariates of a Cox model for censoring, one row for each row of `y`."""

    names: list[str]
    matrix: Floats

    @classmethod
    def read(cls, table: Any, y: Array, outcome: Outcome) -> CensoringCovariates | None:
        """Check a user's table, or one column; None stays None."""
        if table is None:
            return None
        if isinstance(table, str) or (isinstance(table, list) and len(table) != len(outcome)):
            raise ValueError(
                f"`censoring_covariates` must be a table with a row for each of the "
                f"{len(outcome):,} rows of `y`, such as `X[['age', 'sex']]`, not column names."
            )
        if np.ndim(table) == 1:
            table = table.to_frame() if hasattr(table, "to_frame") else np.asarray(table)[:, None]
        check_aligned(table, y, outcome, "censoring_covariates")
        try:
            reader, matrix = Covariates.learn(table)
        except ValueError as error:
            raise ValueError(str(error).replace("`X`", "`censoring_covariates`")) from None
        return cls(reader.names, matrix)


def read_horizons(times: ArrayLike, name: str = "times") -> Floats:
    """One horizon or several, as a 1-D array."""
    if times is None:
        raise TypeError(f"`{name}` is None. Give a horizon in the unit of `y`, such as 10.")
    values = read_times(np.atleast_1d(times), f"`{name}`")
    if not len(values) or values.min() < 0:
        found = f"holds {values.min():g}" if len(values) else "is empty"
        raise ValueError(f"`{name}` {found}. Give lengths of time in the unit of `y`, such as 10.")
    return values


def read_horizon(time: Any, name: str = "time") -> float:
    """Exactly one horizon."""
    if time is None or np.ndim(time):
        raise ValueError(f"`{name}` must be one number, in the unit of `y`, but is {time!r}.")
    return float(read_horizons(time, name)[0])


def choose_cause(outcome: Outcome, cause: int | None) -> int:
    """The cause of interest, which must be named when `y` has several."""
    causes = outcome.causes().tolist()
    if not causes:
        raise ValueError(
            f"`y` has no events in its {len(outcome):,} rows. Check how the event is coded; in "
            "cross-validation use fewer folds, or `DesignKFold`."
        )
    if cause is None:
        if len(causes) > 1:
            raise ValueError(
                f"`y` has the causes {causes}. Say which one the risk is for, as in "
                f"`cause={causes[0]}`; the others then count as competing events."
            )
        return causes[0]
    if not isinstance(cause, Integral) or cause not in causes:
        raise ValueError(f"`y` has no events of `cause={cause!r}`: its causes are {causes}.")
    return int(cause)


def status_at(
    outcome: Outcome,
    time: float,
    *,
    cause: int | None = None,
    censoring: CensoringCovariates | None = None,
) -> Horizon:
    """Classify and weigh the units at `time`, counted from each one's entry.

    An event of any cause at T <= t weighs 1 / G(T-), and a unit followed past t weighs 1 / G(t).
    A unit censored at t itself is known to be event-free too. Where those outnumber the units
    followed further, as when a study closes at t, both kinds count and weigh 1 / G(t-).

    G is the Kaplan-Meier curve of censoring, or a Cox model if `censoring` is given.
    """
    cause = choose_cause(outcome, cause)
    rows, follow_up = outcome.units.first, outcome.units.follow_up
    sampling_weight, duration = outcome.weight[rows], follow_up.duration
    counted = sampling_weight > 0
    past = duration > just_after(time)
    reached = duration >= -just_after(-time)
    if not (reached & counted).any():
        raise ValueError(
            f"The horizon {time:g} is past the end of follow-up: the longest in `y` is "
            f"{duration[counted].max(initial=0):g}, counted from entry. Choose an earlier horizon, "
            "in the unit of `y`."
        )
    ended = follow_up.event & ~past & counted
    event = ended & (follow_up.cause == cause)
    if not event.any():
        first = duration[(follow_up.cause == cause) & counted]
        raise ValueError(
            f"`y` has no events by the horizon {time:g}"
            + (f": the first is at {first.min():g}, counted from entry" if len(first) else "")
            + ". Choose a later horizon; in cross-validation use fewer folds, or `DesignKFold`."
        )
    survived = past & counted
    censored_then = reached & ~past & ~follow_up.event & counted
    closes = np.count_nonzero(censored_then) > np.count_nonzero(survived)
    if closes:
        survived |= censored_then
    if not survived.any():
        raise ValueError(
            f"Nobody in `y` is still followed and event-free at the horizon {time:g}, the end of "
            "follow-up. Choose an earlier horizon."
        )

    if censoring is None:
        curve, power = outcome.censoring_curve(), None
    else:
        lost = counted & ~ended & ~survived
        curve, power = _cox_censoring(censoring, rows, duration, lost, ended, sampling_weight)
    followed = np.ones(len(rows))
    followed[ended] = curve.before(duration[ended])
    followed[survived] = curve.before(time) if closes else curve.at(time)
    if power is not None:
        followed **= power
    if not followed.min() > 1e-12:
        raise ValueError(
            f"The estimated chance of still being followed falls to 0 by the horizon {time:g}, so "
            "censoring cannot be made up for. Choose an earlier horizon"
            + ("." if censoring is None else ", or fewer `censoring_covariates`.")
        )
    return Horizon(
        time, rows, event, sampling_weight * (ended | survived) / followed, sampling_weight
    )


def _cox_censoring(
    covariates: CensoringCovariates,
    rows: Ints,
    duration: Floats,
    lost: Bools,
    ended: Bools,
    weight: Floats,
) -> tuple[CensoringCurve, Floats | None]:
    """A baseline curve of censoring, and the power to which each unit raises it.

    Only the units `lost` by the horizon count as censored: the end of the study, which strikes
    everyone alike, would dilute the coefficients.
    """
    if not lost.any():
        return CensoringCurve(np.empty(0), np.ones(1)), None
    counted = weight > 0
    _, Z = Scaling.standardise(covariates.matrix[rows[counted]])
    # An event comes before a censoring at the same time.
    leaves = np.where(ended, np.nextafter(duration, -np.inf), duration)[counted]
    relative = weight[counted] / weight[counted].mean()
    likelihood, sets = PartialLikelihood.of_cox(
        np.zeros(len(Z), dtype=np.intp),
        np.full(len(Z), -np.inf),
        leaves,
        relative * lost[counted],
        relative,
    )
    try:
        coef, point = maximise(lambda coef: likelihood.at(Z, coef), covariates.names)
    except ValueError as error:
        raise ValueError(
            f"The Cox model for censoring cannot be fitted to the {lost.sum():,} rows censored by "
            f"the horizon. {str(error).split('. ')[0]}. Use fewer `censoring_covariates`."
        ) from None
    # The baseline is the average unit's: that of the most extreme could underflow to 0.
    hazard = np.cumsum(point.increments) * np.exp(-point.shift[0])
    power = np.ones(len(rows))
    power[counted] = np.exp(Z @ coef)
    return CensoringCurve(sets.time, np.exp(-np.append(0.0, hazard))), power
