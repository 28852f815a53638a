"""Warnings for a study that has few people for each thing that is estimated."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

import numpy as np

from sknccs._numerics.fitting.small_study import ScoreTerms
from sknccs._tables import examples
from sknccs._typing import Bools, Floats
from sknccs._warnings import warn
from sknccs.exceptions import DesignWarning
from sknccs.outcome._api import Outcome

FEW_PEOPLE = "few people"  # the topic of the warning's key, which also holds the columns' names
FEW_AT_RISK = "few controls at risk"  # likewise
# A bias of this many standard errors takes the coverage of a 95% interval to 92%.
SERIOUS_BIAS = 0.5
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
) -> bool:
    """Warn once for all such coefficients but those named None. Returns whether there are any."""
    few, cases, controls = rests_on_few(terms, outcome)
    flagged = [j for j in np.flatnonzero(few).tolist() if names[j] is not None]
    if not flagged:
        return False
    first = flagged[0]
    subject = "coefficient of {} rests" if len(flagged) == 1 else "coefficients of {} rest"
    warn(
        f"The {subject.format(examples([names[j] for j in flagged]))} on a handful of people: "
        f"the values that decide {'it' if len(flagged) == 1 else 'the first'} are found in "
        f"{describe_few(cases[first], controls[first])}. Estimates, intervals and p-values are "
        "unreliable with so few. Give a skewed marker a log or a spline, check for outliers, or "
        f"merge rare categories.{other_way}",
        DesignWarning,
        key=(FEW_PEOPLE, tuple(names[j] for j in flagged)),
    )
    return True


def warn_if_biased(bias: Floats, errors: Floats, names: list[str], way_out: str) -> None:
    """Warn of the coefficients whose estimated bias is a serious share of their standard error."""
    size = np.abs(bias) / np.maximum(errors, 1e-300)
    if not (flagged := tuple(compress(names, size > SERIOUS_BIAS))):
        return
    worst = int(size.argmax())
    warn(
        f"The weighted fit is biased for {examples(flagged)}, because each case is compared with "
        f"too few sampled controls. The coefficient of {names[worst]!r} is too "
        f"{'high' if bias[worst] > 0 else 'low'} by roughly {abs(bias[worst]):.2g}, which is "
        f"{size[worst]:.1f} standard errors. {way_out}",
        DesignWarning,
        key=(FEW_AT_RISK, flagged),
    )
