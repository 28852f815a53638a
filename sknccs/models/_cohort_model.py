"""Influence values on a whole cohort, for calibrating a design's weights."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import column_positions
from sknccs._typing import Floats
from sknccs.models._case_cohort_cox import CaseCohortCox
from sknccs.models._cox_fit import CoxFit
from sknccs.models._horizon_fit import HorizonFit
from sknccs.models._ipw_cox import IPWCoxRegressor
from sknccs.models._penalty import Penalty
from sknccs.models._time_specific import TimeSpecificGLM
from sknccs.outcome._horizon import read_horizons
from sknccs.outcome._read import Outcome

# The shares of the events by which the baseline is taken. Its far end rests on a few people.
_BASELINE_QUANTILES = (0.3, 0.6, 0.9)
_LARGE_STRATUM = 0.15  # of the events
_MIN_EVENTS = 50
# On standardised columns. Any variables leave calibration valid, so a rare category with no
# events need not stop it.
_RIDGE = 0.1


class CohortModel:
    """The kind of model that an estimator stands for, without its penalty."""

    def __init__(self, estimator: Any) -> None:
        if not isinstance(estimator, IPWCoxRegressor | CaseCohortCox | TimeSpecificGLM | None):
            raise TypeError(
                "`estimator` must be an `IPWCoxRegressor`, a `CaseCohortCox` or a "
                f"`TimeSpecificGLM`, or a pipeline that ends in one, not {estimator!r}. Weights "
                "calibrated with the default serve any model, and every cause."
            )
        self._estimator = estimator

    def strata_positions(self, columns: pd.Index) -> list[int]:
        return column_positions(columns, getattr(self._estimator, "strata", None), "strata")

    def influence(
        self, matrix: Floats, names: list[str], outcome: Outcome, n_strata_columns: int
    ) -> Floats:
        """Each row's influence on each estimate. The columns that define strata come first."""
        glm = self._estimator
        if isinstance(glm, TimeSpecificGLM):
            link = glm._read_link()
            fits = [
                HorizonFit(matrix, names, outcome, time, link, glm.cause)
                for time in read_horizons(glm.times)
            ]
            return np.hstack([fit.contributions for fit in fits])
        penalty = Penalty(np.zeros(len(names)), _RIDGE * matrix.var(axis=0))
        follow_up, blocks = outcome.follow_up, []
        for cause in outcome.causes():
            alone = replace(follow_up, cause=(follow_up.cause == cause).astype(np.intp))
            fit = CoxFit(
                matrix,
                names,
                replace(outcome, follow_up=alone),
                np.arange(n_strata_columns),
                penalty=penalty,
            )
            blocks += [fit.coef_contributions[:, n_strata_columns:], _on_baseline(fit)]
        return np.hstack(blocks)


def _on_baseline(fit: CoxFit) -> Floats:
    """Influence on the log cumulative hazard at a few times.

    Strata with many events get columns of their own; the others are summed, by their events.
    """
    baseline, follow_up = fit.baseline, fit.outcome.follow_up
    times = np.unique(
        np.quantile(follow_up.time[follow_up.event], _BASELINE_QUANTILES, method="higher")
    )
    stratum = baseline.steps.stratum
    scale = np.bincount(stratum)[stratum] / np.bincount(stratum, baseline.increments)[stratum]
    factors = scale[:, None] * (baseline.steps.time[:, None] <= times)
    n_events = np.bincount(fit.stratum[follow_up.event])
    is_large = n_events >= max(_LARGE_STRATUM * n_events.sum(), _MIN_EVENTS)
    group = np.where(is_large[stratum], stratum, -1)
    return fit.step_contributions(
        np.hstack([factors * (group == g)[:, None] for g in np.unique(group)])
    )
