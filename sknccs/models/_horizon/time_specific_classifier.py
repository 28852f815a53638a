"""Absolute risks at fixed horizons from any classifier."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from scipy.special import expit, logit
from sklearn import config_context
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from sknccs._numerics.fitting.binomial import BinomialPoint
from sknccs._numerics.fitting.newton import NotEstimableError, Scaling, maximise
from sknccs._parallel import progress_bar
from sknccs._protocol import ends_in_fixed, innermost, is_search, layers
from sknccs._tables import as_frame
from sknccs._typing import Array, Floats, Ints
from sknccs._warnings import silenced, warn, warn_once
from sknccs.models._horizon.base import HorizonModel
from sknccs.models._wrapped.inputs import LearnerInputs, check_cv, deal_folds, takes_nan
from sknccs.models._wrapped.routing import weight_argument
from sknccs.outcome._api import Horizon, Status, allow_for_censoring, choose_cause

_MOST_CENSORING_COLUMNS = 30
_TINY = 1e-12


class TimeSpecificClassifier(HorizonModel):
    """A classifier for having had the event by each of a few horizons, giving the cohort's risks.

    A classifier that is simply given the design's weights overfits the few controls who carry most
    of them, and its risks are far off. So at each horizon:

    1. The weights of the events, and those of the non-events, are each scaled to a mean of 1, and a
       clone of the classifier is fitted with them.
    2. Its log odds are shifted back by the known amount.
    3. An intercept and a slope are fitted to the out-of-fold log odds, with the true weights.

    Parameters
    ----------
    estimator : classifier or pipeline
        It must take `sample_weight` and have `predict_proba`, as most of scikit-learn's do, and
        XGBoost's and LightGBM's. A pipeline gets `X` as it is, and its last step gets the weights.
        A search, a sampler or an `IPWTransformer` goes around `TimeSpecificClassifier`.
    times : float or array-like of shape (n_times,)
        The horizons, counted from each subject's entry. Their models are separate, so a row's
        risk can be lower at a later one.
    cause : int, optional
        The cause to predict, when `y` has several. The others compete with it: the risk is its
        cumulative incidence.
    cv : int or None, default=5
        The number of folds for step 3, each of which costs one more fit. They keep a person's rows
        together, share out the events evenly and involve no chance. None leaves that step out,
        and a flexible model's risks are then too extreme.
    censoring : {"auto", "independent"}, default="auto"
        As in `TimeSpecificGLM`. Under "auto", someone censored before the horizon is given to the
        classifier twice, as an event and as a non-event, with their weight split between the two.

    Attributes
    ----------
    times_ : ndarray of shape (n_times,)
    estimators_ : list of estimators
        The clone fitted on all rows, for each horizon. Its own probabilities are not risks.
    slope_ : ndarray of shape (n_times,)
        What the log odds are multiplied by. Well below 1, it shows that the classifier overfits.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Defined when the columns of `X` have names that are all strings.

    Notes
    -----
    NaN is passed on if the classifier takes it. So are text and categorical columns, as pandas'
    categories; for any other classifier they become indicators. A person's consecutive rows are
    joined, and the first one's covariates stand for them. There is no formula for the variance of
    the risks: use `perturb`.

    Examples
    --------
    >>> from sklearn.ensemble import RandomForestClassifier
    >>> from sknccs import NCCSampler, TimeSpecificClassifier
    >>> from sknccs.datasets import load_flchain
    >>> cohort, y = load_flchain()
    >>> X, y_ncc = NCCSampler(random_state=0).fit_resample(cohort, y)
    >>> forest = RandomForestClassifier(10, min_samples_leaf=10, random_state=0)
    >>> model = TimeSpecificClassifier(forest, times=10).fit(X, y_ncc)
    >>> round(float(model.predict_cumulative_risk(cohort, times=10).mean()), 1)
    0.1
    """

    def __init__(
        self,
        estimator: Any,
        times: ArrayLike,
        *,
        cause: int | None = None,
        cv: int | None = 5,
        censoring: str = "auto",
    ) -> None:
        self.estimator = estimator
        self.times = times
        self.cause = cause
        self.cv = cv
        self.censoring = censoring

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Fit and recalibrate a clone of the classifier for each horizon.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
        y : structured array of shape (n,)
            A design's `y`, row for row with `X`: use ``design.align``.
        sample_weight : array-like of shape (n,), optional
            Known sampling weights for a plain `y`; with a design, they multiply its weights.

        Returns
        -------
        self
        """
        for name in ("_fits", "estimators_", "slope_"):
            self.__dict__.pop(name, None)
        times = self._read_times()
        self._check_parameters()
        X = as_frame(X)
        _, outcome = self._read_outcome(X, y, sample_weight)
        cause = choose_cause(outcome, self.cause)
        statuses = [Status.of(outcome, time, cause) for time in times]
        self._note_columns(X)
        # The weights go to the last step of a pipeline, whatever it has requested.
        with config_context(enable_metadata_routing=False), warn_once():
            matrix = self._read_inputs(X, outcome.follow_up.cause == cause)
            table, filled = self._table(X, matrix), _mean_filled(matrix)
            with progress_bar("fits", len(times) * (1 + (self.cv or 0))) as bar:
                self._fits = [self._fit_horizon(table, filled, s, bar.update) for s in statuses]
        self.estimators_ = [fit.classifier for fit in self._fits]
        self.slope_ = np.array([fit.slope for fit in self._fits])
        self._note_horizons(times, filled, outcome)
        return self

    def _check_parameters(self) -> None:
        final = innermost(self.estimator)
        name = type(final).__name__
        if isinstance(final, type) or not hasattr(final, "predict_proba"):
            raise TypeError(
                "`estimator` must be a classifier with `predict_proba`, such as "
                f"`HistGradientBoostingClassifier()`, not {final!r}. A survival model of "
                "scikit-survival goes in `IPWEstimator`."
            )
        if ends_in_fixed(self.estimator):
            raise TypeError("`estimator` is frozen, so it cannot be fitted. Pass it unfrozen.")
        if any(map(is_search, layers(self.estimator))):
            raise TypeError(
                "`estimator` holds a search, which would not score the cohort's risks. Put it "
                "around `TimeSpecificClassifier`, with `make_brier_scorer` and `DesignKFold`."
            )
        if not has_fit_parameter(final, "sample_weight"):
            raise TypeError(
                f"{name} takes no `sample_weight`, so it would treat the sample as the cohort. Use "
                "a classifier that does, such as a forest, boosting or `LogisticRegression`."
            )
        for step in _earlier_steps(self.estimator):
            if hasattr(step, "fit_resample"):
                raise TypeError(
                    f"`estimator` holds a {type(step).__name__}, which would part the rows from "
                    "their weights. A sampler of this package goes in a pipeline around "
                    "`TimeSpecificClassifier`, and the classes need no balancing."
                )
        check_cv(self.cv)

    def _read_inputs(self, X: Any, event: Array) -> Floats:
        """Learn how the columns that reach the classifier become numbers, and return those.

        They serve to allow for censoring and to check `start`. A pipeline's other columns may be
        anything, even the outcome, so its earlier steps are fitted once more to find them.
        """
        final, owner = innermost(self.estimator), type(self).__name__
        self._steps = [clone(step) for step in _earlier_steps(self.estimator)]
        if not self._steps:
            self._inputs, matrix = LearnerInputs.learn(X, final, owner)
            return matrix
        for step in self._steps:
            X = step.fit_transform(X, event.astype(int))
        with silenced():
            self._inputs, matrix = LearnerInputs.learn(_dense(X), final, owner)
        return matrix

    def _matrix(self, X: Any) -> Floats:
        check_is_fitted(self)
        if not self._steps:
            return self._inputs.matrix(X)
        X = as_frame(X)
        if not self._entries.slopes.any():  # no column is needed to check `start`
            return np.zeros((len(X), len(self._entries.slopes)))
        for step in self._steps:
            X = step.transform(X)
        with silenced():
            return self._inputs.matrix(_dense(X))

    def _table(self, X: Any, matrix: Floats) -> Any:
        return as_frame(X) if self._steps else self._inputs.table(matrix)

    def _fit_horizon(
        self, table: Any, matrix: Floats, status: Status, tick: Callable[[], Any]
    ) -> _Calibrated:
        covariates = [_columns_for_censoring(matrix, status)]
        horizon = allow_for_censoring(status, self.censoring, covariates=covariates).horizon
        weights = np.array([horizon.non_event_weight, horizon.event_weight])
        scale = np.array([np.count_nonzero(weights[0]), status.event.sum()]) / weights.sum(axis=1)
        weights *= scale[:, None]

        def fit_clone(train: Array) -> Any:
            unit, label = np.nonzero(((weights > 0) & train).T)
            model = clone(self.estimator)
            weighted = weight_argument(model, weights[label, unit])
            model.fit(table.take(status.rows[unit], axis=0), label, **weighted)
            tick()
            return model

        counted = np.flatnonzero(status.weight > 0)
        if self.cv is None:
            return _Calibrated(fit_clone(status.weight > 0), float(np.log(scale[0] / scale[1])))
        fold = np.full(len(status.rows), -1)
        fold[counted] = deal_folds(
            status.outcome,
            status.rows[counted],
            status.event[counted],
            status.duration[counted],
            self.cv,
        )
        chance = np.full(len(fold), 0.5)
        for test in (fold == k for k in range(self.cv)):
            held_out = table.take(status.rows[test], axis=0)
            chance[test] = fit_clone(~test).predict_proba(held_out)[:, 1]
        inner = chance[(chance > 0) & (chance < 1)]
        ends = inner.min(initial=0.5) / 2, (1 + inner.max(initial=0.5)) / 2
        log_odds = _log_odds(chance, ends)
        # The classifier may have found effects that the first allowance for censoring lacks.
        risk = status.to_rows(expit(log_odds + np.log(scale[0] / scale[1]))[:, None])[:, 0]
        horizon = allow_for_censoring(status, self.censoring, None, [risk], covariates).horizon
        line = _recalibrate(log_odds, horizon, type(innermost(self.estimator)).__name__)
        return _Calibrated(fit_clone(status.weight > 0), *line, ends)

    def _predictors(self, X: Any, matrix: Floats, horizons: Ints) -> Floats:
        table = self._table(X, matrix)
        return np.column_stack([self._fits[k].predictor(table) for k in horizons])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = takes_nan(self.estimator)
        return tags


@dataclass(frozen=True, eq=False)
class _Calibrated:
    """A fitted classifier, and the line that takes its log odds to those of the cohort's risk."""

    classifier: Any
    intercept: float
    slope: float = 1.0
    ends: tuple[float, float] = (_TINY, 1 - _TINY)

    def predictor(self, table: Any) -> Floats:
        log_odds = _log_odds(self.classifier.predict_proba(table)[:, 1], self.ends)
        return self.intercept + self.slope * log_odds


def _log_odds(chance: Floats, ends: tuple[float, float]) -> Floats:
    """Chances of exactly 0 and 1, which forests give, are first replaced by `ends`."""
    chance = np.select([chance <= 0, chance >= 1], ends, chance.astype(float))
    return logit(np.clip(chance, _TINY, 1 - _TINY))


def _recalibrate(log_odds: Floats, horizon: Horizon, name: str) -> tuple[float, float]:
    """The intercept and slope of the weighted logistic regression on held-out log odds."""
    used, average = horizon.weight > 0, float(logit(horizon.observed_risk))
    weight = horizon.weight[used]
    scaling, z = Scaling.standardise(log_odds[used, None])
    Z, event = np.column_stack([np.ones(len(z)), z]), horizon.event_weight[used] / weight
    intercept = slope = 0.0
    if z.any():
        try:
            (intercept, slope), _ = maximise(
                lambda coef: BinomialPoint("logit", Z, event, weight / weight.mean(), coef),
                ["intercept", "log odds"],
                start=np.array([average, 0.0]),
            )
        except NotEstimableError:
            raise ValueError(
                f"Out of fold, {name} separates the events by the horizon {horizon.time:g} from "
                "the others, so its risks cannot be calibrated. Check that no column of `X` comes "
                "from the outcome; if none does, the study is too small, and needs `cv=None`."
            ) from None
    if slope <= 0:
        warn(
            f"At the horizon {horizon.time:g}, {name} ranks no better than chance out of fold, so "
            "everyone gets the cohort's average risk.",
            key=("score ranks nobody", horizon.time),
        )
        return average, 0.0
    slope /= scaling.scale[0]
    return intercept - slope * scaling.center[0], slope


def _columns_for_censoring(matrix: Floats, status: Status) -> Floats:
    """Of a table too wide for a regression, the columns that go most with being lost."""
    if matrix.shape[1] <= _MOST_CENSORING_COLUMNS:
        return matrix
    event_free = status.lost | status.survived
    _, Z = Scaling.standardise(matrix[status.rows[event_free]])
    strength = np.abs(status.lost[event_free] @ Z)
    return matrix[:, np.sort(np.argsort(-strength, kind="stable")[:_MOST_CENSORING_COLUMNS])]


def _mean_filled(matrix: Floats) -> Floats:
    gaps = np.isnan(matrix)
    return np.where(gaps, np.nanmean(matrix, axis=0), matrix) if gaps.any() else matrix


def _earlier_steps(estimator: Any) -> list[Any]:
    """The transformers that come before the classifier."""
    pipelines = (layer for layer in layers(estimator) if isinstance(layer, Pipeline))
    return [step for p in pipelines for _, step in p.steps[:-1] if hasattr(step, "fit")]


def _dense(X: Any) -> Any:
    return X.toarray() if issparse(X) else X
