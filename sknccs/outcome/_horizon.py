"""Reading a horizon and a cause, and weighing the units at that horizon."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sknccs._tables import Covariates, read_times
from sknccs._typing import Array, Floats
from sknccs.outcome._alignment import check_aligned
from sknccs.outcome._censoring.dependent import imputed_status
from sknccs.outcome._censoring.status import Horizon, Status
from sknccs.outcome._censoring.weights import CoxWeights, CurveWeights
from sknccs.outcome._outcome import Outcome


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
        reader, matrix = Covariates.learn(table, name="censoring_covariates")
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
    status = Status.of(outcome, time, choose_cause(outcome, cause))
    return inverse_weights(status, censoring)


def inverse_weights(status: Status, censoring: CensoringCovariates | None) -> Horizon:
    """`status_at`, for units that are already classified."""
    if censoring is None or not status.lost.any():
        return CurveWeights(status).checked()
    return CoxWeights(status, censoring.matrix, censoring.names).checked()


class Censoring(NamedTuple):
    """The weights at a horizon, and a few words for a report on how they allow for censoring."""

    horizon: Horizon
    fact: str


def check_censoring(censoring: Any, covariates: Any = None) -> None:
    """Refuse a bad value of the option `censoring`."""
    if not isinstance(censoring, str) or censoring not in ("auto", "independent", "dependent"):
        raise ValueError(
            f"`censoring` must be 'auto', 'independent' or 'dependent', not {censoring!r}."
        )
    if censoring == "independent" and covariates is not None:
        raise ValueError("`censoring='independent'` contradicts `censoring_covariates`. Drop one.")


def allow_for_censoring(
    status: Status,
    censoring: str,
    given: CensoringCovariates | None = None,
    risks: Sequence[Floats] = (),
    covariates: Sequence[Floats] = (),
) -> Censoring:
    """Apply the options `censoring` and `censoring_covariates`, once for any number of models.

    `risks` are the models' predicted chances and `covariates` their matrices, with an entry for
    every row. Either may be empty, and their order does not matter. "auto" and "dependent" are the
    same: no test decides, since a small study often misses a link that biases it.
    """
    if not status.lost.any():
        return Censoring(inverse_weights(status, None), "none before the horizon")
    if given is not None:
        return Censoring(inverse_weights(status, given), f"Cox model on {', '.join(given.names)}")
    if censoring == "independent":
        return Censoring(inverse_weights(status, None), "one curve, taken as independent of risk")
    what = "the covariates" if covariates else "risk"
    return Censoring(
        imputed_status(status, risks, covariates).checked(),
        f"allowed to go with {what}{' and entry' * status.outcome.has_delayed_entry}",
    )
