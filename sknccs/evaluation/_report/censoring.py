"""Choosing how a report allows for censoring, and saying so."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from sknccs._typing import Floats
from sknccs.evaluation._report.layout import p_phrase
from sknccs.outcome._api import (
    CensoringCovariates,
    Horizon,
    ImputedStatus,
    Status,
    censoring_score_test,
    inverse_weights,
)

_LEVEL = 0.01
_MOST_COLUMNS = 30  # a joint test of more has little power
_IMPUTED = (
    "Censoring goes with {what}, so one censoring curve would bias the measures at the horizon. "
    "Instead, each person censored before it counts as an event by their chance of one in the time "
    "left, estimated from the people who stayed. `censoring_covariates` gives a Cox model of "
    "censoring instead. If those censored died of something else, consider a competing cause."
)


class Censoring(NamedTuple):
    """The weights at the horizon, a few words on how they were got, and any longer note."""

    horizon: Horizon
    fact: str
    notes: tuple[str, ...] = ()
    is_one_curve: bool = False


def check_censoring(censoring: Any, covariates: Any) -> None:
    if not isinstance(censoring, str) or censoring not in ("auto", "independent", "dependent"):
        raise ValueError(
            f"`censoring` must be 'auto', 'independent' or 'dependent', not {censoring!r}. Name "
            "columns in `censoring_covariates`."
        )
    if censoring == "independent" and covariates is not None:
        raise ValueError("`censoring='independent'` contradicts `censoring_covariates`. Drop one.")


def allow_for_censoring(
    status: Status,
    censoring: str,
    given: CensoringCovariates | None,
    risks: list[Floats],
    covariates: list[Floats],
) -> Censoring:
    """Use the covariates `given`, or else test whether censoring goes with the models' inputs.

    `risks` are the models' predictions, the best first, and `covariates` their columns where known.
    Each has an entry for every row.
    """
    if not status.lost.any():
        return Censoring(inverse_weights(status, None), "none before the horizon")
    if given is not None:
        return Censoring(inverse_weights(status, given), f"Cox model on {', '.join(given.names)}")
    if censoring == "independent":
        fact = "one curve, taken as independent of risk"
        return Censoring(inverse_weights(status, None), fact, is_one_curve=True)

    outcome, rows = status.outcome, status.rows
    chance = np.column_stack(risks)[rows]
    # Risks of exactly 0 or 1 go to the ends of the others' range.
    inner = chance[(chance > 0) & (chance < 1)]
    chance = np.clip(chance, inner.min(initial=0.5) / 2, (1 + inner.max(initial=0.5)) / 2)
    scores = np.log(-np.log1p(-np.clip(chance, 1e-9, 1 - 1e-9)))
    columns = [matrix[rows] for matrix in covariates if matrix.shape[1] <= _MOST_COLUMNS]
    what = "the covariates" if columns else "risk"
    columns = columns or [scores] * (len(risks) > 1)
    if outcome.has_delayed_entry:
        columns.append(outcome.follow_up.start[rows, None])
        what += " or entry"
    # The test of risk alone has more power where it matters most.
    tests = [censoring_score_test(status, scores[:, :1])]
    if columns:
        tests.append(censoring_score_test(status, np.hstack(columns)))
    p_value = min(len(tests) * min(test.p_value for test in tests), 1.0)

    if censoring == "auto" and p_value >= _LEVEL:
        fact = f"one curve; no clear link to {what} ({p_phrase(p_value)})"
        return Censoring(inverse_weights(status, None), fact, is_one_curve=True)
    horizon = ImputedStatus(status, np.column_stack([scores, tests[-1].score])).checked()
    if censoring == "dependent":
        return Censoring(horizon, f"allowed to go with {what} ({p_phrase(p_value)})")
    fact = f"goes with {what} ({p_phrase(p_value)}), and is allowed for"
    return Censoring(horizon, fact, (_IMPUTED.format(what=what),))
