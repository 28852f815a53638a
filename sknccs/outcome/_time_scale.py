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


def format_time(time: float, unit: str | None) -> str:
    """A length of time in words: "10 years", "1 year", or just "10" if the unit is unknown."""
    number = f"{time:g}"
    if unit is None:
        return number
    return f"{number} {unit.removesuffix('s') if number == '1' else unit}"


def time_axis_label(unit: str | None, is_age: bool = False) -> str:
    """The label of an axis that shows the time scale: "Age (years)", "Time (days)" or "Time"."""
    return ("Age" if is_age else "Time") + (f" ({unit})" if unit else "")


def warn_if_impossible(duration: Floats, unit: str, *, from_dates: bool) -> bool:
    """Warn if follow-up in this unit is longer than people live, and return whether it is."""
    to_years = HOURS_IN[unit] / HOURS_IN["years"]
    if duration.max(initial=0) * to_years <= _RARE_LIFE:
        return False
    years = duration * to_years
    if years.max() <= _LONGEST_LIFE and np.mean(years > _RARE_LIFE) <= 0.05:
        return False
    cause = (
        "If the numbers count something else, such as days or months, say so or divide them: "
        f"`unit` does not convert numbers. If they are dates, give `origin`. {DAY_NUMBER_HINT}"
    )
    if from_dates:
        cause = (
            "Check the dates and `origin` for placeholders and for years read in the wrong century."
        )
    warn(
        f"With `unit={unit!r}`, {np.count_nonzero(years > _RARE_LIFE):,} of the rows are followed "
        f"for over {_RARE_LIFE} years, and the longest for {years.max():,.0f}, which is impossible "
        f"for people. Horizons and risks would be on the wrong scale. {cause}"
    )
    return True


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
