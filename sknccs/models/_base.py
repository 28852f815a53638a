"""What every estimator shares: reading `X` and `y`, scoring, and scikit-learn's tags."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sknccs._compat import RedactedReprMixin
from sknccs._protocol import Model, fitted_with_sample_weight, predicted_cause
from sknccs._tables import Covariates, as_frame, examples
from sknccs._typing import Array, Floats
from sknccs._warnings import warn
from sknccs.exceptions import NoDesignWarning
from sknccs.metrics import weighted_concordance_index
from sknccs.outcome._api import (
    Outcome,
    carries_design,
    check_aligned,
    read_outcome,
    training_outcome,
    warn_if_no_design,
)

MISSING_HINT = (
    "If assays failed, call `design.drop_unmeasured(subjects)` and align again. For covariates "
    "that some people lack, wrap the model in `MultipleImputation`. Do not just drop the rows: "
    "the weights of the rest would no longer add up to the cohort, and risks would be biased."
)


class SurvivalEstimator(Model, RedactedReprMixin):
    """Base class of the estimators.

    A subclass's `fit` calls `_read_outcome`, and then `_read_covariates` or, if it hands `X` to
    another estimator untouched, `_note_columns`. It also defines `predict`.
    """

    def _read_outcome(
        self, X: Any, y: Any, sample_weight: ArrayLike | None, *, need_weights: bool = True
    ) -> tuple[Array, Outcome]:
        """The `y` that goes with the rows of `X`, and its checked columns."""
        y = training_outcome(X, y)
        outcome = read_outcome(y, sample_weight, need_weights=need_weights)
        check_aligned(X if hasattr(X, "shape") else as_frame(X), y, outcome)
        if sample_weight is None:
            warn_if_no_design(outcome, type(self).__name__)
        self._outcome = outcome
        self._time_scale = outcome.follow_up.unit, outcome.follow_up.is_age
        self._was_weighted = sample_weight is not None
        return y, outcome

    def _read_covariates(self, X: Any, keys: Sequence[int] = ()) -> Floats:
        """Learn the encoding of `X` and return its matrix, which may share memory with `X`.

        The columns at the positions `keys` define strata, and each stays one column.
        """
        self._covariates, matrix = Covariates.learn(
            X, keys, missing_hint=MISSING_HINT, owner=type(self).__name__
        )
        self._note_columns(X)
        return matrix

    def _note_columns(self, X: Any) -> None:
        """Set `n_features_in_` and `feature_names_in_`."""
        labels = as_frame(X).columns.tolist()
        self.n_features_in_ = len(labels)
        if all(isinstance(label, str) for label in labels):
            self.feature_names_in_ = np.array(labels, dtype=object)
        else:
            self.__dict__.pop("feature_names_in_", None)

    def _matrix(self, X: Any) -> Floats:
        """The matrix of new rows, encoded as at fitting."""
        check_is_fitted(self)
        return self._covariates.transform(X)

    def _check_option(self, name: str, options: Sequence[Any]) -> Any:
        """The parameter of this name, which must be one of `options`."""
        value = getattr(self, name)
        if not (value is None or isinstance(value, str)) or value not in options:
            raise ValueError(f"`{name}` must be one of {examples(options, 10)}, not {value!r}.")
        return value

    def predict(self, X: Any) -> Floats:
        """A risk score for each row: higher is riskier."""
        raise NotImplementedError

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Harrell's C-index of `predict`, weighted by the design in `y`.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
        y : structured array of shape (n,)
        sample_weight : array-like of shape (n,), optional
            Multiplies the design's weights.

        Returns
        -------
        float
        """
        risk = self.predict(X)
        y = training_outcome(X, y)
        check_aligned(X if hasattr(X, "shape") else risk, y, read_outcome(y))
        if fitted_with_sample_weight(self) and sample_weight is None and not carries_design(y):
            warn(
                "The model was fitted with `sample_weight` but is scored without. Use "
                "`with_weights(y, weights)` as `y`, so that the weights reach both; or "
                "`full_cohort(y)` if these rows are everyone.",
                NoDesignWarning,
            )
        cause = predicted_cause(None, self)
        return float(weighted_concordance_index(y, risk, cause=cause, sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
