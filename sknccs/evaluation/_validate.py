"""How well risks from elsewhere hold in a study."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from sknccs._page import Sections
from sknccs._typing import Array
from sknccs._warnings import warn_once
from sknccs.evaluation._evaluation import FROM_ENTRY, Evaluation, Settings
from sknccs.evaluation._markers import plate_notes
from sknccs.evaluation._out_of_fold import Forecast
from sknccs.evaluation._report import Curves, Report, calibration_rows, measures_table, rows_of
from sknccs.metrics._api import read_risk
from sknccs.outcome._api import (
    CensoringCovariates,
    Status,
    check_same_order,
    choose_cause,
    read_horizon,
    read_outcome,
    warn_if_no_design,
)

_NAMES = {"score": "Score"}


def validate(
    y: Array,
    risk: ArrayLike,
    time: float,
    *,
    cutoffs: ArrayLike | None = (0.05, 0.20),
    cause: int | None = None,
    tau: float | None = None,
    censoring: str = "auto",
    censoring_covariates: Any = None,
    confidence: float = 0.95,
) -> ValidationReport:
    """Report how well given risks, such as a published score's, predict the outcome.

    It gives measures of discrimination and calibration, and of decisions at each cutoff, weighted
    by the design so that they describe the cohort. The intervals come from each measure's
    influence values and the design's variance, with no resampling.

    The risks are taken as fixed. For a model fitted to these rows, or for several sets of risks,
    use `compare_models`.

    Parameters
    ----------
    y : structured array of shape (n,)
        A design's `y`, or a subgroup of its rows. A plain outcome is taken as a full cohort.
    risk : array-like of shape (n,)
        Each row's predicted chance of the event by `time`.
    time : float
        The horizon, counted from each person's entry.
    cutoffs : array-like or None, default=(0.05, 0.20)
        The risks at which decisions change. They bound the categories of the calibration table,
        and net benefit, sensitivity, specificity and the predictive values are given at each; with
        None, at the cohort's overall risk.
    cause : int, optional
        The cause that `risk` predicts, if `y` has several. The others compete with it.
    tau : float, optional
        The C-index counts events up to this point on the time scale; by default all of them.
    censoring : {"auto", "independent", "dependent"}, default="auto"
        As in `incremental_value`. By default censoring may go with `risk`.
    censoring_covariates : DataFrame or array of shape (n, n_columns), optional
        Weigh by a Cox model of censoring on these columns instead. Give them if people leave for
        a reason that predicts the event and is not in `risk`.
    confidence : float, default=0.95

    Returns
    -------
    report
        It prints as a report, and has `plot`, `to_html`, `calibration` and `notes` as an
        `IncrementalValueReport` does. Its `to_frame` has the same row names, and the columns
        `estimate`, `standard_error`, `lower` and `upper`.

    Examples
    --------
    >>> import numpy as np
    >>> from sknccs import NCCSampler, validate
    >>> from sknccs.datasets import make_salim_cohort, salim_risk
    >>> cohort, y = make_salim_cohort(20_000, random_state=0)
    >>> X, y_ncc = NCCSampler(n_controls=2, random_state=0).fit_resample(cohort, y)
    >>> too_high = np.minimum(2 * salim_risk(X, 10), 0.99)
    >>> ratio = validate(y_ncc, too_high, 10).to_frame().loc["observed_expected_ratio"]
    >>> bool(ratio["lower"] < 0.5 < ratio["upper"] < 1)
    True
    """
    time = read_horizon(time)
    settings = Settings.read(cutoffs, tau, censoring, censoring_covariates, confidence)
    with warn_once():
        outcome = read_outcome(y)
        warn_if_no_design(outcome, "`validate`")
        values = read_risk(risk, y, outcome, probability=True)
        check_same_order(risk=risk, censoring_covariates=censoring_covariates)
        given = CensoringCovariates.read(censoring_covariates, y, outcome)
        status = Status.of(outcome, time, choose_cause(outcome, cause))
        models = {"score": Forecast.of_given("risk", [values])}
        return ValidationReport(Evaluation(status, settings, models, censoring_covariates=given))


class ValidationReport(Report):
    """What `validate` returns. It holds only aggregate numbers.

    Attributes
    ----------
    calibration : DataFrame
        Observed and predicted risk by tenth of predicted risk (fewer groups in a small study).
    notes : list of str
        Why anything is missing, or in doubt.
    """

    def __init__(self, _evaluation: Evaluation) -> None:
        facts, notes = _evaluation.describe_study(), _evaluation.describe_missing(_NAMES)
        notes += plate_notes(None, _evaluation.models.values(), _evaluation.table.outcome)
        facts["Intervals"] = _evaluation.describe_intervals(_NAMES)
        if _evaluation.table.outcome.has_delayed_entry:
            notes.append(FROM_ENTRY)
        super().__init__(_evaluation.estimates("score"), facts, notes)
        self._rows, self._curves = rows_of(_evaluation.table.measures), Curves.of(_evaluation)
        self.calibration = self._curves.groups["score"]

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the measures.

        Returns
        -------
        DataFrame
            The rows are `c_index`, `auc`, `brier_score`, `scaled_brier_score`,
            `observed_expected_ratio`, `calibration_slope` and `ici`; and for each cutoff c,
            ``net_benefit[c]``, ``sensitivity[c]``, ``specificity[c]``, ``ppv[c]`` and ``npv[c]``.
            The columns are `estimate`, `standard_error`, `lower` and `upper`.
        """
        return self._table.copy()

    def _sections(self) -> Sections:
        columns = {"Estimate": self._table[["estimate", "lower", "upper"]]}
        groups, curves = self.calibration, self._curves
        return {
            "Validation": [self._facts],
            "How well do the risks hold?": [measures_table(self._rows, columns), *self.notes],
            "Calibration": [
                *([curves.category_table(_NAMES)] if curves.categories else []),
                calibration_rows(groups, "Risk group", map(str, groups.index)),
            ],
        }

    def _draw(self, new_figure: Callable[..., Any]) -> Any:
        figure = new_figure(figsize=(11.5, 4.2), layout="constrained")
        self._curves.draw(figure.subplots(1, 3), _NAMES)
        return figure
