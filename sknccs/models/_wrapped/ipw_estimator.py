"""scikit-survival's forests and boosting, fitted with a design's weights."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils import Tags, gen_batches, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, process_routing
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, has_fit_parameter
from sksurv.base import SurvivalAnalysisMixin
from sksurv.ensemble import (
    ComponentwiseGradientBoostingSurvivalAnalysis,
    ExtraSurvivalTrees,
    GradientBoostingSurvivalAnalysis,
    RandomSurvivalForest,
)
from sksurv.svm import NaiveSurvivalSVM
from sksurv.tree import SurvivalTree

from sknccs._parallel import progress_bar
from sknccs._predict import predict_score, risk_from_curves
from sknccs._protocol import Model, innermost, layers
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs._warnings import silenced, warn
from sknccs.design import with_weights
from sknccs.models._base import SurvivalEstimator
from sknccs.models._cox.ipw_cox import IPWCoxRegressor
from sknccs.models._hazards.baseline import as_curves, warn_if_no_hazard
from sknccs.models._windows import Span
from sknccs.models._wrapped.boosting import fit_boosting
from sknccs.models._wrapped.inputs import LearnerInputs, check_cv, deal_folds, takes_nan
from sknccs.models._wrapped.routing import refuse_unrouted, weighting_router
from sknccs.outcome._api import Outcome, check_same_order, pack, read_horizons

_TREES = (SurvivalTree, RandomSurvivalForest, ExtraSurvivalTrees)
_MAX_REPEATED_ROWS = 50_000  # about ten seconds for each stage
_CELLS_AT_ONCE = 1 << 21  # rows times points of a curve
# The top of a score begins where this share of the rows without an event lie above it.
_TOP_SHARE = 0.1
_FEWEST_EVENTS = 10  # on each side of that point, to give each a slope
_FLATTEST_TOP = 0.1  # above 0, so that risks rank people as the score does

# Each fold's fitted model, with a mask of the rows that it did not see.
HeldOut = Iterable[tuple[Any, Bools]]


def _has_curves(wrapper: IPWEstimator) -> bool:
    if getattr(wrapper.estimator, "low_memory", False):
        raise AttributeError("A model with `low_memory=True` keeps no curves, so it has no risks.")
    return True


class IPWEstimator(SurvivalEstimator):
    """A scikit-survival model fitted with the design's weights, giving the cohort's risks.

    Weights alone do not make these models' absolute risks right, so they are recalibrated on
    out-of-fold predictions:

    - Trees and forests use the weights in their splits and their leaves. But a small leaf holds
      few controls, and the search for splits favours leaves that happen to hold none, which
      overstates risk. Their cumulative hazards are multiplied by the weighted ratio of observed
      to expected events; the shapes of the curves stay.
    - Boosting, and any other model, supplies only a score, on which a weighted Cox model fits a
      slope and a baseline. scikit-survival's boosting leaves the weights out of its risk sets, so
      here its trees are fitted to the gradient of the weighted partial likelihood, and the
      learning rate means what it would in the cohort. Its highest scores rest on few controls,
      so those above nine tenths of the controls' get a flatter slope of their own. Componentwise
      boosting gets each row repeated by its weight, and takes as long as on the whole cohort.

    Parameters
    ----------
    estimator : estimator
        A model whose `fit` takes `sample_weight`: `RandomSurvivalForest`, `ExtraSurvivalTrees`,
        `SurvivalTree`, `GradientBoostingSurvivalAnalysis` or its componentwise form. Pipelines
        and searches go around `IPWEstimator`. A classifier goes in `TimeSpecificClassifier`.
    cv : int or None, default=5
        The number of folds for the recalibration, each of which costs one more fit. They keep a
        person's rows together, share out the events evenly and involve no chance. With None,
        trees keep their own curves, and a score is recalibrated on the rows it was fitted to,
        which makes a flexible model's risks too extreme.

    Attributes
    ----------
    estimator_ : estimator
        The clone fitted on all rows. Its own curves are not recalibrated.
    encoded_names_ : ndarray
        The columns that it was given.
    hazard_factor_ : float
        For trees and forests: what their cumulative hazards are multiplied by.
    slope_ : float
        For other models: the log hazard ratio for one unit of the score, below any flatter top.
    unique_times_ : ndarray
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Defined when the columns of `X` have names that are all strings.

    Notes
    -----
    These models know one cause, no time-varying covariates, and no delayed entry unless it is the
    same for everyone, as after ``design.with_lag``. There is no formula for the variance of their
    risks: use `perturb`.

    `min_samples_leaf` counts sampled people, whatever they weigh. In scikit-learn 1.9 a forest
    draws each tree's rows in proportion to their weights, so with rare events a tree sees few of
    the cases; ``max_samples=1.0`` draws as many rows as the cohort has.

    Examples
    --------
    >>> from sksurv.ensemble import RandomSurvivalForest
    >>> from sknccs import IPWEstimator, NCCSampler
    >>> from sknccs.datasets import load_flchain
    >>> cohort, y = load_flchain()
    >>> X, y_ncc = NCCSampler(random_state=0).fit_resample(cohort, y)
    >>> forest = RandomSurvivalForest(n_estimators=5, min_samples_leaf=30, random_state=0)
    >>> model = IPWEstimator(forest).fit(X, y_ncc)
    >>> round(float(model.predict_cumulative_risk(cohort, times=10).mean()), 1)
    0.1
    """

    def __init__(self, estimator: Any, *, cv: int | None = 5) -> None:
        self.estimator = estimator
        self.cv = cv

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None, **params: Any) -> Self:
        """Fit a clone of the model, and recalibrate its risks.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
            NaN is passed on to a model that takes it, as trees and forests do. So are text and
            categorical columns; for scikit-survival's models they become indicators.
        y : structured array of shape (n,)
            A design's `y`, row for row with `X`. A person's consecutive rows are joined.
        sample_weight : array-like of shape (n,), optional
            Known sampling weights for a plain `y`; with a design, they multiply its weights.
        **params
            Passed to each fit of the model by metadata routing, if that is enabled.

        Returns
        -------
        self
        """
        for name in ("estimator_", "hazard_factor_", "slope_", "unique_times_", "_curves"):
            self.__dict__.pop(name, None)
        self._check_parameters()
        refuse_unrouted(params, self)
        routed = process_routing(self, "fit", **params).estimator.fit
        _, outcome = self._read_outcome(X, y, sample_weight)
        self._inputs, matrix = LearnerInputs.learn(X, self.estimator, type(self).__name__)
        self._note_columns(X)
        rows, y, weight = _one_row_each(matrix, outcome)
        matrix = self._inputs.table(matrix[rows])
        fold = (
            None if self.cv is None else deal_folds(outcome, rows, y["event"], y["time"], self.cv)
        )

        def fit_clone(train: Bools) -> Any:
            metadata = {
                name: np.asarray(value)[rows[train]] if _is_per_row(value, len(outcome)) else value
                for name, value in routed.items()
            }
            model = self._fit_clone(matrix[train], y[train], weight[train], metadata)
            bar.update()
            return model

        def held_out() -> Iterator[tuple[Any, Bools]]:
            if fold is None:
                yield model, np.ones(len(y), dtype=bool)
                return
            for test in (fold == k for k in range(fold.max() + 1)):
                yield fit_clone(~test), test

        with progress_bar("fits", 1 + (self.cv or 0)) as bar:
            model = fit_clone(np.ones(len(y), dtype=bool))
            self._recalibrate(model, held_out(), matrix, y, weight)
        self._span = Span.of(outcome) if outcome.has_delayed_entry else None
        self.unique_times_ = np.unique(y["time"])
        self.encoded_names_ = np.array(self._inputs.names, dtype=object)
        self.estimator_ = model
        return self

    def _recalibrate(
        self, model: Any, held_out: HeldOut, matrix: Any, y: Array, weight: Floats
    ) -> None:
        self._curves: TreeCurves | ScoreCurves
        if not isinstance(model, _TREES):
            is_sample = np.ptp(weight) > 1e-9 * weight.max()
            bent = (
                isinstance(model, GradientBoostingSurvivalAnalysis) and is_sample and bool(self.cv)
            )
            self._curves = ScoreCurves.fit(model, held_out, matrix, y, weight, bent=bent)
            self.slope_ = self._curves.slope
        elif not model.low_memory:
            self._curves = TreeCurves(model)
            if self.cv is not None:
                self._curves = TreeCurves.fit(model, held_out, matrix, y, weight)
            self.hazard_factor_ = self._curves.factor or 1.0

    def _matrix(self, X: Any) -> Any:
        check_is_fitted(self)
        return self._inputs.table(self._inputs.matrix(X))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = takes_nan(self.estimator)
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimator_")

    def predict(self, X: Any) -> Floats:
        """Predict the model's own score, with its sign such that higher is riskier.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)

        Returns
        -------
        ndarray of shape (n,)
        """
        matrix = self._matrix(X)
        return predict_score(self.estimator_, matrix)

    @available_if(_has_curves)
    def predict_cumulative_risk(self, X: Any, times: ArrayLike, *, start: Any = None) -> Floats:
        """Predict the chance of an event in ``(start, start + t]``, given none by `start`.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
        times : float or array-like of shape (n_times,)
            Horizons, counted from `start`, in the unit of `y`.
        start : float or array-like of shape (n,), optional
            A time since the start of follow-up; by default 0. It is required after a lag.

        Returns
        -------
        ndarray of shape (n,) for one number, else (n, n_times)
        """
        matrix = self._matrix(X)
        check_same_order(X=X, start=start)
        if self._span is not None:
            self._span.windows(X, len(matrix), times, start)
        return self._curves.risk(matrix, times, start)

    @available_if(_has_curves)
    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> Array:
        """Predict each row's whole cumulative hazard, recalibrated.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
        return_array : bool, default=False
            Whether to return the values at `unique_times_` in place of functions.

        Returns
        -------
        ndarray of shape (n,) of `StepFunction`, or of shape (n, n_unique_times)
        """
        matrix = self._matrix(X)
        hazard = self._curves.cumulative_hazard(matrix)
        return hazard if return_array else as_curves(self.unique_times_, hazard, 0.0)

    @available_if(_has_curves)
    def predict_survival_function(self, X: Any, return_array: bool = False) -> Array:
        """Predict each row's whole survival curve, recalibrated.

        The parameters and the result are as in `predict_cumulative_hazard_function`.
        """
        matrix = self._matrix(X)
        survival = self._curves.predict_survival_function(matrix)
        return survival if return_array else as_curves(self.unique_times_, survival, 1.0)

    def get_metadata_routing(self) -> MetadataRouter:
        """How metadata reaches the model.

        Returns
        -------
        MetadataRouter
        """
        return weighting_router(self, estimator=self.estimator)

    def _log_hazard(self, X: Any) -> Floats | None:
        if not hasattr(self, "slope_"):
            return None
        return self._curves.log_hazard(self._matrix(X))  # type: ignore[union-attr]

    def _check_parameters(self) -> None:
        model, name = self.estimator, type(self.estimator).__name__
        if isinstance(model, type) or not hasattr(model, "fit"):
            raise TypeError(
                f"`estimator` must be a model such as `RandomSurvivalForest()`, not {model!r}."
            )
        final = innermost(model)
        if not _is_survival_model(final):
            raise TypeError(
                f"{type(final).__name__} is no survival model: it cannot be fitted to follow-up "
                "with censoring. For a classifier, XGBoost's and LightGBM's too, use "
                "`TimeSpecificClassifier(classifier, times)`; in place of a regressor, use its "
                "classifier there."
            )
        if len(list(layers(model))) > 1:
            raise TypeError(
                f"`estimator` is a {name}, whose steps or folds would not get the weights. Put it "
                "around `IPWEstimator(model)`, not inside."
            )
        if isinstance(model, Model):
            raise TypeError(f"{name} reads the weights from `y` itself. Use it without a wrapper.")
        # The naive SVM's weights are those of pairs of rows.
        if not has_fit_parameter(model, "sample_weight") or isinstance(model, NaiveSurvivalSVM):
            raise TypeError(
                f"{name} takes no `sample_weight` for its rows, so it would treat the sample as "
                "the cohort. Use a forest or boosting; for a Cox model, `IPWCoxRegressor`."
            )
        check_cv(self.cv)

    def _fit_clone(self, matrix: Floats, y: Array, weight: Floats, metadata: dict[str, Any]) -> Any:
        model = clone(self.estimator)
        if isinstance(model, ComponentwiseGradientBoostingSurvivalAnalysis):
            # With `sample_weight` its residuals do not sum to 0, so each stage picks the intercept.
            rows = _repeat_by_weight(y, weight)
            return model.fit(matrix[rows], y[rows], **metadata)
        boosts_cox = isinstance(model, GradientBoostingSurvivalAnalysis) and model.loss == "coxph"
        if boosts_cox and np.ptp(weight) > 0:
            return fit_boosting(model, matrix, y, weight, **metadata)
        if isinstance(model, _TREES):
            # Trees read weights as counts (the log-rank statistic divides by their sum less one),
            # so small weights are scaled up.
            unit = weight.mean() if getattr(model, "bootstrap", False) else weight.min()
            weight = weight / min(unit, 1.0)
        return model.fit(matrix, y, sample_weight=weight, **metadata)


def _is_survival_model(model: Any) -> bool:
    """False for what declares itself a classifier, a regressor or the like, and has no curves."""
    if isinstance(model, SurvivalAnalysisMixin) or hasattr(model, "predict_survival_function"):
        return True
    is_tagged = hasattr(model, "__sklearn_tags__") and get_tags(model).estimator_type is not None
    return hasattr(model, "predict") and not is_tagged and not hasattr(model, "predict_proba")


def _is_per_row(value: Any, n: int) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | dict) and len(value) == n


def _one_row_each(matrix: Floats, outcome: Outcome) -> tuple[Ints, Array, Floats]:
    """The first row, plain outcome and weight of each stretch of weighted follow-up."""
    outcome.single_event(
        "IPWEstimator",
        "Make the other causes censored with `make_outcome`, or use `CompetingRisks` with a Cox "
        "model.",
    )
    # If everyone enters at the same time, as after a lag, the risk sets are those without entry.
    if outcome.has_delayed_entry and outcome.common_entry is None:
        raise ValueError(
            "`y` has delayed entry, which scikit-survival's models cannot handle. Use the time "
            "since entry as the time scale, with the entry as a covariate; or `IPWCoxRegressor`."
        )
    units, weight = outcome.units, outcome.weight
    head = units.first[units.of_row]
    is_same = np.isclose(matrix, matrix[head], rtol=0, atol=0, equal_nan=True).all(axis=1)
    if n := np.count_nonzero(~is_same | (weight != weight[head])):
        raise ValueError(
            f"In {n:,} rows a person's covariates or weight change during follow-up, which "
            "scikit-survival's models cannot handle. Use baseline values, or `IPWCoxRegressor`."
        )
    counted = weight[units.first] > 0
    rows, follow_up = units.first[counted], units.follow_up.take(counted)
    y = pack({"event": follow_up.event, "time": follow_up.time})
    return rows, y, weight[rows]


def _repeat_by_weight(y: Array, weight: Floats) -> Ints:
    """Rows repeated in proportion to their weights, so that an event is there once on average."""
    counts = weight / weight[y["event"]].mean()
    if counts.sum() > max(_MAX_REPEATED_ROWS, 2 * len(y)):
        raise ValueError(
            "Componentwise boosting honours weights only as repeated rows, and its time grows with "
            f"the square of their number, here {counts.sum():,.0f}. For a sparse linear model use "
            "`IPWCoxRegressor` with `l1_ratio=1`."
        )
    # Rounding the running total keeps the numbers of events and of people at risk.
    order = np.lexsort((y["time"], y["event"]))
    ends = np.rint(np.cumsum(counts[order]))
    return np.sort(order.repeat(np.diff(ends, prepend=0).astype(np.intp)))


@dataclass(frozen=True, eq=False)
class TreeCurves:
    """A forest's cumulative hazards times `factor`; with no factor, its own curves."""

    model: Any
    factor: float | None = None

    @classmethod
    def fit(
        cls, model: Any, held_out: HeldOut, matrix: Floats, y: Array, weight: Floats
    ) -> TreeCurves:
        """Take the weighted ratio of observed events to those expected out of fold."""
        expected = 0.0
        for judged, mask in held_out:
            rows, grid = np.flatnonzero(mask), judged.unique_times_
            for chunk in gen_batches(len(rows), max(_CELLS_AT_ONCE // len(grid), 1)):
                part = rows[chunk]
                hazard = judged.predict_cumulative_hazard_function(matrix[part], return_array=True)
                passed = np.searchsorted(grid, y["time"][part], side="right")
                expected += weight[part] @ (hazard[np.arange(len(part)), passed - 1] * (passed > 0))
        if not expected > 0:
            raise ValueError(
                "The trees give no hazard to any row that they were not fitted on, so their risks "
                "cannot be calibrated. Use larger leaves, or more data."
            )
        return cls(model, float(weight @ y["event"] / expected))

    @property
    def unique_times_(self) -> Floats:
        return self.model.unique_times_

    def cumulative_hazard(self, matrix: Floats) -> Floats:
        hazard = self.model.predict_cumulative_hazard_function(matrix, return_array=True)
        return hazard if self.factor is None else hazard * self.factor

    def predict_survival_function(self, matrix: Floats, return_array: bool = True) -> Floats:
        if self.factor is None:
            return self.model.predict_survival_function(matrix, return_array=True)
        return np.exp(-self.cumulative_hazard(matrix))

    def risk(self, matrix: Floats, times: ArrayLike, start: Any) -> Floats:
        horizons = read_horizons(times)
        risk = risk_from_curves(self, matrix, horizons, start)
        warn_if_no_hazard(risk, horizons)
        return risk if np.ndim(times) else risk[:, 0]


class Bend(NamedTuple):
    """A piecewise linear function of the score, with slope 1 below `knot` and `factor` above.

    In a sample, boosting finds high-risk leaves that happen to hold few controls, so the top of its
    score is noisier than the rest. One slope for both would overstate the low risks.
    """

    knot: float = 0.0
    factor: float = 1.0

    @classmethod
    def fit(cls, scores: Floats, y: Array, outcome: Array) -> Bend:
        """From a Cox model of held-out scores with two slopes; no bend if that cannot be fitted."""
        event = y["event"]
        if event.all():
            return cls()
        knot = float(np.quantile(scores[~event], 1 - _TOP_SHARE))
        if np.bincount(scores[event] > knot, minlength=2).min() < _FEWEST_EVENTS:
            return cls()
        parts = np.column_stack([np.minimum(scores, knot), np.maximum(scores, knot)])
        try:
            below, above = IPWCoxRegressor().fit(parts, outcome).coef_
        except ValueError:
            return cls()
        return cls(knot, float(np.clip(above / below, _FLATTEST_TOP, 1))) if below > 0 else cls()

    def __call__(self, scores: Floats) -> Floats:
        return scores - (1 - self.factor) * np.maximum(scores - self.knot, 0)


@dataclass(frozen=True, eq=False)
class ScoreCurves:
    """A weighted Cox model whose one covariate is a model's score, less `center`, and bent."""

    model: Any
    center: float
    bend: Bend
    cox: IPWCoxRegressor

    @classmethod
    def fit(
        cls, model: Any, held_out: HeldOut, matrix: Floats, y: Array, weight: Floats, *, bent: bool
    ) -> ScoreCurves:
        """Fit the slope and the baseline to the held-out rows' scores; if `bent`, two slopes."""
        scores = np.empty((len(y), 1))
        for judged, mask in held_out:
            # A score's level is arbitrary, and differs from one fold's model to the next.
            score = _score(judged, matrix)
            scores[mask, 0] = score[mask] - np.average(score, weights=weight)
        outcome, cox = with_weights(y, weight), IPWCoxRegressor()
        try:
            # Warnings about this model's covariate and intervals would mean nothing to the user.
            with silenced():
                bend = Bend.fit(scores[:, 0], y, outcome) if bent else Bend()
                ranks = np.ptp(scores) > 1e-10 and cox.fit(bend(scores), outcome).coef_[0] > 0
        except ValueError as error:
            raise ValueError(
                f"A Cox model cannot be fitted to the score of {type(model).__name__}, so it has "
                f"no absolute risks. Use a simpler model, or more data. The error: {error}"
            ) from error
        if not ranks:
            warn(
                f"The score of {type(model).__name__} ranks no better than chance, so everyone "
                "gets the cohort's average risk.",
                key="score ranks nobody",
            )
            cox = IPWCoxRegressor(strata=0).fit(np.zeros_like(scores), outcome)
        return cls(model, float(np.average(_score(model, matrix), weights=weight)), bend, cox)

    @property
    def slope(self) -> float:
        return float(np.nan_to_num(self.cox.coef_[0]))

    @property
    def unique_times_(self) -> Floats:
        return self.cox.unique_times_

    def cumulative_hazard(self, matrix: Floats) -> Floats:
        return self.cox.predict_cumulative_hazard_function(self._column(matrix), return_array=True)

    def predict_survival_function(self, matrix: Floats) -> Floats:
        return np.exp(-self.cumulative_hazard(matrix))

    def risk(self, matrix: Floats, times: ArrayLike, start: Any) -> Floats:
        return self.cox.predict_cumulative_risk(self._column(matrix), times, start=start)

    def log_hazard(self, matrix: Floats) -> Floats:
        return self.slope * self._column(matrix)[:, 0]

    def _column(self, matrix: Floats) -> Floats:
        return self.bend(_score(self.model, matrix) - self.center)[:, None] * (self.slope > 0)


def _score(model: Any, matrix: Floats) -> Floats:
    """A score on the scale of a log hazard: a predicted time counts by its logarithm."""
    score = predict_score(model, matrix)
    if getattr(model, "loss", None) in ("squared", "ipcwls"):
        return -np.log(-score)
    return score
