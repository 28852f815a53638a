"""Factories of scorers for `cross_validate`, `GridSearchCV` and their kin."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sknccs.metrics._auc import time_dependent_auc
from sknccs.metrics._brier import brier_score
from sknccs.metrics._concordance import check_concordance_options, weighted_concordance_index
from sknccs.metrics._inputs import read_cutoffs
from sknccs.metrics._nri import net_reclassification_improvement
from sknccs.metrics._scorer_classes import (
    ConcordanceScorer,
    HorizonScorer,
    LikelihoodScorer,
    Scorer,
    compares_models,
    is_model,
)
from sknccs.outcome._api import read_horizon

_MOST_COLUMNS = 100  # a longer list is a column's values, given in place of its name


def make_concordance_scorer(
    tau: float | None = None,
    method: str = "harrell",
    *,
    strata: Any = None,
    cause: int | None = None,
) -> Scorer:
    """Make a scorer of the weighted C-index of a model's `predict`.

    Parameters
    ----------
    tau, method
        As for `weighted_concordance_index`.
    strata : column, list of columns or callable, optional
        Compare only within strata: names or positions of columns of `X`, or a function of `X`.
    cause : int, optional
        The event of interest. The default is the model's `cause`, if it has one.

    Returns
    -------
    scorer : callable
        ``scorer(model, X, y, sample_weight=None)``; greater is better.

    Examples
    --------
    >>> from sknccs.metrics import make_concordance_scorer
    >>> make_concordance_scorer(tau=10, method="uno")
    make_concordance_scorer(tau=10, method='uno')
    """
    description = _describe(
        "make_concordance_scorer",
        tau=tau,
        method=None if method == "harrell" else method,
        strata=_check_columns(strata, "strata"),
        cause=cause,
    )
    tau = check_concordance_options(tau, method)
    return ConcordanceScorer(
        description=description, cause=cause, tau=tau, method=method, strata=strata
    )


def make_auc_scorer(
    time: float, *, cause: int | None = None, censoring_covariates: Any = None
) -> Scorer:
    """Make a scorer of the time-dependent AUC.

    It ranks by predicted risk at `time`, so that a stratified baseline counts. A model that gives
    no absolute risks is ranked by `predict`, and a classifier by its probabilities.

    Parameters
    ----------
    time, cause, censoring_covariates
        As for `make_risk_scorer`.

    Returns
    -------
    scorer : callable
        ``scorer(model, X, y, sample_weight=None)``; greater is better.

    Examples
    --------
    >>> from sknccs.metrics import make_auc_scorer
    >>> make_auc_scorer(10, censoring_covariates=["age", "sex"])
    make_auc_scorer(10, censoring_covariates=['age', 'sex'])
    """
    options: dict[str, Any] = {"cause": cause, "censoring_covariates": censoring_covariates}
    scorer = make_risk_scorer(time_dependent_auc, time, **options)
    return replace(scorer, description=_describe("make_auc_scorer", time, **options))


def make_brier_scorer(
    time: float, *, cause: int | None = None, censoring_covariates: Any = None
) -> Scorer:
    """Make a scorer of minus the Brier score, so that greater is better.

    Parameters
    ----------
    time, cause, censoring_covariates
        As for `make_risk_scorer`.

    Returns
    -------
    scorer : callable
        ``scorer(model, X, y, sample_weight=None)``.

    Examples
    --------
    >>> from sknccs.metrics import make_brier_scorer
    >>> make_brier_scorer(10)
    make_brier_scorer(10)
    """
    options: dict[str, Any] = {"cause": cause, "censoring_covariates": censoring_covariates}
    scorer = make_risk_scorer(brier_score, time, **options)
    return replace(scorer, description=_describe("make_brier_scorer", time, **options))


def make_nri_scorer(
    time: float,
    *,
    reference: Any = None,
    cutoffs: ArrayLike | None = (0.05, 0.20),
    cause: int | None = None,
    censoring_covariates: Any = None,
) -> Scorer:
    """Make a scorer of the net reclassification improvement.

    Parameters
    ----------
    time, reference, cause, censoring_covariates
        As for `make_risk_scorer`. With no `reference`, the scored model must be a `ModelPair`.
    cutoffs : array-like or None, default=(0.05, 0.20)
        The limits between risk categories; None gives the continuous NRI.

    Returns
    -------
    scorer : callable
        ``scorer(model, X, y, sample_weight=None)``; greater is better.

    Examples
    --------
    >>> from sknccs.metrics import make_nri_scorer
    >>> make_nri_scorer(10, cutoffs=None)
    make_nri_scorer(10, cutoffs=None)
    """
    if cutoffs is not None:
        read_cutoffs(cutoffs, "cutoffs")
    options = {"reference": reference, "cause": cause, "censoring_covariates": censoring_covariates}
    scorer = make_risk_scorer(net_reclassification_improvement, time, cutoffs=cutoffs, **options)
    description = _describe("make_nri_scorer", time, f"cutoffs={cutoffs!r}", **options)
    return replace(scorer, description=description)


def make_risk_scorer(
    metric: Callable[..., Any],
    time: float,
    *,
    field: str | None = None,
    greater_is_better: bool | None = None,
    reference: Any = None,
    cause: int | None = None,
    censoring_covariates: Any = None,
    **options: Any,
) -> Scorer:
    """Make a scorer from any metric of predicted risks at a horizon.

    The scorer predicts each subject's risk over `time` from its own entry. It takes its weights
    from `y`, and from `sample_weight`, which it asks for when metadata routing is on.

    Parameters
    ----------
    metric : callable
        ``metric(y, risk, time, ...)``, or ``metric(y, risk_base, risk_extended, time, ...)`` with
        the parameters so named. The calibration slope and the ratio of observed to expected are
        best at 1: they suit `cross_validate` and `perturb`, but a search must not maximise them.
    time : float
        The horizon, counted from each subject's entry.
    field : str, optional
        The part of the metric's result to use, such as "tpr".
    greater_is_better : bool, optional
        If False, the scorer returns minus the metric. The default is False for `brier_score` and
        for the field "fpr", and otherwise True.
    reference : fitted model or callable, optional
        For a metric of two models, the base: a model that is never refitted, or a function of `X`
        that gives a published risk over `time`. With none, the scored model is a `ModelPair`.
    cause : int, optional
        The event of interest. The default is the model's `cause`, if it has one.
    censoring_covariates : column, list of columns or callable, optional
        The covariates of a Cox model for censoring: names or positions of columns of `X`, or a
        function of `X` that gives a table.
    **options
        Passed to `metric`.

    Returns
    -------
    scorer : callable
        ``scorer(model, X, y, sample_weight=None)``.

    Examples
    --------
    >>> from sksurv.linear_model import CoxPHSurvivalAnalysis
    >>> from sknccs import make_outcome
    >>> from sknccs.metrics import make_risk_scorer, threshold_accuracy
    >>> X = [[1.0], [0.0], [1.0], [0.0], [1.0], [0.0]]
    >>> y = make_outcome([1, 1, 1, 0, 0, 0], [1, 2, 3, 4, 5, 6])
    >>> sensitivity = make_risk_scorer(threshold_accuracy, 3.5, field="tpr", threshold=0.5)
    >>> round(sensitivity(CoxPHSurvivalAnalysis().fit(X, y), X, y), 2)
    0.67
    """
    if not callable(metric) or metric is weighted_concordance_index:
        raise TypeError(
            f"`metric` must be a function of risks at a horizon, such as `brier_score`, but is "
            f"{_show(metric)}. For the C-index use `make_concordance_scorer`."
        )
    if reference is not None and not compares_models(metric):
        raise ValueError(f"{_show(metric)} scores one model, so `reference` has no use. Drop it.")
    if reference is not None and not (is_model(reference) or callable(reference)):
        raise TypeError(
            f"`reference` must be a fitted model or a function of `X`, but is a "
            f"{type(reference).__name__}: fixed risks could not follow `X` into a fold. Make them "
            "a column of `X`, and pass `operator.itemgetter(column)`."
        )
    if "sample_weight" in options:
        raise ValueError(
            "A scorer cannot hold `sample_weight`, which would not follow `X` into a fold. Put "
            "the weights in the outcome with `with_weights(y, weights)`."
        )
    # A search would turn the error from a misspelt option into scores of NaN.
    signature(metric).bind_partial(**options)
    description = _describe(
        "make_risk_scorer",
        _show(metric),
        time,
        *(f"{name}={value!r}" for name, value in options.items()),
        field=field,
        greater_is_better=greater_is_better,
        reference=reference,
        cause=cause,
        censoring_covariates=_check_columns(censoring_covariates, "censoring_covariates"),
    )
    if greater_is_better is None:
        greater_is_better = metric is not brier_score and field != "fpr"
    return HorizonScorer(
        description=description,
        cause=cause,
        metric=metric,
        time=read_horizon(time),
        result_field=field,
        sign=1 if greater_is_better else -1,
        reference=reference,
        censoring_covariates=censoring_covariates,
        options=options,
    )


def _check_columns(columns: Any, argument: str) -> Any:
    is_table = hasattr(columns, "to_frame") or np.ndim(columns) > 1
    # A pandas Index of names has `to_frame` too, but no `index` of its own.
    if (is_table and not hasattr(columns, "get_loc")) or np.size(columns) > _MOST_COLUMNS:
        raise TypeError(
            f"A scorer's `{argument}` must name columns of `X`, or be a function of `X`: a "
            f"{type(columns).__name__} of values could not follow `X` into a fold."
        )
    return columns


def _describe(factory: str, *shown: Any, **options: Any) -> str:
    given = [f"{name}={_show(value)}" for name, value in options.items() if value is not None]
    return f"{factory}({', '.join([*map(str, shown), *given])})"


def _show(value: Any) -> str:
    return getattr(value, "__name__", None) or " ".join(repr(value).split())


def make_log_likelihood_scorer(*, cause: int | None = None, strata: Any = None) -> Scorer:
    """Make a scorer of the weighted partial log-likelihood per event, for tuning penalties.

    With log relative hazards ``eta`` and sampling weights ``w``, the score is the weighted mean
    over the events i of ``eta_i - log(sum of w_j exp(eta_j) over the rows at risk at t_i)``.
    The C-index and the AUC see only ranks, so they cannot tell when a penalty has shrunk every
    risk towards the mean. This score falls when the hazard ratios are too small or too large.

    The model must have proportional hazards: one of this package's Cox-type models, or one of
    scikit-survival's, alone or in `IPWEstimator`. Ties are handled by Breslow's rule.

    Every model is scored on the same risk sets, whatever its own strata: smaller sets would give
    a higher likelihood to a worse model. A stratified model's ``eta`` is its `predict`, which holds
    each stratum's overall hazard.

    Parameters
    ----------
    cause : int, optional
        The event of interest; other causes count as censoring. The default is the model's
        `cause`, if it has one. Of `CompetingRisks`, only the model for that cause is scored.
    strata : column, list of columns or callable, optional
        Form the risk sets within strata, for every model: names or positions of columns of `X`, or
        a function of `X`. Use it to tune a model with many small strata.

    Returns
    -------
    scorer : callable
        ``scorer(model, X, y, sample_weight=None)``; greater is better. The level depends on the
        size of the risk sets, so compare models only on the same rows.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sknccs import DesignKFold, IPWCoxRegressor, NCCSampler
    >>> from sknccs.datasets import make_zhou_cohort
    >>> from sknccs.metrics import make_log_likelihood_scorer
    >>> cohort, y = make_zhou_cohort(2000, random_state=0)
    >>> X, y_ncc = NCCSampler(random_state=0).fit_resample(cohort[["z", "b"]], y)
    >>> scorer, grid = make_log_likelihood_scorer(), {"alpha": [1, 1000]}
    >>> search = GridSearchCV(IPWCoxRegressor(), grid, scoring=scorer, cv=DesignKFold(3))
    >>> search.fit(X, y_ncc).best_params_
    {'alpha': 1}
    """
    description = _describe(
        "make_log_likelihood_scorer", cause=cause, strata=_check_columns(strata, "strata")
    )
    return LikelihoodScorer(description=description, cause=cause, strata=strata)
