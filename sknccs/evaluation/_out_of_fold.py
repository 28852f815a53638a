"""Fitting models in folds, and predicting for the people whom each fit has not seen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import _safe_indexing

from sknccs._numerics.indexing import group_sum
from sknccs._parallel import Failure, run
from sknccs._predict import predict_score
from sknccs._protocol import cause_specific, fitted_hazards, innermost, is_fixed
from sknccs._tables import as_frame
from sknccs._typing import Array, Floats, Ints
from sknccs._warnings import collected, warn
from sknccs.evaluation._candidates import (
    Candidate,
    Inputs,
    chooses_by_outcome,
    model_inputs,
    warn_if_frozen_on,
)
from sknccs.evaluation._refitting import refit, seeded_splitter
from sknccs.metrics._api import Entries, Predictions
from sknccs.models._api import FEW_PEOPLE
from sknccs.outcome._api import (
    Folds,
    check_aligned,
    read_folds,
    read_horizons,
    read_outcome,
    training_outcome,
)

HIGHEST_RISK = 1 - 1e-12  # a skewed marker can round a risk to 1, which has no log odds
_FOR_ZERO = 1e-4  # stands in for a risk of 0, unless the model gives a lower one
_LOWEST_SHARE = 0.01  # of the mean risk: differences between lower risks say little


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
    folds, *repeats = read_folds(cv, X, y)
    if repeats:
        raise ValueError(
            "`cv` repeats, but each row must be in exactly one test fold to get one risk. Use "
            "`n_repeats=1`; `compare_models` averages its measures over repeats."
        )
    warn_if_frozen_on(outcome, estimator, "`estimator`")
    job = CrossFitter(Candidate(estimator, X), y, Entries.of(outcome), horizons).fold_risks
    results = run(job, folds, n_jobs=n_jobs, progress=False, noun="folds", tolerate=())
    risk = _in_row_order(folds, results)
    return risk if np.ndim(times) else risk[:, 0]


def indexable(X: Any) -> Any:
    """`X`, as something whose rows can be selected."""
    return X if hasattr(X, "shape") else as_frame(X)


class FoldPredictions(NamedTuple):
    """One fit's risks for its test rows, with a column for each horizon, and any scores."""

    risk: Floats
    score: Floats | None


class CoefficientError(NamedTuple):
    """What tells how much the predictions of one fold's regression vary with its training rows.

    `matrix` encodes the test rows. `contributions` has a row for each row of `y`: in a training
    person's first, their weight times their influence on the coefficients.
    """

    matrix: Floats
    contributions: Floats


@dataclass(frozen=True, eq=False)
class CrossFitter:
    """Fits one model to training rows, and predicts for test rows."""

    candidate: Candidate
    y: Array
    entries: Entries
    times: Floats

    def fit(self, train: Ints) -> Any:
        estimator, X, *_ = self.candidate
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
        if n := np.count_nonzero(~(risk >= 0).all(axis=1)):
            raise ValueError(f"The model gives {n:,} held-out rows a missing or negative risk.")
        if not hasattr(innermost(fitted), "predict"):
            return FoldPredictions(risk, None)
        return FoldPredictions(risk, predict_score(fitted, _safe_indexing(X, test)))

    def coefficient_error(self, fitted: Any, train: Ints, test: Ints) -> CoefficientError | None:
        """None unless the model is a regression with influence values."""
        model, X = cause_specific(fitted, _safe_indexing(self.candidate.X, test))
        hazards = fitted_hazards(model)
        by_row = None if hazards is None else hazards.row_contributions()
        if by_row is None or len(by_row) != len(train):
            return None
        person = self.entries.first[train]
        return CoefficientError(hazards.matrix(X), group_sum(person, by_row, len(self.y)))

    def fold_risks(self, fold: tuple[Ints, Ints]) -> Floats:
        """Fit to a fold's training rows, and return only the risks of its test rows."""
        train, test = fold
        estimator, X, *_ = self.candidate
        fitted = refit(estimator, _safe_indexing(X, train), self.y[train])
        return self.entries.risk(fitted, X, test, self.times)

    def gather(self, folds: Folds, parts: Sequence[FoldPredictions]) -> list[Predictions]:
        """Join the folds' predictions into those of all the rows, at each horizon."""
        risks = np.ascontiguousarray(_in_row_order(folds, [part.risk for part in parts]).T)
        # A fit gives a risk of 0 where its training rows had no event, as at the youngest ages.
        risks = np.maximum(risks, np.where(risks > 0, risks, _FOR_ZERO).min(1, keepdims=True))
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


@dataclass(frozen=True, eq=False)
class Forecast:
    """One model's predictions for all the rows, and what the report knows of how they were made.

    Attributes
    ----------
    description : str
    predictions : list of lists of Predictions
        By horizon, and by repeat of cross-validation.
    is_fixed : bool
        Whether nothing was fitted to make them.
    saw_test_rows : bool
        As in `Candidate`.
    inputs : Inputs or None
        Those of the first fold's fit, for all the rows.
    errors : list of CoefficientError
        One for each fold of each repeat, or none at all.
    """

    description: str
    predictions: list[list[Predictions]]
    is_fixed: bool = True
    saw_test_rows: bool = False
    inputs: Inputs | None = None
    errors: Sequence[CoefficientError] = ()

    @classmethod
    def of_given(cls, name: str, risks: list[Floats], n_repeats: int = 1) -> Forecast:
        """From a user's risks at each horizon, which also serve as the scores."""
        predictions = [[Predictions(risk, risk)] * n_repeats for risk in risks]
        return cls("given risks", predictions, inputs=Inputs([name], risks[-1][:, None]))

    @property
    def columns(self) -> Floats | None:
        """The covariates, if the model is a regression."""
        return self.inputs.matrix if self.inputs and self.inputs.is_linear else None

    def log_hazards(self, horizon: int) -> Floats:
        """The logs of the cumulative hazards that the risks imply; shape (n_repeats, n)."""
        risk = np.array([each.risk for each in self.predictions[horizon]])
        lowest = max(_LOWEST_SHARE * risk.mean(), 1e-300)
        return np.log(-np.log1p(-np.clip(risk, lowest, HIGHEST_RISK)))


@dataclass(frozen=True, eq=False, kw_only=True)
class CrossFit(Forecast):
    """A forecast that an estimator made. `fits` are by repeat and fold, if they were kept."""

    fitter: CrossFitter
    repeats: list[Folds]
    fits: list[list[Any]]

    @property
    def candidate(self) -> Candidate:
        return self.fitter.candidate

    @cached_property
    def chooses_by_outcome(self) -> bool:
        return chooses_by_outcome(self.fits[0][0], self.candidate.X, self.fitter.y)


def read_repeats(
    cv: Any, X: Any, y: Array, candidates: dict[Any, Candidate], rng: np.random.Generator
) -> list[Folds]:
    """The folds of each repeat. With no `cv`, or nothing to fit, one fold holds all the rows."""
    repeats = None if cv is None else read_folds(seeded_splitter(cv, rng), X, y)
    if repeats is None or all(is_fixed(each.estimator) for each in candidates.values()):
        return [_everyone(len(y))]
    return repeats


def cross_fit(
    candidates: dict[Any, Candidate],
    y: Array,
    times: Floats,
    repeats: list[Folds],
    *,
    keep_fits: bool,
    find_errors: bool,
    **options: Any,
) -> dict[Any, Any]:
    """Fit each model once in each fold. Each gets its `CrossFit`, or else its first `Failure`.

    `options` are those of `run`.
    """
    entries, everyone = Entries.of(read_outcome(y)), [_everyone(len(y))]
    fitters = {name: CrossFitter(each, y, entries, times) for name, each in candidates.items()}
    plans = {k: everyone if is_fixed(each.estimator) else repeats for k, each in candidates.items()}
    folds = {name: [fold for repeat in plan for fold in repeat] for name, plan in plans.items()}
    items = [(name, not k, *fold) for name in folds for k, fold in enumerate(folds[name])]
    job = _FoldJob(fitters, keep_fits, find_errors and len(repeats[0]) > 1)
    results = iter(run(job, items, noun="fits", **options) if items else ())
    return {
        name: _assemble(fitters[name], plan, list(islice(results, len(folds[name]))), len(repeats))
        for name, plan in plans.items()
    }


class _FoldResult(NamedTuple):
    predictions: FoldPredictions
    fitted: Any
    inputs: Inputs | None
    error: CoefficientError | None


@dataclass(frozen=True, eq=False)
class _FoldJob:
    """Fits one model in one fold, and returns from the worker only what the report needs."""

    fitters: dict[Any, CrossFitter]
    keep_fits: bool
    find_errors: bool

    def __call__(self, item: tuple[Any, bool, Ints, Ints]) -> _FoldResult:
        name, is_first_fold, train, test = item
        fitter = self.fitters[name]
        fitted = fitter.fit(train)
        find_error = self.find_errors and not is_fixed(fitter.candidate.estimator)
        return _FoldResult(
            fitter.predict(fitted, test),
            fitted if self.keep_fits else None,
            model_inputs(fitted, fitter.candidate.X) if is_first_fold else None,
            fitter.coefficient_error(fitted, train, test) if find_error else None,
        )


def _assemble(
    fitter: CrossFitter, repeats: list[Folds], results: list[Any], n_repeats: int
) -> CrossFit | Failure:
    """Join one model's results. A fixed model's single repeat stands for all `n_repeats`."""
    if failures := [result for result in results if isinstance(result, Failure)]:
        return failures[0]
    remaining, copies = iter(results), n_repeats // len(repeats)
    by_repeat = [list(islice(remaining, len(folds))) for folds in repeats]
    predictions = [
        fitter.gather(folds, [result.predictions for result in own])
        for folds, own in zip(repeats, by_repeat, strict=True)
    ]
    candidate, errors = fitter.candidate, [result.error for result in results]
    return CrossFit(
        candidate.description,
        [list(each) * copies for each in zip(*predictions, strict=True)],
        is_fixed(candidate.estimator),
        candidate.saw_test_rows,
        results[0].inputs,
        errors if all(errors) else (),
        fitter=fitter,
        repeats=repeats * copies,
        fits=[[result.fitted for result in own] for own in by_repeat] * copies,
    )


def _everyone(n: int) -> Folds:
    return [(np.arange(n), np.arange(n))]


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
