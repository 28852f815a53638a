"""Absolute risk from any fitted model, inside any of scikit-learn's wrappers."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, gen_batches
from sklearn.utils.validation import check_is_fitted

from sknccs._compat import add_pipeline_method, predicts_log_hazard, predicts_times, why_no_curves
from sknccs._numerics.ties import just_after
from sknccs._protocol import innermost, unwrap
from sknccs._tables import read_numbers
from sknccs._typing import Floats, Ints
from sknccs.outcome._api import check_same_order, read_horizons

_CHUNK_CELLS = 1 << 21  # the most survival probabilities held at once


def predict_cumulative_risk(
    model: Any, X: Any, times: ArrayLike, *, start: ArrayLike | None = None
) -> Floats:
    """Predict the chance of the event in ``(start, start + t]``, given none by `start`.

    Parameters
    ----------
    model : fitted estimator
        An estimator of this package, or a scikit-survival model that predicts survival curves.
        It may be inside pipelines, searches such as `GridSearchCV`, and `FrozenEstimator`.
    X : DataFrame or array of shape (n, n_features)
        What the outermost estimator takes.
    times : float or array-like of shape (n_times,)
        The horizons t, in the unit of the training outcome.
    start : float or array-like of shape (n,), optional
        Where the horizons count from, on the model's time scale. Required after a fit with
        delayed entry.

    Returns
    -------
    risk : array of shape (n,) for one horizon given as a number, else (n, n_times)

    Examples
    --------
    >>> from sksurv.linear_model import CoxPHSurvivalAnalysis
    >>> from sknccs import make_outcome, predict_cumulative_risk
    >>> X = [[1.0], [0.0], [1.0], [0.0], [1.0], [0.0]]
    >>> y = make_outcome([1, 1, 1, 0, 0, 0], [1, 2, 3, 4, 5, 6])
    >>> model = CoxPHSurvivalAnalysis().fit(X, y)
    >>> predict_cumulative_risk(model, [[0.0], [1.0]], 4).round(2)
    array([0.32, 0.59])
    """
    check_same_order(X=X, start=start)
    final, X = unwrap(model, X)
    if hasattr(final, "predict_cumulative_risk"):
        return final.predict_cumulative_risk(X, times, start=start)
    if not predicts_risk(final):
        raise TypeError(
            f"This {type(final).__name__} gives no absolute risks: it predicts no survival curves"
            f"{why_no_curves(final)}. Its scores can still be ranked by the C-index and the AUC."
        )
    check_is_fitted(final)
    risk = risk_from_curves(final, X, read_horizons(times), start)
    return risk if np.ndim(times) else risk[:, 0]


def predict_risk_interval(
    model: Any,
    X: Any,
    times: ArrayLike,
    *,
    start: ArrayLike | None = None,
    confidence: float = 0.95,
) -> Any:
    """Predict absolute risks with pointwise confidence intervals.

    The intervals take a pipeline's earlier steps, and a search's choice, as fixed.

    Parameters
    ----------
    model : fitted estimator
        One with a `predict_risk_interval` method. It may be inside pipelines, searches such as
        `GridSearchCV`, and `FrozenEstimator`.
    X, times, start
        As for `predict_cumulative_risk`.
    confidence : float, default=0.95

    Returns
    -------
    interval : named tuple of `risk`, `lower` and `upper`
        Each has the shape that `predict_cumulative_risk` returns.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> from sknccs import IPWCoxRegressor, full_cohort, predict_risk_interval
    >>> from sknccs.datasets import load_flchain
    >>> X, y = load_flchain()
    >>> model = make_pipeline(StandardScaler(), IPWCoxRegressor()).fit(X, full_cohort(y))
    >>> risk, lower, upper = predict_risk_interval(model, X[:3], 10)
    >>> bool((lower < risk).all() and (risk < upper).all())
    True
    """
    check_same_order(X=X, start=start)
    final, X = unwrap(model, X)
    if not hasattr(final, "predict_risk_interval"):
        raise TypeError(
            f"This {type(final).__name__} has no formula for the variance of a risk. Use "
            "`perturb` for intervals, or `predict_cumulative_risk` for the risks alone."
        )
    return final.predict_risk_interval(X, times, start=start, confidence=confidence)


def predicts_risk(model: Any) -> bool:
    """Whether `predict_cumulative_risk` accepts this model, once it is fitted."""
    final = innermost(model)
    if isinstance(final, Pipeline):
        return False
    if hasattr(final, "predict_cumulative_risk"):
        return True
    return hasattr(final, "predict_survival_function") and not why_no_curves(final)


def predict_score(model: Any, X: Any) -> Floats:
    """A score for each row, higher being riskier.

    It is the model's `predict`, reversed if that gives survival times. A classifier's `predict`
    gives labels, which would tie most people, so its score is that of its second class.
    """
    if hasattr(innermost(model), "classes_"):
        return _class_score(*unwrap(model, X))
    if not hasattr(innermost(model), "predict"):
        raise TypeError(
            f"This {type(innermost(model)).__name__} has no `predict`, so it gives no score to "
            "rank by. Pass its risks at a horizon to `weighted_concordance_index`."
        )
    score = model.predict(X)
    return -score if predicts_times(innermost(model)) else score


def _class_score(classifier: Any, X: Any) -> Floats:
    if len(classifier.classes_) == 2 and hasattr(classifier, "predict_proba"):
        return np.asarray(classifier.predict_proba(X))[:, 1]
    if len(classifier.classes_) == 2 and hasattr(classifier, "decision_function"):
        return np.asarray(classifier.decision_function(X))
    raise TypeError(
        f"This {type(classifier).__name__} gives no probability or score for one of two classes, "
        "and its labels do not rank people. Fit a classifier that has `predict_proba` to whether "
        "the event happened; for absolute risks, wrap it in `TimeSpecificClassifier`."
    )


def risk_from_curves(model: Any, X: Any, times: Floats, start: ArrayLike | None) -> Floats:
    """Risks of shape (n, n_times), from the survival curves of a scikit-survival model."""
    n = X.shape[0] if hasattr(X, "shape") else len(X)
    if predicts_log_hazard(model):
        # Under proportional hazards, one row's curve and the scores give every other row's.
        score = model.predict(X)
        typical = int(np.argpartition(score, n // 2)[n // 2])
        curve = model.predict_cumulative_hazard_function(_safe_indexing(X, [typical]))[0]
        before, through = _steps(curve.x, times, start, n)
        hazard = np.append(0.0, curve(curve.x))
        ratio = np.exp(np.minimum(score - score[typical], 700.0))
        with np.errstate(over="ignore"):
            return -np.expm1((hazard[before] - hazard[through]) * ratio[:, None])

    grid = model.unique_times_
    before, through = _steps(grid, times, start, n)
    risk = np.empty((n, len(times)))
    for chunk in gen_batches(n, max(_CHUNK_CELLS // len(grid), 1)):
        curves = model.predict_survival_function(_safe_indexing(X, chunk), return_array=True)
        at_start, at_end = (
            np.where(steps > 0, np.take_along_axis(curves, steps - 1, axis=1), 1.0)
            for steps in (before[chunk], through[chunk])
        )
        if not at_start.all():
            raise ValueError(
                f"The model gives row {chunk.start + at_start.argmin():,} of `X` no chance of "
                "being event-free at its `start`, so its risk from then on is undefined. Use an "
                "earlier `start`, or a model with larger leaves."
            )
        risk[chunk] = 1 - at_end / at_start
    return risk


def _steps(grid: Floats, times: Floats, start: ArrayLike | None, n: int) -> tuple[Ints, Ints]:
    """How many times of the grid each row has passed at its start, and at each horizon."""
    begin = np.zeros(1) if start is None else read_numbers(np.atleast_1d(start), "`start`")
    if np.ndim(start) and len(begin) != n:  # type: ignore[arg-type]
        raise ValueError(
            f"`start` has {len(begin):,} values but `X` has {n:,} rows. Give one number, or one "
            "for each row."
        )
    if begin.min() < 0:
        raise ValueError(f"`start` holds {begin.min():g}, but this model's time scale starts at 0.")
    end = begin[:, None] + times
    if end.max() > just_after(grid[-1]):
        raise ValueError(
            f"The horizon reaches {end.max():g}, past the end of follow-up in the training data, "
            f"{grid[-1]:g}. Choose an earlier horizon, in the unit of `y`."
        )
    # These models know no delayed entry, so a window from 0 holds the events at 0.
    before = np.searchsorted(grid, just_after(begin), side="right") * (begin > 0)
    through = np.searchsorted(grid, just_after(end), side="right")
    return np.broadcast_to(before, n)[:, None], np.broadcast_to(through, (n, len(times)))


def _pipeline_method(
    self: Pipeline, X: Any, times: ArrayLike, *, start: ArrayLike | None = None
) -> Floats:
    """Transform `X`, and predict absolute risks with the final estimator.

    See `sknccs.predict_cumulative_risk`.
    """
    return predict_cumulative_risk(self, X, times, start=start)


add_pipeline_method("predict_cumulative_risk", _pipeline_method, predicts_risk)
