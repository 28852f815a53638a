"""How well risks from elsewhere hold in a study."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from sknccs._numerics.normal import normal_quantile
from sknccs._typing import Array
from sknccs._warnings import warn_once
from sknccs.evaluation._report.censoring import allow_for_censoring, check_censoring
from sknccs.evaluation._report.figure import Curves
from sknccs.evaluation._report.measures import Measures, ModelScores
from sknccs.evaluation._report.predictions import Predictions
from sknccs.evaluation._report.report import Contents, ValidationReport, describe_study, with_limits
from sknccs.metrics._api import check_concordance_options, read_cutoffs, read_risk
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
    time, z = read_horizon(time), normal_quantile(confidence)
    limits = None if cutoffs is None else read_cutoffs(cutoffs, "cutoffs")
    tau = check_concordance_options(tau, "harrell")
    check_censoring(censoring, censoring_covariates)
    with warn_once():
        outcome = read_outcome(y)
        warn_if_no_design(outcome, "`validate`")
        values = read_risk(risk, y, outcome, probability=True)
        check_same_order(risk=risk, censoring_covariates=censoring_covariates)
        given = CensoringCovariates.read(censoring_covariates, y, outcome)
        status = Status.of(outcome, time, choose_cause(outcome, cause))
        allowed = allow_for_censoring(status, censoring, given, [values], [])
        measures = Measures(outcome, allowed.horizon, status.cause, tau, limits)
        scores = ModelScores(measures, Predictions(values, values))
        errors = scores.standard_errors()
        curves = Curves.of(measures, {"score": values}, z)
    columns = ("estimate", "standard_error", "lower", "upper")
    facts = describe_study(measures, allowed.fact)
    facts["Intervals"] = f"{100 * confidence:g}%, from the design's variance, for fixed risks"
    notes = [f"{label} is missing. {reason}" for label, reason in scores.failures.items()]
    if outcome.has_delayed_entry:
        notes.append(_FROM_ENTRY)
    table = with_limits(measures.labels, scores.values, errors, z, columns)
    _keep_limits_in_range(table, z)
    return ValidationReport(
        Contents(table, measures.labels, curves, facts, [*allowed.notes, *notes])
    )


def _keep_limits_in_range(table: pd.DataFrame, z: float) -> None:
    """Make the bounded measures' limits symmetric on the logit or the log scale, in place."""
    for key in ("c_index", "auc", "brier_score", "observed_expected_ratio"):
        value, error = table.at[key, "estimate"], table.at[key, "standard_error"]
        if key == "observed_expected_ratio":
            limits = value * np.exp(np.array([-z, z]) * error / value)
        elif 0 < value < 1:
            limits = expit(logit(value) + np.array([-z, z]) * error / (value * (1 - value)))
        else:
            continue
        table.at[key, "lower"], table.at[key, "upper"] = limits
