"""How a sampler behaves as a transformer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sknccs._numerics.drawing import as_generator
from sknccs._tables import as_frame, examples
from sknccs._typing import Array
from sknccs._warnings import warn
from sknccs.design import Design
from sknccs.design._api import CohortTable, subject_positions
from sknccs.exceptions import DesignWarning
from sknccs.outcome._api import carry_design


# scikit-learn's wrapping of the output would put the cohort's index back on the sampled rows.
class Sampler(TransformerMixin, BaseEstimator, ABC, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A transformer that keeps the sampled rows when fitting, and every row afterwards."""

    random_state: Any

    @abstractmethod
    def _draw(self, cohort: CohortTable, rng: np.random.Generator) -> Design:
        """One study from this cohort."""

    def fit(self, X: Any, y: Array, *, subject: Any = None) -> Self:
        """Draw a study, and keep it as `design_`.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
            The cohort, labelled by subject. Only the columns that the sampling uses need values.
        y : structured array of shape (n,)
            The cohort's outcome.
        subject : column or array-like of shape (n,), optional
            Whose each row is, if people have several consecutive rows. People are sampled, with
            all their rows, and matching reads the row that is at risk at the case's time. A named
            column becomes the index, and is not a feature.

        Returns
        -------
        self
        """
        self._fit(X, y, subject)
        return self

    def _fit(self, X: Any, y: Array, subject: Any, **options: Any) -> CohortTable:
        cohort = CohortTable.read(X, y, subject)
        frame, self.design_ = (
            cohort.frame,
            self._draw(cohort, as_generator(self.random_state), **options),
        )
        self.n_features_in_ = frame.shape[1]
        if all(isinstance(name, str) for name in frame.columns):
            self.feature_names_in_ = np.array(frame.columns, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return cohort

    def fit_resample(self, X: Any, y: Array, *, subject: Any = None) -> tuple[Any, Array]:
        """Draw a study, and return its rows with their outcome.

        Parameters
        ----------
        X, y, subject
            The cohort, as in `fit`.

        Returns
        -------
        X_sampled : DataFrame or array
            With `subject`, a table comes back as a pandas DataFrame, labelled by subject.
        y_sampled : structured array
            ``design_.y``.
        """
        cohort = self._fit(X, y, subject)
        if subject is None and cohort.person is None:
            return self.design_.align(X)
        rows = cohort.rows_of(subject_positions(self.design_))
        is_plain_array = isinstance(X, np.ndarray) and X.shape[1:] == cohort.frame.shape[1:]
        return X[rows] if is_plain_array else cohort.frame.take(rows), self.design_.y

    def fit_transform(self, X: Any, y: Array | None = None, *, subject: Any = None) -> pd.DataFrame:
        """Draw a study, and return the sampled rows only, unlike `transform`.

        The design is one more level of their index, where the final estimator of a pipeline
        finds it. Steps in between need ``set_output(transform="pandas")`` to pass it on.

        Parameters
        ----------
        X, y, subject
            The cohort, as in `fit`, measured in full.

        Returns
        -------
        DataFrame
        """
        cohort = self._fit(X, y, subject)  # type: ignore[arg-type]
        rows = cohort.frame.take(cohort.rows_of(subject_positions(self.design_)))
        gaps = rows.isna().sum()
        if gaps.any():
            warn(
                f"The sampled rows have NaN in {examples(gaps.index[gaps > 0])} ({gaps.sum():,} "
                "values). If only an earlier sample was measured, a fresh draw picks controls who "
                "were not, and imputing them hides it. Describe that sample instead, with "
                "`NCCDesign.from_sets` or `from_indicator`, and use `design.align`.",
                DesignWarning,
                key="gaps in a fresh draw",
            )
        if cohort.person is not None and rows.index.nlevels == 1:
            # Repeated labels cannot be a level as they are.
            rows = rows.set_axis(pd.MultiIndex.from_arrays([rows.index]))
        return carry_design(rows, self.design_)

    def transform(self, X: Any) -> pd.DataFrame:
        """Return every row, unlike `fit_transform`, so that prediction is for everyone.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)

        Returns
        -------
        DataFrame
        """
        check_is_fitted(self)
        frame = as_frame(X)
        names = getattr(self, "feature_names_in_", None)
        by_name = names is not None and all(isinstance(name, str) for name in frame.columns)
        if not by_name and frame.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        # Later steps may pick columns by position.
        if by_name and pd.Index(names).isin(frame.columns).all():
            return frame[names]
        return frame

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns, which a sampler leaves as they are.

        Parameters
        ----------
        input_features : array-like of str, optional

        Returns
        -------
        ndarray of str
        """
        check_is_fitted(self)
        if input_features is None:
            plain = [f"x{j}" for j in range(self.n_features_in_)]
            input_features = getattr(self, "feature_names_in_", plain)
        return np.array(input_features, dtype=object)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Accept a pipeline's choice of output; a sampler's own is always a pandas DataFrame.

        Parameters
        ----------
        transform : str, optional

        Returns
        -------
        self
        """
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        return tags
