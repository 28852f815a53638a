"""The time scale of an outcome: checking its unit, recognising age, and wording times."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from sknccs._tables import DAY_NUMBER_HINT, HOURS_IN, is_dated, name_words
from sknccs._typing import Floats
from sknccs._warnings import warn

_BIRTH = re.compile(r"birth.*|.*birth|born|dob|bday|bdate|(geburt|naissance|nacimiento|nascita).*")
_AGE = re.compile(r"age(in|out|at.*|entry|exit|start|stop|end|\d)?|(entry|exit|start|stop|end)age")
# No origin but birth commonly lies this many years before most people's entry.
_ADULT_ENTRY = 30
# Nobody is followed for more years than the first number, and hardly anybody than the second.
_LONGEST_LIFE, _RARE_LIFE = 125, 110
_CALENDAR_YEARS = 1600, 2200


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
    warn(f"With `unit={unit!r}`, {fault}. Horizons and risks would be on the wrong scale. {cause}")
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
