"""Building a `y` from a table's columns."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._tables import is_dated, read_causes, read_times, warn_if_column_has_codes
from sknccs._typing import Array
from sknccs.outcome._follow_up import FollowUp
from sknccs.outcome._provenance import Provenance
from sknccs.outcome._time_scale import counts_from_birth, warn_if_impossible


def make_outcome(
    event: ArrayLike,
    time: ArrayLike,
    entry: ArrayLike | None = None,
    *,
    origin: Any = None,
    unit: str | None = None,
    event_value: Any = None,
    is_age: bool | None = None,
) -> Array:
    """Build a survival outcome `y` from columns.

    A subject is at risk at t when ``entry < t <= time``. With no `entry`, everyone is at risk
    from the start, so an event at time 0 counts.

    Parameters
    ----------
    event : array-like of shape (n,)
        Booleans, 0/1, yes/no or true/false; or integer causes, with 0 for censored.
    time : array-like of shape (n,)
        The time of the event or of censoring: numbers, timedeltas, dates or ISO date strings.
    entry : array-like of shape (n,), optional
        When follow-up began, on the scale of `time` (delayed entry).
    origin : date or array-like of shape (n,), optional
        Time zero, needed with dates: enrolment for time on study, birth for age.
    unit : {"years", "months", "weeks", "days", "hours"}, optional
        Needed with dates and timedeltas. A year is 365.25 days. With numbers it says what they
        count, and converts nothing. Reports and plots use it.
    event_value : label, list or dict, optional
        Which values of `event` are the event, for codes such as 1/2 or "dead"/"alive". A dict
        maps values to causes. Every other value is censored.
    is_age : bool, optional
        Whether the time scale is age, for the wording of reports and plots. By default it is if
        `origin` is named as a date of birth, if `time` and `entry` are named as ages, or if most
        people enter 30 years or more after their own date of origin.

    Returns
    -------
    y : structured array of shape (n,)
        The fields `event` and `time`; also `entry` if given, and `cause` if there are several.
        With only the first two it is an ordinary scikit-survival outcome.

    Notes
    -----
    `y` remembers its unit, and the index of pandas columns, so that a table whose rows have been
    reordered since is noticed. Slices, copies and pickles keep both, and so hold everyone's labels
    and follow-up; `numpy.save` keeps neither, and says so.

    Examples
    --------
    >>> from sknccs.outcome import make_outcome
    >>> make_outcome(["yes", "no"], [2.5, 4.0]).tolist()
    [(True, 2.5), (False, 4.0)]
    >>> make_outcome([1], ["2020-03-01"], origin="2020-01-01", unit="days")["time"]
    array([60.])
    """
    if not (is_age is None or isinstance(is_age, bool | np.bool_)):
        raise TypeError(f"`is_age` must be True, False or None, not {is_age!r}.")
    labels = _shared_labels({"event": event, "time": time, "entry": entry, "origin": origin})
    cause = read_causes(event, "`event`", event_value)
    exits = read_times(time, "`time`", origin=origin, unit=unit)
    entries = None
    if entry is not None:
        if is_dated(entry) != is_dated(time):
            raise ValueError(
                "One of `time` and `entry` holds dates and the other does not. Give both as "
                "dates, or both as numbers on the same scale."
            )
        entries = read_times(entry, "`entry`", origin=origin, unit=unit, allow_minus_inf=True)
    follow_up = FollowUp.checked(entries, exits, cause)
    dated = is_dated(time)
    followed = exits if entries is None else exits - follow_up.start
    if not ((unit and warn_if_impossible(exits, followed, unit, from_dates=dated)) or dated):
        warn_if_column_has_codes(exits, "`time`")
        if entries is not None:
            warn_if_column_has_codes(entries, "`entry`")
    fields: dict[str, Array] = {"event": follow_up.event, "time": follow_up.time}
    if entry is not None:
        fields["entry"] = follow_up.entry
    if cause.max(initial=0) > 1:
        fields["cause"] = follow_up.cause
    if is_age is None:
        is_age = counts_from_birth(time, entry, origin, entries, unit)
    event_name = getattr(event, "name", None)
    if labels is None and event_name is None and unit is None and not is_age:
        return pack(fields)
    made = Provenance(follow_up.time, follow_up.event, labels, event_name, unit, bool(is_age))
    return made.attach(pack(fields))


def in_unit(y: Array, unit: str) -> Array:
    """A plain `y` that was just packed, with the unit of its times."""
    return Provenance(y["time"].copy(), y["event"].copy(), None, None, unit, False).attach(y)


def pack(fields: dict[str, Array]) -> Array:
    """A structured array of these columns."""
    # np.zeros, since np.empty fills object fields one at a time.
    y = np.zeros(len(fields["time"]), dtype=[(name, v.dtype) for name, v in fields.items()])
    for name, values in fields.items():
        y[name] = values
    return y


def _shared_labels(arguments: dict[str, Any]) -> pd.Index | None:
    """The index of the pandas columns, if any. Columns with different rows are refused."""
    columns = {
        k: v for k, v in arguments.items() if hasattr(v, "__len__") and not isinstance(v, str)
    }
    if len({len(v) for v in columns.values()}) > 1:
        lengths = ", ".join(f"`{name}` has {len(v):,}" for name, v in columns.items())
        raise ValueError(f"The columns differ in length: {lengths}. Take them from one table.")
    labelled = [(name, v.index) for name, v in columns.items() if isinstance(v, pd.Series)]
    for name, index in labelled[1:]:
        if not index.equals(labelled[0][1]):
            raise ValueError(
                f"`{name}` and `{labelled[0][0]}` have different indexes, so their rows may be "
                "different people. Take them from one table, or pass `.to_numpy()` of each."
            )
    return labelled[0][1].copy() if labelled else None
