"""Whether a marker improves prediction."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs import metrics, models
from sknccs._numerics.drawing import as_generator
from sknccs._parallel import read_count
from sknccs._predict import layers
from sknccs._typing import Array, Floats
from sknccs._warnings import silenced, warn_once
from sknccs.evaluation._kfold import read_folds
from sknccs.evaluation._out_of_fold import indexable
from sknccs.evaluation._report.figure import Curves
from sknccs.evaluation._report.markers import weigh_markers
from sknccs.evaluation._report.paired_scores import Arm, PairedScores, status
from sknccs.evaluation._report.report import MODELS, IncrementalValueReport
from sknccs.evaluation._resampling.refitting import (
    check_takes_design,
    designed_outcome,
    is_fixed,
    seeded,
)
from sknccs.evaluation._resampling.replicates import Perturber, check_responds, replicate
from sknccs.metrics._api import (
    Entries,
    check_concordance_options,
    is_model,
    predicted_cause,
    read_cutoffs,
    select_columns,
)
from sknccs.models._api import normal_quantile
from sknccs.outcome._api import Outcome, choose_cause, read_horizon, read_outcome

_CENSORING_HINT = (
    "Observed over expected risk is over 10% from 1, though the model was fitted to these data. If "
    "people at high risk are also censored sooner, the measures at the horizon are biased: give "
    "`censoring_covariates`, or code other deaths as a competing cause."
)


def incremental_value(
    base: Any,
    extended: Any,
    X: Any,
    y: Array,
    *,
    time: float,
    cutoffs: ArrayLike | None = (0.05, 0.20),
    cv: Any = 5,
    n_resamples: int = 500,
    cause: int | None = None,
    tau: float | None = None,
    censoring_covariates: Any = None,
    markers: Any = None,
    confidence: float = 0.95,
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: bool = True,
) -> IncrementalValueReport:
    """Measure how much an extended model improves on a base model.

    For each model and for their paired difference it gives the C-index, AUC, Brier score,
    calibration and net benefit, with the NRI and IDI; and the hazard ratios and Wald test of the
    added markers. All are weighted by the design, and so describe the cohort.

    The Wald test is the test of "no added value". The other measures say how large a gain is:
    intervals for a difference in C or AUC, and for the NRI and IDI, are not reliable when the
    marker adds nothing, and should not be read as tests (Pepe et al. 2013).

    Parameters
    ----------
    base, extended : estimators, or lists of columns
        A list means `IPWCoxRegressor` on those columns of `X`, inside `CompetingRisks` if `y` has
        several causes; `extended` lists all of its columns, the base model's included. An
        estimator or pipeline gets the whole of `X`. A `FrozenEstimator` or a `RiskEquation` is
        not refitted.
    X : DataFrame or array of shape (n, n_features)
    y : structured array of shape (n,)
        A design's `y`. A plain outcome is taken as a full cohort.
    time : float
        The horizon, counted from each person's entry.
    cutoffs : array-like or None, default=(0.05, 0.20)
        The risks at which decisions change. They bound the NRI's categories, and net benefit is
        given at each. With None there is only the continuous NRI, and net benefit is given at the
        cohort's overall risk.
    cv : int, splitter, iterable of splits or None, default=5
        An int means `DesignKFold`. None scores the rows that the models were fitted to, which
        favours the larger model.
    n_resamples : int, default=500
        The perturbed replicates behind the intervals; see `perturb`. Each refits both models in
        every fold, and the folds stay the same. 0 gives the estimates and the test alone.
    cause : int, optional
        The cause of interest, if `y` has several. Hazard ratios are then cause-specific.
    tau : float, optional
        The C-index counts events up to this point on the time scale; by default all of them.
    censoring_covariates : column or list of columns, optional
        Columns of `X` for a Cox model of censoring, in the measures at the horizon. Give them if
        people at high risk also leave sooner, as when other deaths are censored in an old cohort.
    markers : column or list of columns, optional
        What the Wald test is of, among the columns that reach the extended model's last step. By
        default, those that the base model lacks.
    confidence : float, default=0.95
    n_jobs : int, optional
        The number of joblib workers. Neither it nor the backend changes the result.
    random_state : int, RandomState or Generator, optional
    progress : bool, default=True
        Whether to show a progress bar once the run has taken a few seconds.

    Returns
    -------
    IncrementalValueReport
        It prints as a report, and has `to_frame`, `plot` and `to_html`.

    Notes
    -----
    The C-index and the AUC compare only people of the same fold, since pairs scored by two
    different fits bias them downwards. The other measures pool the out-of-fold risks.

    This is internal validation. A refitted model's observed over expected risk is near 1 by
    construction, unless censoring depends on risk, and a slope below 1 shows overfitting; neither
    says how the model would fare in another population.

    Hazard ratios come from one fit to all the rows, and are per unit of the column
    that reaches the model, after any scaling.

    Examples
    --------
    >>> from sknccs import NCCSampler, incremental_value
    >>> from sknccs.datasets import make_zhou_cohort
    >>> cohort, y = make_zhou_cohort(random_state=0)
    >>> X, y_ncc = NCCSampler(n_controls=2, random_state=0).fit_resample(cohort, y)
    >>> report = incremental_value(["z"], ["z", "b"], X, y_ncc, time=1, n_resamples=0)
    >>> report.wald_test.p_value < 0.001, report.hazard_ratios.index.tolist()
    (True, ['b'])
    >>> bool(report.to_frame().loc["auc", "difference"] > 0)
    True
    """
    time, z = read_horizon(time), normal_quantile(confidence)
    limits = None if cutoffs is None else read_cutoffs(cutoffs, "cutoffs")
    tau = check_concordance_options(tau, "harrell")
    if n_resamples != 0:
        n_resamples = read_count(n_resamples, "n_resamples", 2)
    rng = as_generator(random_state)
    with warn_once():
        X = indexable(X)
        y = designed_outcome(X, y, "incremental_value")
        outcome, perturber = read_outcome(y), Perturber.of(y)
        cause = choose_cause(outcome, predicted_cause(cause, *filter(is_model, (base, extended))))
        censoring = None
        if censoring_covariates is not None:
            censoring = select_columns(X, censoring_covariates, "censoring_covariates")
        horizon = status(y, time, cause, censoring)
        (base_arm, base_name), (extended_arm, extended_name) = (
            _read_model(model, name, X, outcome, cause, rng)
            for name, model in zip(MODELS, (base, extended), strict=True)
        )
        arms, rows = (base_arm, extended_arm), np.arange(len(y))
        folds = [(rows, rows)] if cv is None else read_folds(cv, X, y)
        overall = float(np.average(horizon.event, weights=horizon.weight))
        thresholds = np.array([min(float(f"{overall:.2g}"), 0.99)]) if limits is None else limits
        job = PairedScores(
            arms, folds, Entries.of(outcome), time, tau, cause, limits, thresholds, censoring
        )

        predictions = job.predict(y)
        scores = job.scores(y, predictions)
        evidence = weigh_markers(*arms, y, markers, confidence)
        estimate = np.array([score.values for score in scores])
        error, n_failed = np.full(estimate.shape, np.nan), 0
        for arm in arms:
            check_responds(arm.estimator, arm.X, perturber)
        if n_resamples:
            replicates, kept = replicate(
                job, perturber, estimate.ravel(), n_resamples, rng, n_jobs=n_jobs, progress=progress
            )
            error = replicates.std(axis=0, ddof=1).reshape(estimate.shape)
            n_failed = n_resamples - len(kept)
        risks = [prediction.risk for prediction in predictions]
        curves = _curves(job, y, risks)

    counted = horizon.sampling_weight > 0
    facts = {
        "Base model": base_name,
        "Extended model": extended_name,
        "Horizon": f"{time:g}"
        + " from entry" * outcome.has_delayed_entry
        + f", cause {cause}" * (len(outcome.causes()) > 1)
        + f"; overall risk {overall:.2%}"
        + ("" if censoring is None else "; Cox model for censoring")
        + ("" if tau is None else f"; C-index up to {tau:g}"),
        "Subjects": f"{counted.sum():,}, standing for {horizon.sampling_weight.sum():,.0f}; "
        f"{horizon.event.sum():,} with the event by the horizon",
        "Validation": "none (in-sample, which favours the larger model)"
        if cv is None
        else f"out of fold, {len(folds)} folds",
        "Intervals": f"{100 * confidence:g}%, from {n_resamples - n_failed:,} perturbed replicates"
        + f" ({n_failed:,} more failed)" * bool(n_failed)
        if n_resamples
        else f"{100 * confidence:g}%, for hazard ratios only",
    }
    table = _tabulate([score.key for score in scores], estimate, error, z)
    notes = [score.note for score in scores if score.note]
    ratios = table.loc["observed_expected_ratio", list(MODELS)]
    fitted_here = [not is_fixed(arm.estimator) for arm in arms]
    if censoring is None and (abs(ratios[fitted_here] - 1) > 0.1).any():
        notes.append(_CENSORING_HINT)
    labels = [score.label for score in scores]
    return IncrementalValueReport(table, labels, evidence, curves, facts, notes, n_failed)


def _read_model(
    model: Any, name: str, X: Any, outcome: Outcome, cause: int, rng: np.random.Generator
) -> tuple[Arm, str]:
    """The model with its columns, and a description of it."""
    if is_model(model):
        check_takes_design(model, "incremental_value", name)
        # A repr could hold data, such as a splitter's rows or a table of weights.
        return Arm(seeded(model, rng), X), " of ".join(type(m).__name__ for m in layers(model))
    frame = select_columns(X, [] if model is None else model, name)
    if not frame.shape[1]:
        raise ValueError(f"`{name}` has no columns. Give a list of at least one, or an estimator.")
    estimator: Any = models.IPWCoxRegressor()
    if len(outcome.causes()) > 1:
        estimator = models.CompetingRisks(estimator, cause=cause)
    names = [f"x{label}" if isinstance(label, int) else str(label) for label in frame.columns]
    return Arm(estimator, frame), f"Cox model on {', '.join(names)}"


def _tabulate(keys: list[str], estimate: Floats, error: Floats, z: float) -> pd.DataFrame:
    columns: dict[str, Floats] = {}
    for name, value, se in zip((*MODELS, "difference"), estimate.T, error.T, strict=True):
        columns |= {name: value, f"{name}_se": se}
        columns |= {f"{name}_lower": value - z * se, f"{name}_upper": value + z * se}
    return pd.DataFrame(columns, index=pd.Index(keys, name="measure"))


def _calibration_groups(job: PairedScores, y: Array, risk: Floats) -> pd.DataFrame:
    """Tenths of risk, or fewer groups if some tenth has nobody whose status is known."""
    with silenced():
        tables = (
            metrics.calibration_table(y, risk, n_groups=n, **job.at_horizon) for n in (10, 5, 2, 1)
        )
        return next(table for table in tables if table["observed"].notna().all())


def _curves(job: PairedScores, y: Array, risks: list[Floats]) -> Curves:
    """What the plots show, on grids, so that nobody's own risk is kept."""
    fpr, tpr, calibration = np.linspace(0, 1, 201), {}, {}
    for name, risk in zip(MODELS, risks, strict=True):
        curve = metrics.time_dependent_roc(y, risk, **job.at_horizon)
        tpr[name] = np.append(0.0, np.interp(fpr, curve.fpr, curve.tpr))
        groups = _calibration_groups(job, y, risk)
        calibration[name] = groups.drop(columns=["min_risk", "max_risk"])
    by_group = pd.concat(calibration, names=["model"])
    highest = 1.5 * max(by_group["predicted"].max(), job.thresholds[-1])
    thresholds = np.linspace(0, min(float(f"{highest:.2g}"), 0.99), 101)
    base, extended = (job.net_benefit(y, risk, thresholds) for risk in risks)
    benefit = {"base": base["model"], "extended": extended["model"], "treat_all": base["treat_all"]}
    return Curves(
        job.time,
        pd.DataFrame(tpr, index=pd.Index(np.append(0.0, fpr), name="fpr")),
        by_group,
        pd.DataFrame(benefit),
        job.reclassification(y, risks, job.cutoffs).table,
    )
