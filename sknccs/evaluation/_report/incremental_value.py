"""Whether a marker improves prediction."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs import models
from sknccs._numerics.drawing import as_generator
from sknccs._numerics.normal import normal_quantile
from sknccs._parallel import read_count
from sknccs._predict import layers
from sknccs._tables import as_frame
from sknccs._typing import Array, Floats, Ints
from sknccs._warnings import warn_once
from sknccs.evaluation._kfold import Folds, read_folds
from sknccs.evaluation._out_of_fold import indexable
from sknccs.evaluation._report.censoring import allow_for_censoring, check_censoring
from sknccs.evaluation._report.figure import Curves
from sknccs.evaluation._report.markers import model_columns, weigh_markers
from sknccs.evaluation._report.measures import Measures, ModelScores
from sknccs.evaluation._report.predictions import Arm, CrossFitter, Replicator
from sknccs.evaluation._report.report import (
    MODELS,
    Contents,
    IncrementalValueReport,
    describe_study,
    with_limits,
)
from sknccs.evaluation._resampling.refitting import (
    check_takes_design,
    designed_outcome,
    is_fixed,
    seeded,
    seeded_splitter,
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
from sknccs.outcome._api import (
    CensoringCovariates,
    Outcome,
    Status,
    choose_cause,
    read_horizon,
    read_outcome,
)

_CENSORING_HINT = (
    "Observed over expected risk is over 10% from 1, though the model was fitted to these data. If "
    "people at high risk are also censored sooner, the measures at the horizon are biased: try "
    "`censoring='dependent'`, or code other deaths as a competing cause."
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
    censoring: str = "auto",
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
    base, extended : lists of columns, formulas or estimators
        A list means `IPWCoxRegressor` on those columns of `X`, inside `CompetingRisks` if `y` has
        several causes; `extended` lists all of its columns, the base model's included. Text that
        is not a column's name is that model's `formula`, such as ``"spline(age) + sex"``. An
        estimator or pipeline gets the whole of `X`. A `FrozenEstimator` or a `RiskEquation` is
        not refitted.
    X : DataFrame or array of shape (n, n_features)
    y : structured array of shape (n,)
        A design's `y`, or a subgroup of its rows. A plain outcome is taken as a full cohort.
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
        The perturbed replicates behind the intervals; see `perturb`. The folds stay the same in
        all. 0 gives the estimates and the test alone.
    cause : int, optional
        The cause of interest, if `y` has several. Hazard ratios are then cause-specific.
    tau : float, optional
        The C-index counts events up to this point on the time scale; by default all of them.
    censoring : {"auto", "independent", "dependent"}, default="auto"
        How the measures at the horizon treat people who are censored before it. "independent"
        weights up the others by one censoring curve, as `sknccs.metrics` does. "dependent" lets
        censoring go with the models' covariates: each such person counts as an event by their
        chance of one in the time left. "auto" does so if a test finds such a link: at the 1%
        level, or at 5% if that changes the overall risk by over a twentieth. The report says which
        was used. A small study can miss a real link, so choose "dependent" if you expect one.
    censoring_covariates : column or list of columns, optional
        Weigh by a Cox model of censoring on these columns of `X` instead, as in the metrics. Give
        them if people leave for a reason that predicts the event and is in neither model.
    markers : column or list of columns, optional
        What the Wald test is of, among the columns that reach the extended model's last step, or
        among its formula's terms. By default, those that the base model lacks.
    confidence : float, default=0.95
    n_jobs : int, optional
        The number of joblib workers. Neither it nor the backend changes the result.
    random_state : int, RandomState or Generator, optional
        Seeds the replicates, and any estimator or splitter that has no seed of its own.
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

    In each replicate, an `IPWCoxRegressor` without a lasso is updated from its influence values,
    also inside `CompetingRisks` or after scikit-learn's unsupervised transformers; a formula keeps
    its knots and groups. Any other estimator is refitted in every fold, which is far slower.

    This is internal validation. A refitted model's observed over expected risk is near 1 by
    construction, and a slope below 1 shows overfitting; neither says how the model would fare in
    another population.

    Hazard ratios come from one fit to all the rows, and are per unit of the column that reaches
    the model, after any scaling.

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
    check_censoring(censoring, censoring_covariates)
    rng = as_generator(random_state)
    with warn_once():
        X = indexable(X)
        y = designed_outcome(X, y, "incremental_value")
        perturber = Perturber.of(y)
        outcome = read_outcome(y)
        cause = choose_cause(outcome, predicted_cause(cause, *filter(is_model, (base, extended))))
        named = select_columns(X, censoring_covariates, "censoring_covariates")
        given, status = CensoringCovariates.read(named, y, outcome), Status.of(outcome, time, cause)
        (base_arm, base_name), (extended_arm, extended_name) = (
            _read_model(model, name, X, outcome, cause, rng)
            for name, model in zip(MODELS, (base, extended), strict=True)
        )
        arms, rows = (base_arm, extended_arm), np.arange(len(y))
        folds = [(rows, rows)] if cv is None else read_folds(seeded_splitter(cv, rng), X, y)
        fitters = [CrossFitter(arm, y, folds, Entries.of(outcome), time) for arm in arms]
        fits = [fitter.fit(y) for fitter in fitters]
        predictions = [fitter.predict(fit) for fitter, fit in zip(fitters, fits, strict=True)]
        evidence = weigh_markers(*arms, y, markers, confidence)
        for arm in arms:
            check_responds(arm.estimator, arm.X, perturber)

        risks = {name: each.risk for name, each in zip(MODELS, predictions, strict=True)}
        columns = [model_columns(fit[0], arm.X) for arm, fit in zip(arms, fits, strict=True)]
        covariates = [matrix for matrix in columns if matrix is not None]
        allowed = allow_for_censoring(status, censoring, given, [*risks.values()][::-1], covariates)
        measures = Measures(outcome, allowed.horizon, cause, tau, limits, _fold_numbers(folds))
        scores = [ModelScores(measures, each) for each in predictions]
        paired = measures.of_pair(allowed.horizon, *predictions)
        estimate = _arrange([each.values for each in scores], paired)
        error, n_failed = np.full(estimate.shape, np.nan), 0
        if n_resamples:
            parts = zip(fitters, fits, predictions, strict=True)
            replicators = [fitter.replicator(outcome, fit, own) for fitter, fit, own in parts]
            job = _Replicate(measures, scores, replicators)
            replicates, kept = replicate(
                job,
                perturber.draw_with_seed,
                estimate.ravel(),
                n_resamples,
                rng,
                n_jobs=n_jobs,
                progress=progress,
            )
            error = replicates.std(axis=0, ddof=1).reshape(estimate.shape)
            n_failed = n_resamples - len(kept)
        curves = Curves.of(measures, risks, z)

    facts = {
        "Base model": base_name,
        "Extended model": extended_name,
        **describe_study(measures, allowed.fact),
        "Validation": "none (in-sample, which favours the larger model)"
        if cv is None
        else f"out of fold, {len(folds)} folds",
        "Intervals": f"{100 * confidence:g}%, from {n_resamples - n_failed:,} perturbed replicates"
        + f" ({n_failed:,} more failed)" * bool(n_failed)
        if n_resamples
        else f"{100 * confidence:g}%, for hazard ratios only",
    }
    labels = measures.labels | measures.paired_labels
    table = _tabulate(labels, estimate, error, z)
    notes = [*allowed.notes]
    for name, each in zip(MODELS, scores, strict=True):
        notes += [f"{k} of the {name} model is missing. {why}" for k, why in each.failures.items()]
    ratios = table.loc["observed_expected_ratio", list(MODELS)]
    fitted_here = [not is_fixed(arm.estimator) for arm in arms]
    if allowed.is_one_curve and (abs(ratios[fitted_here] - 1) > 0.1).any():
        notes.append(_CENSORING_HINT)
    return IncrementalValueReport(Contents(table, labels, curves, facts, notes), evidence, n_failed)


@dataclass(frozen=True, eq=False)
class _Replicate:
    """All the report's measures, in one perturbed replicate of its outcome."""

    measures: Measures
    scores: list[ModelScores]
    replicators: list[Replicator]

    def __call__(self, drawn: tuple[Outcome, int]) -> Floats:
        outcome, seed = drawn
        horizon = self.measures.horizon.adjustment.weigh(outcome)
        predictions = [replicator(outcome, seed) for replicator in self.replicators]
        pairs = zip(self.scores, predictions, strict=True)
        values = [scores.replicate(outcome.weight, horizon, each) for scores, each in pairs]
        return _arrange(values, self.measures.of_pair(horizon, *predictions)).ravel()


def _arrange(by_model: list[Any], paired: list[float]) -> Floats:
    """A row for each measure, with the columns base, extended and difference."""
    n = len(by_model[0])
    values = np.full((3, n + len(paired)), np.nan)
    values[:2, :n] = by_model
    values[2, :n], values[2, n:] = values[1, :n] - values[0, :n], paired
    return values.T


def _fold_numbers(folds: Folds) -> Ints | None:
    if len(folds) == 1:
        return None
    fold = np.empty(sum(len(test) for _, test in folds), dtype=np.intp)
    for k, (_, test) in enumerate(folds):
        fold[test] = k
    return fold


def _read_model(
    model: Any, name: str, X: Any, outcome: Outcome, cause: int, rng: np.random.Generator
) -> tuple[Arm, str]:
    """The model with its columns, and a description of it."""
    if is_model(model):
        check_takes_design(model, "incremental_value", name)
        # A repr could hold data, such as a splitter's rows or a table of weights.
        return Arm(seeded(model, rng), X), " of ".join(type(m).__name__ for m in layers(model))
    if isinstance(model, str) and model not in as_frame(X).columns:
        estimator: Any = models.IPWCoxRegressor(formula=model)
        terms = " ".join(model.split())
    else:
        X = select_columns(X, [] if model is None else model, name)
        if not X.shape[1]:
            raise ValueError(
                f"`{name}` has no columns. Give a list of at least one, a formula or an estimator."
            )
        estimator = models.IPWCoxRegressor()
        terms = ", ".join(f"x{c}" if isinstance(c, int) else str(c) for c in X.columns)
    if len(outcome.causes()) > 1:
        estimator = models.CompetingRisks(estimator, cause=cause)
    return Arm(estimator, X), f"Cox model on {terms}"


def _tabulate(labels: dict[str, str], estimate: Floats, error: Floats, z: float) -> pd.DataFrame:
    parts = [
        with_limits(labels, value, se, z, [name, f"{name}_se", f"{name}_lower", f"{name}_upper"])
        for name, value, se in zip((*MODELS, "difference"), estimate.T, error.T, strict=True)
    ]
    return pd.concat(parts, axis=1)
