"""Everything that leans on the internals of another library.

Each piece has a test that fails when that library changes, in `tests/test_compat.py` or, for
boosting, `tests/models/test_weighted_boosting.py`. Prefer a documented limit to one more piece.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from copy import copy
from itertools import islice
from types import FrameType
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import estimator_html_repr
from sklearn.utils.metaestimators import available_if
from sksurv import metrics as sksurv_metrics
from sksurv.ensemble import (
    ComponentwiseGradientBoostingSurvivalAnalysis,
    GradientBoostingSurvivalAnalysis,
)
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis

from sknccs._typing import Array

# The call stack. scikit-learn has no hook by which an estimator could learn these two things.


def withhold_from_selectors() -> None:
    """Call from the property `coef_`: raises AttributeError if a feature selector is reading it.

    Selectors take `coef_` to hold one number for each column of `X`, and would otherwise keep the
    wrong columns. They then fall back on `feature_importances_`.
    """
    module, _ = next(islice(_callers(), 3, None))  # past `_callers`, this function and the property
    if module.startswith("sklearn.feature_selection"):
        raise AttributeError(
            "`coef_` is not one number for each column of `X`, because of strata, categories or a "
            "formula. Give the selector's `importance_getter` the `feature_importances_` instead."
        )


def called_by_permutation_tool() -> bool:
    """Whether a permutation test or importance of scikit-learn is running, which shuffles rows."""
    return any(
        module.startswith("sklearn.") and "permutation" in function
        for module, function in _callers()
    )


def _callers() -> Iterator[tuple[str, str]]:
    """The module and function of each frame on the stack, the nearest first."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        yield frame.f_globals.get("__name__", ""), frame.f_code.co_name
        frame = frame.f_back


# scikit-learn's pipelines, scorers and displays.


def add_pipeline_method(
    name: str, method: Callable[..., Any], check: Callable[[Any], bool]
) -> None:
    """Give `Pipeline` a method, where `check(pipeline)` holds. It passes on only its own."""
    method.__name__ = name  # a bound method is pickled by its name
    setattr(Pipeline, name, available_if(check)(method))


class WeightedScorerMixin:
    """Tells a search with several scorers, when routing is off, that this one takes weights."""

    def _accept_sample_weight(self) -> bool:
        return True


class RedactedReprMixin(BaseEstimator):
    """An estimator whose own repr and notebook HTML show no person's data.

    A parameter that is a table shows only its size. A pipeline prints its steps' parameters without
    calling their repr, so it shows the table. Attributes that hold people's exit times are left out
    of `dir`, from which the HTML takes the fitted attributes.
    """

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return BaseEstimator.__repr__(_redacted(self), N_CHAR_MAX)

    def _html_repr(self) -> str:
        return str(estimator_html_repr(_redacted(self)))

    def __dir__(self) -> list[str]:
        hidden = ("unique_times_", "reference_time_")
        return [name for name in object.__dir__(self) if name not in hidden and _has(self, name)]


class _Text:
    """A stand-in for a parameter, which prints as the given text."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __repr__(self) -> str:
        return self._text


def _redacted(value: Any) -> Any:
    """A shallow copy of a parameter or an estimator, for display, without the tables in it."""
    if len(getattr(value, "shape", ())) == 2:
        return _Text(f"<table of {value.shape[0]:,} x {value.shape[1]:,}>")
    if type(value) in (list, tuple):
        return type(value)(map(_redacted, value))
    if not isinstance(value, BaseEstimator):
        return value
    if _breaks_html(value):
        return _Text(repr(value))
    shown = copy(value)
    for name, parameter in value.get_params(deep=False).items():
        vars(shown)[name] = _redacted(parameter)
    return shown


def _breaks_html(estimator: BaseEstimator) -> bool:
    """scikit-survival's forests raise NotImplementedError for `feature_importances_`."""
    if isinstance(estimator, RedactedReprMixin):
        return False
    try:
        dir(estimator)
    except NotImplementedError:
        return True
    return False


def _has(estimator: Any, name: str) -> bool:
    """As `hasattr`, but False also where a fit raises ValueError to say why it lacks the value."""
    try:
        return hasattr(estimator, name)
    except ValueError:
        return False


# scikit-survival's models have no tags for what they predict.

_BOOSTING = (ComponentwiseGradientBoostingSurvivalAnalysis, GradientBoostingSurvivalAnalysis)
# These wrap an `estimator` to change its `score`.
SCORE_WRAPPERS = (
    sksurv_metrics.as_concordance_index_ipcw_scorer,
    sksurv_metrics.as_cumulative_dynamic_auc_scorer,
    sksurv_metrics.as_integrated_brier_score_scorer,
)


def is_from_sksurv(model: Any) -> bool:
    """Whether this is a model of scikit-survival, which reads no weights from `y`."""
    return type(model).__module__.startswith("sksurv.")


def predicts_log_hazard(model: Any) -> bool:
    """Whether this is a scikit-survival model whose `predict` is a log hazard ratio."""
    if isinstance(model, _BOOSTING):
        return bool(model.loss == "coxph")
    return isinstance(model, CoxPHSurvivalAnalysis | CoxnetSurvivalAnalysis)


def predicts_times(model: Any) -> bool:
    """Whether this is a scikit-survival model whose `predict` is higher for longer survival."""
    return not getattr(model, "_predict_risk_score", True)


def why_no_curves(model: Any) -> str:
    """The setting that keeps a scikit-survival model from predicting curves, as a phrase, or ""."""
    if isinstance(model, _BOOSTING) and model.loss != "coxph":
        return ' without `loss="coxph"`'
    if isinstance(model, CoxnetSurvivalAnalysis) and not model.fit_baseline_model:
        return " without `fit_baseline_model=True`"
    return " with `low_memory=True`" if getattr(model, "low_memory", False) else ""


# scikit-survival's boosting.

# Settings under which its own `fit` does nothing but add plain stages.
_PLAIN_BOOSTING = {"subsample": 1.0, "dropout_rate": 0.0, "n_iter_no_change": None, "verbose": 0}


def fit_with_own_stages(
    model: GradientBoostingSurvivalAnalysis, X: Array, y: Array, fit_stages: Callable[[], int]
) -> GradientBoostingSurvivalAnalysis:
    """Make an unfitted boosting model a fitted one, whose trees come from `fit_stages`.

    That function fills in `estimators_` and the arrays of losses, and returns the number of stages.
    """
    parameters = model.get_params()
    # One stage on two rows checks the parameters, and sets the attributes that describe `X`.
    two = [y["event"].argmax()] * 2
    model.set_params(**_PLAIN_BOOSTING).fit(X[two], y[two], monitor=lambda *_: True)
    model.set_params(**parameters)
    n_stages = fit_stages()
    for name in ("estimators_", "train_score_", "oob_scores_", "oob_improvement_"):
        if hasattr(model, name):
            setattr(model, name, getattr(model, name)[:n_stages])
    # A warm start with no stage left to add fits the model's own baseline to the new score.
    model.set_params(**_PLAIN_BOOSTING, n_estimators=n_stages, warm_start=True).fit(X, y)
    model.n_estimators_ = n_stages
    return model.set_params(**parameters)


def scale_leaves(tree: DecisionTreeRegressor, factor: float) -> None:
    """Multiply a fitted tree's predictions by `factor`, in place."""
    tree.tree_.value[...] *= factor
