"""How well risks from elsewhere hold in a study."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from sknccs._page import Sections, Table, interval_cells
from sknccs._typing import Array
from sknccs._warnings import warn_once
from sknccs.evaluation._evaluation import Evaluation, Settings
from sknccs.evaluation._report import Curves, Report, measures_table, rows_of
from sknccs.metrics._api import Predictions, read_risk
from sknccs.outcome._api import (
    CensoringCovariates,
    Status,
    check_same_order,
    choose_cause,
    read_horizon,
    read_outcome,
    warn_if_no_design,
)

_FROM_ENTRY = (
    "Each risk counts from the person's own entry, so it also reflects when they entered, which "
    "blurs the C-index. The AUC compares people from entry, as most published C-indices do."
)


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

    It gives the C-index, AUC, Brier score, observed over expected risk, calibration slope and net
    benefit, weighted by the design so that they describe the cohort. The intervals come from each
    measure's influence values and the design's variance, with no resampling. They are symmetric
    on the log scale for observed over expected, and on the logit scale for C, AUC and Brier score.

    The risks are taken as fixed. For a model fitted to these rows use `incremental_value` or
    `perturb`, which allow for the fit.

    Parameters
    ----------
    y : structured array of shape (n,)
        A design's `y`, or a subgroup of its rows. A plain outcome is taken as a full cohort.
    risk : array-like of shape (n,)
        Each row's predicted chance of the event by `time`.
    time : float
        The horizon, counted from each person's entry.
    cutoffs : array-like or None, default=(0.05, 0.20)
        The risks at which net benefit is given; with None, the cohort's overall risk.
    cause : int, optional
        The cause that `risk` predicts, if `y` has several. The others compete with it.
    tau : float, optional
        The C-index counts events up to this point on the time scale; by default all of them.
    censoring : {"auto", "independent", "dependent"}, default="auto"
        As in `incremental_value`. The test is of whether censoring goes with `risk`.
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
        predictions = {"score": [Predictions(values, values)]}
        return ValidationReport(
            Evaluation(status, settings, predictions, censoring_covariates=given)
        )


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
        table, settings = _evaluation.table, _evaluation.settings
        scores, facts = _evaluation.scores["score"], _evaluation.describe_study()
        facts["Intervals"] = (
            f"{100 * settings.confidence:g}%, from the design's variance, for fixed risks"
        )
        notes = [*_evaluation.censoring.notes]
        notes += [f"{label} is missing. {reason}" for label, reason in scores.failures.items()]
        if table.outcome.has_delayed_entry:
            notes.append(_FROM_ENTRY)
        errors = table.standard_errors(scores.influence())
        super().__init__(scores.to_frame(errors, settings.z), facts, notes)
        self._rows, self._curves = rows_of(scores.measures), Curves.of(_evaluation)
        self.calibration = self._curves.calibration.droplevel("model")

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the measures.

        Returns
        -------
        DataFrame
            The rows are `c_index`, `auc`, `brier_score`, `observed_expected_ratio`,
            `calibration_slope`, and ``net_benefit[cutoff]`` for each cutoff. The columns are
            `estimate`, `standard_error`, `lower` and `upper`.
        """
        return self._table.copy()

    def _sections(self) -> Sections:
        groups, three = self.calibration, ["observed", "lower", "upper"]
        observed = interval_cells([(100 * groups[three].to_numpy(), ".2f")])
        rows = [
            [str(number), f"{group['n_events']:,.0f}", f"{100 * group['predicted']:.2f}", cell]
            for (number, group), cell in zip(groups.iterrows(), observed, strict=True)
        ]
        measures = measures_table(
            self._rows, {"Estimate": self._table[["estimate", "lower", "upper"]]}
        )
        return {
            "Validation": [self._facts],
            "How well do the risks hold?": [measures, *self.notes],
            "Calibration": [Table(["Risk group", "Events", "Predicted, %", "Observed, %"], rows)],
        }

    def _draw(self, new_figure: Callable[..., Any]) -> Any:
        figure = new_figure(figsize=(11.5, 4.2), layout="constrained")
        roc, calibration, decision = figure.subplots(1, 3)
        self._curves.draw(roc, calibration, decision, {"score": "Score"})
        return figure
