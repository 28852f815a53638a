"""The warning that a coefficient rests on a handful of people."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sknccs._numerics.fitting.small_study import ScoreTerms
from sknccs._tables import examples
from sknccs._typing import Bools, Floats
from sknccs._warnings import warn
from sknccs.exceptions import DesignWarning
from sknccs.outcome._api import Outcome

FEW_PEOPLE = "few people"  # the topic of the warning's key, which also holds the columns' names
# With more than this many on both sides, intervals hold. A higher limit would not help: the
# studies that escaped the warning would be those whose counts were unusually high.
_FEW = 2.5
# A table with fewer events, and no design, is plainly small and needs no warning to say so.
_PLAINLY_SMALL = 20


def rests_on_few(
    terms: ScoreTerms, outcome: Outcome, columns: slice = slice(None)
) -> tuple[Bools, Floats, Floats]:
    """Which coefficients rest on too few cases or controls, and on how many of each."""
    cases, controls = terms.head_counts(columns)
    few = cases < _FEW
    if terms.has_sparse_controls:
        few |= controls < _FEW
    return few & (outcome.is_sample or len(terms.cases.weight) >= _PLAINLY_SMALL), cases, controls


def describe_few(cases: float, controls: float) -> str:
    """The side that has too few people, in words."""
    n, noun = (
        (round(cases), "case") if cases < min(controls, _FEW) else (round(controls), "control")
    )
    return f"about {n} {noun}{'s' * (n > 1)}" if n else f"no {noun}"


def warn_if_few(
    terms: ScoreTerms, outcome: Outcome, names: Sequence[str | None], other_way: str = ""
) -> None:
    """Warn once for all such coefficients. Those whose name is None are not of interest."""
    few, cases, controls = rests_on_few(terms, outcome)
    flagged = [j for j in np.flatnonzero(few).tolist() if names[j] is not None]
    if not flagged:
        return
    first = flagged[0]
    subject = "coefficient of {} rests" if len(flagged) == 1 else "coefficients of {} rest"
    warn(
        f"The {subject.format(examples([names[j] for j in flagged]))} on a handful of people: "
        f"the values that decide {'it' if len(flagged) == 1 else 'the first'} are found in "
        f"{describe_few(cases[first], controls[first])}. Estimates, intervals and p-values are "
        "unreliable with so few. Take the log of a skewed marker, check for outliers, or merge "
        f"rare categories.{other_way}",
        DesignWarning,
        key=(FEW_PEOPLE, tuple(names[j] for j in flagged)),
    )
