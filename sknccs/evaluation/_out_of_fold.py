"""Fitting models in folds, and predicting for the people whom each fit has not seen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing

from sknccs._parallel import run
from sknccs._predict import predict_score
from sknccs._protocol import cause_models, innermost, is_fixed, is_search, layers, unwrap
from sknccs._tables import as_frame
from sknccs._typing import Array, Floats, Ints
from sknccs._warnings import collected, silenced, warn
from sknccs.evaluation._kfold import Folds, read_folds
from sknccs.evaluation._refitting import check_takes_design, refit, seeded
from sknccs.metrics._api import Entries, Predictions, is_model, select_columns
from sknccs.models import CompetingRisks, IPWCoxRegressor
from sknccs.models._api import FEW_PEOPLE
from sknccs.outcome._api import (
    Outcome,
    check_aligned,
    read_horizons,
    read_outcome,
    rewrite,
    training_outcome,
)

HIGHEST_RISK = 1 - 1e-12  # a skewed marker can round a risk to 1, which has no log odds


def cross_val_predict_risk(
    estimator: Any, X: Any, y: Array, times: ArrayLike, *, cv: Any = 5, n_jobs: int | None = None
) -> Floats:
    """Predict each row's absolute risk from a model fitted to the other folds.

    The risks suit measures of calibration, the Brier score and net benefit. For the C-index and
    the AUC prefer `cross_val_score`: pooled risks compare people scored by different fits, which
    biases those of a weak model downwards.

    Parameters
    ----------
    estimator : estimator or pipeline
        Anything that `predict_cumulative_risk` serves. If a pipeline starts with a sampler, `X`
        and `y` are the cohort: each training fold is sampled, and everyone gets a risk.
    X : DataFrame or array of shape (n, n_features)
    y : structured array of shape (n,)
    times : float or array-like of shape (n_times,)
        Horizons, counted from each person's own entry. A person's consecutive rows all get the
        risk of the first, as in the metrics.
    cv : int, splitter or iterable of splits, default=5
        An int means `DesignKFold`. Each row must be in exactly one test fold.
    n_jobs : int, optional
        The number of joblib workers.

    Returns
    -------
    risk : ndarray of shape (n,) for one number, else (n, n_times)

    Examples
    --------
    >>> from sknccs import IPWCoxRegressor, NCCSampler, cross_val_predict_risk, metrics
    >>> from sknccs.datasets import make_zhou_cohort
    >>> cohort, y = make_zhou_cohort(random_state=0)
    >>> X, y_ncc = NCCSampler(n_controls=2, random_state=0).fit_resample(cohort, y)
    >>> risk = cross_val_predict_risk(IPWCoxRegressor(), X, y_ncc, 1)
    >>> round(metrics.observed_expected_ratio(y_ncc, risk, 1), 1)
    1.0
    """
    horizons = read_horizons(times)
    X, y = indexable(X), training_outcome(X, y)
    outcome = read_outcome(y)
    check_aligned(X, y, outcome)
    folds = read_folds(cv, X, y)
    job = CrossFitter(Candidate(estimator, X), y, Entries.of(outcome), horizons).fold_risks
    results = run(job, folds, n_jobs=n_jobs, progress=False, noun="folds", tolerate=())
    risk = _in_row_order(folds, results)
    return risk if np.ndim(times) else risk[:, 0]


def indexable(X: Any) -> Any:
    """`X`, as something whose rows can be selected."""
    return X if hasattr(X, "shape") else as_frame(X)


class Candidate(NamedTuple):
    """A model to evaluate, the columns that it gets, and a description for the report."""

    estimator: Any
    X: Any
    description: str = ""


def read_candidate(
    model: Any,
    X: Any,
    outcome: Outcome,
    cause: int,
    rng: np.random.Generator,
    *,
    function: str,
    argument: str,
) -> Candidate:
    """Read an estimator, a formula or a list of columns. Errors name the user's `argument`."""
    if is_model(model):
        check_takes_design(model, function, argument)
        # A repr could hold data, such as a splitter's rows or a table of weights.
        description = " of ".join(type(layer).__name__ for layer in layers(model))
        return Candidate(seeded(model, rng), X, description)
    if isinstance(model, str) and model not in as_frame(X).columns:
        estimator: Any = IPWCoxRegressor(formula=model)
        terms = " ".join(model.split())
    else:
        X = select_columns(X, [] if model is None else model, argument)
        if not X.shape[1]:
            raise ValueError(
                f"`{argument}` has no columns. Give a list of at least one, a formula or an "
                "estimator."
            )
        estimator = IPWCoxRegressor()
        terms = ", ".join(f"x{c}" if isinstance(c, int) else str(c) for c in X.columns)
    if len(outcome.causes()) > 1:
        estimator = CompetingRisks(estimator, cause=cause)
    return Candidate(estimator, X, f"Cox model on {terms}")


def chooses_by_outcome(fitted: Any, X: Any, y: Array) -> bool:
    """Whether a search, or a step before the final estimator, learns from the outcome.

    The final estimator's influence values and tests do not allow for such a choice.
    """
    for layer in layers(fitted):
        if is_fixed(layer):
            return False
        if is_search(layer):
            return True
        is_pipeline = isinstance(layer, Pipeline) and len(layer) > 1
        if is_pipeline and _is_supervised(layer[:-1], unwrap(fitted, X, until=layer)[1], y):
            return True
    parts = cause_models(fitted).values()
    return any(chooses_by_outcome(part, unwrap(fitted, X)[1], y) for part in parts)


def _is_supervised(steps: Pipeline, X: Any, y: Array) -> bool:
    """Whether transformers need the events. They may need `y` for its weights alone."""

    def output(outcome: Array | None) -> pd.DataFrame | None:
        try:
            with silenced():
                result = clone(steps).fit_transform(X, outcome)
        except Exception:  # without their outcome, other libraries' steps raise all kinds
            return None
        return pd.DataFrame(result.toarray() if issparse(result) else result)

    if (original := output(y)) is None:
        return True
    if (blind := output(None)) is not None and blind.shape == original.shape:
        return False
    alternate = np.arange(len(y)) % 2
    return not original.equals(output(rewrite(y, event=alternate, cause=alternate)))


class FoldPredictions(NamedTuple):
    """One fit's risks for its test rows, with a column for each horizon, and any scores."""

    risk: Floats
    score: Floats | None


@dataclass(frozen=True, eq=False)
class CrossFitter:
    """Fits one model to training rows, and predicts for test rows."""

    candidate: Candidate
    y: Array
    entries: Entries
    times: Floats

    def fit(self, train: Ints) -> Any:
        estimator, X, _ = self.candidate
        with collected() as warned:
            fitted = refit(estimator, _safe_indexing(X, train), self.y[train])
        for kind, message in warned.items():
            # That a coefficient rests on a few people matters only for one that is shown.
            if not (isinstance(kind.key, tuple) and kind.key[0] == FEW_PEOPLE):
                warn(message, *kind)
        return fitted

    def predict(self, fitted: Any, test: Ints) -> FoldPredictions:
        X = self.candidate.X
        risk = np.minimum(self.entries.risk(fitted, X, test, self.times), HIGHEST_RISK)
        if not hasattr(innermost(fitted), "predict"):
            return FoldPredictions(risk, None)
        return FoldPredictions(risk, predict_score(fitted, _safe_indexing(X, test)))

    def fold_risks(self, fold: tuple[Ints, Ints]) -> Floats:
        """Fit to a fold's training rows, and return only the risks of its test rows."""
        train, test = fold
        estimator, X, _ = self.candidate
        fitted = refit(estimator, _safe_indexing(X, train), self.y[train])
        return self.entries.risk(fitted, X, test, self.times)

    def gather(self, folds: Folds, parts: Sequence[FoldPredictions]) -> list[Predictions]:
        """Join the folds' predictions into those of all the rows, at each horizon."""
        risks = np.ascontiguousarray(_in_row_order(folds, [part.risk for part in parts]).T)
        scores = [part.score for part in parts if part.score is not None]
        if len(scores) == len(parts):
            score = _in_row_order(folds, scores)
            return [Predictions(risk, score) for risk in risks]
        # Risks from different ages at entry do not rank people who are at risk at the same age.
        return [Predictions(risk, risk if self.entries.start is None else None) for risk in risks]

    def cross_predict(self, folds: Folds, fits: Sequence[Any]) -> list[Predictions]:
        """The predictions of each fold's fit for its test rows, at each horizon."""
        parts = [self.predict(fit, test) for (_, test), fit in zip(folds, fits, strict=True)]
        return self.gather(folds, parts)


def fold_numbers(folds: Folds) -> Ints | None:
    """Each row's test fold; None if all rows are tested together."""
    if len(folds) == 1:
        return None
    return _in_row_order(folds, [np.full(len(test), k) for k, (_, test) in enumerate(folds)])


def _in_row_order(folds: Folds, parts: Sequence[Array]) -> Array:
    """Join arrays that hold the values of each fold's test rows."""
    stacked = np.concatenate(parts)
    values = np.empty_like(stacked)
    values[np.concatenate([test for _, test in folds])] = stacked
    return values
