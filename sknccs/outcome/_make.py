"""Building a `y` from a table's columns, and checking and wording its time scale."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._tables import (
    DAY_NUMBER_HINT,
    HOURS_IN,
    is_dated,
    name_words,
    read_causes,
    read_times,
    warn_if_column_has_codes,
)
from sknccs._typing import Array, Floats
from sknccs._warnings import warn
from sknccs.outcome._follow_up import FollowUp
from sknccs.outcome._provenance import Provenance

_BIRTH = re.compile(r"birth.*|.*birth|born|dob|bday|bdate|(geburt|naissance|nacimiento|nascita).*")
_AGE = re.compile(r"age(in|out|at.*|entry|exit|start|stop|end|\d)?|(entry|exit|start|stop|end)age")
# No origin but birth commonly lies this many years before most people's entry.
_ADULT_ENTRY = 30
# Nobody is followed for more years than the first number, and hardly anybody than the second.
_LONGEST_LIFE, _RARE_LIFE = 125, 110
_CALENDAR_YEARS = 1600, 2200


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
    reordered since is noticed. Slices and copies keep both. A pickle keeps the unit and a checksum,
    and holds no labels and only its own rows' times. `numpy.save` keeps neither, and says so.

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


def format_time(time: float, unit: str | None) -> str:
    """A length of time in words: "10 years", "1 year", or just "10" if the unit is unknown."""
    number = f"{time:g}"
    if unit is None:
        return number
    return f"{number} {unit.removesuffix('s') if number == '1' else unit}"


def time_axis_label(unit: str | None, is_age: bool = False) -> str:
    """The label of an axis that shows the time scale: "Age (years)", "Time (days)" or "Time"."""
    return ("Age" if is_age else "Time") + (f" ({unit})" if unit else "")


def warn_if_impossible(time: Floats, duration: Floats, unit: str, *, from_dates: bool) -> bool:
    """Warn if these exits and lengths of follow-up cannot be in this unit, and return if so."""
    to_years, longest = HOURS_IN[unit] / HOURS_IN["years"], duration.max(initial=0)
    n_old = (
        np.count_nonzero(duration * to_years > _RARE_LIFE) if longest * to_years > _RARE_LIFE else 0
    )
    cause = (
        "If the numbers count something else, such as days or months, say so or divide them: "
        f"`unit` does not convert numbers. If they are dates, give `origin`. {DAY_NUMBER_HINT}"
    )
    if longest * to_years > _LONGEST_LIFE or n_old > 0.05 * len(time):
        fault = (
            f"{n_old:,} of the rows are followed for over {_RARE_LIFE} years, and the longest for "
            f"{longest * to_years:,.0f}, which is impossible for people"
        )
        if from_dates:
            cause = (
                "Check the dates and `origin` for placeholders and for years in the wrong century."
            )
    elif 0 < longest * HOURS_IN[unit] < 1 / 3600:
        fault = "nobody is followed for as long as a second"
        cause = 'Without `unit="D"`, `pd.to_timedelta` reads numbers as nanoseconds.'
    elif unit == "years" and not from_dates and _is_no_year(time):
        fault = f"the times run up to {time.max():,.0f}, impossible for ages or calendar years"
    else:
        return False
    warn(
        f"With `unit={unit!r}`, {fault}. Horizons and risks would be on the wrong scale. {cause}",
        key="unit",
    )
    return True


def _is_no_year(time: Floats) -> bool:
    last = time.max(initial=0)
    return bool(last > _LONGEST_LIFE and not _CALENDAR_YEARS[0] < last < _CALENDAR_YEARS[1])


def counts_from_birth(
    time: Any, entry: Any, origin: Any, entries: Floats | None, unit: str | None
) -> bool:
    """Whether the arguments of `make_outcome` show that the time scale is age.

    They do if `origin` is named as a date of birth, if the times are named as ages, or if people
    enter decades after their own dates of origin.
    """
    if origin is None:
        columns = [time] if entry is None else [time, entry]
        named = [words for column in columns if (words := name_words(column))]
        return bool(named) and all(any(map(_AGE.fullmatch, words)) for words in named)
    if any(map(_BIRTH.fullmatch, name_words(origin))):
        return True
    if entries is None or not len(entries) or unit is None:
        return False
    years = np.median(entries) * HOURS_IN[unit] / HOURS_IN["years"]
    return bool(np.ndim(origin) and is_dated(origin) and years >= _ADULT_ENTRY)
