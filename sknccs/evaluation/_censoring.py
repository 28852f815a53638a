"""Choosing how a report allows for censoring, and saying so."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from sknccs._page import p_phrase
from sknccs._typing import Floats
from sknccs._warnings import silenced
from sknccs.outcome._api import (
    CensoringCovariates,
    Horizon,
    ImputedStatus,
    Status,
    censoring_score_test,
    inverse_weights,
)

# The test has little power in a small study, so weaker evidence will do for a large bias.
_LEVEL, _LENIENT_LEVEL, _MATERIAL = 0.01, 0.05, 0.05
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
    columns = columns or [scores]
    if outcome.has_delayed_entry:
        columns.append(outcome.follow_up.start[rows, None])
        what += " or entry"
    # The bias comes from losing people at high risk, so the risk itself gets a test of its own.
    of_risk, joint = (censoring_score_test(status, Z) for Z in (chance[:, :1], np.hstack(columns)))
    p_value = min(2 * min(of_risk.p_value, joint.p_value), 1.0)

    @cache
    def imputed() -> ImputedStatus:
        return ImputedStatus(status, np.column_stack([scores, joint.score]))

    if censoring == "dependent":
        return Censoring(imputed().checked(), f"allowed to go with {what} ({p_phrase(p_value)})")
    if p_value < _LEVEL or (p_value < _LENIENT_LEVEL and _matters(imputed())):
        fact = f"goes with {what} ({p_phrase(p_value)}), and is allowed for"
        return Censoring(imputed().checked(), fact, (_IMPUTED.format(what=what),))
    fact = f"one curve; no clear link to {what} ({p_phrase(p_value)})"
    return Censoring(inverse_weights(status, None), fact, is_one_curve=True)


def _matters(adjustment: ImputedStatus) -> bool:
    """Whether its overall risk differs materially from that under one censoring curve."""
    status = adjustment.status
    with silenced():
        plain = inverse_weights(status, None).observed_risk
    return abs(adjustment.weigh(status.outcome).observed_risk / plain - 1) > _MATERIAL
