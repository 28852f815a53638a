"""Absolute risks for people whom the model has not seen."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import _safe_indexing

from sknccs._parallel import run
from sknccs._tables import as_frame
from sknccs._typing import Array, Floats, Ints
from sknccs.evaluation._kfold import read_folds
from sknccs.evaluation._resampling.refitting import refit
from sknccs.metrics._api import Entries
from sknccs.outcome._api import check_aligned, read_horizons, read_outcome, training_outcome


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
    job = _FoldRisks(estimator, X, y, horizons, Entries.of(outcome))
    results = run(job, folds, n_jobs=n_jobs, progress=False, noun="folds", tolerate=())
    risk = np.empty((len(y), len(horizons)))
    for (_, test), values in zip(folds, results, strict=True):
        risk[test] = values
    return risk if np.ndim(times) else risk[:, 0]


def indexable(X: Any) -> Any:
    """`X`, as something whose rows can be selected."""
    return X if hasattr(X, "shape") else as_frame(X)


@dataclass(frozen=True, eq=False)
class _FoldRisks:
    estimator: Any
    X: Any
    y: Array
    times: Floats
    entries: Entries

    def __call__(self, fold: tuple[Ints, Ints]) -> Floats:
        train, test = fold
        model = refit(self.estimator, _safe_indexing(self.X, train), self.y[train])
        return self.entries.risk(model, self.X, test, self.times)
