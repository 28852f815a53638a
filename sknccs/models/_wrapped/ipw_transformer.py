"""A scikit-learn transformer fitted with a design's weights."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, MetaEstimatorMixin, TransformerMixin, clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, process_routing
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from sknccs._tables import as_frame, warn_if_table_has_codes
from sknccs._typing import Array
from sknccs.models._formula.population import Population
from sknccs.models._wrapped.routing import refuse_unrouted, weighting_router
from sknccs.outcome._api import check_aligned, read_outcome, training_outcome, warn_if_no_design


class IPWTransformer(MetaEstimatorMixin, TransformerMixin, BaseEstimator):
    """A transformer that learns from the cohort, through the design's weights.

    A sample is rich in cases, so its own mean, standard deviation and quantiles are not the
    cohort's. After a bare `StandardScaler`, a hazard ratio "per SD" depends on the number of
    controls that were drawn. After ``IPWTransformer(StandardScaler())`` it is per SD of the cohort.

    Parameters
    ----------
    transformer : transformer
        One whose `fit` takes `sample_weight`, such as `StandardScaler`, `KBinsDiscretizer` or
        `SplineTransformer`. Pipelines and column transformers go around `IPWTransformer`.

    Attributes
    ----------
    transformer_ : transformer
        The fitted clone.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Defined when the columns of `X` have names that are all strings.

    Notes
    -----
    The weights are those of ``per_sd`` in a formula. A person with several rows counts once. A
    design with no weights, from `NCCDesign.from_matched`, gives the controls a weight of 1 and the
    cases 0. In `perturb`, each replicate keeps the scale of the original fit.

    Examples
    --------
    >>> from sklearn.preprocessing import StandardScaler
    >>> from sknccs import IPWTransformer, NCCSampler
    >>> from sknccs.datasets import load_flchain
    >>> cohort, y = load_flchain()
    >>> X, y_ncc = NCCSampler(2, random_state=0).fit_resample(cohort[["age"]], y)
    >>> scaler = IPWTransformer(StandardScaler()).fit(X, y_ncc).transformer_
    >>> [round(age) for age in (X["age"].mean(), scaler.mean_[0], cohort["age"].mean())]
    [67, 64, 64]
    """

    def __init__(self, transformer: Any) -> None:
        self.transformer = transformer

    def fit(
        self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None, **params: Any
    ) -> Self:
        """Fit a clone of the transformer, with the weights in `y`.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
        y : structured array of shape (n,)
            A design's `y`, row for row with `X`; after a sampler in a pipeline, the cohort's.
        sample_weight : array-like of shape (n,), optional
            Known sampling weights for a plain `y`; with a design, they multiply its weights.
        **params
            Passed to the transformer's `fit` by metadata routing, if that is enabled.

        Returns
        -------
        self
        """
        self._check_transformer()
        refuse_unrouted(params, self)
        y = training_outcome(X, y)
        outcome = read_outcome(y, sample_weight, need_weights=False)
        check_aligned(X if hasattr(X, "shape") else as_frame(X), y, outcome)
        if sample_weight is None:
            warn_if_no_design(outcome, type(self).__name__)
        if not issparse(X):
            # Once it is rescaled, a code such as -9 can no longer be recognised.
            warn_if_table_has_codes(as_frame(X))
        routed = process_routing(self, "fit", **params).transformer.fit
        weight = Population(outcome).weights("cohort")
        self.transformer_ = clone(self.transformer).fit(X, y, sample_weight=weight, **routed)
        return self

    def transform(self, X: Any) -> Any:
        """Transform any rows with the fitted transformer.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)

        Returns
        -------
        DataFrame or array of shape (n, n_features_out)
        """
        check_is_fitted(self)
        return self.transformer_.transform(X)

    @available_if(lambda self: hasattr(self.transformer, "inverse_transform"))
    def inverse_transform(self, X: Any) -> Any:
        """Undo `transform`, if the transformer can.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features_out)

        Returns
        -------
        array of shape (n, n_features)
        """
        check_is_fitted(self)
        return self.transformer_.inverse_transform(X)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the transformer's output columns.

        Parameters
        ----------
        input_features : array-like of str, optional

        Returns
        -------
        ndarray of str
        """
        check_is_fitted(self)
        return self.transformer_.get_feature_names_out(input_features)

    @property
    def n_features_in_(self) -> int:
        """The number of columns seen in `fit`."""
        return self.transformer_.n_features_in_

    @property
    def feature_names_in_(self) -> Array:
        """The names of the columns seen in `fit`."""
        return self.transformer_.feature_names_in_

    def get_metadata_routing(self) -> MetadataRouter:
        """How metadata reaches the transformer.

        Returns
        -------
        MetadataRouter
        """
        return weighting_router(self, transformer=self.transformer)

    def _check_transformer(self) -> None:
        transformer, name = self.transformer, type(self.transformer).__name__
        if isinstance(transformer, type) or not hasattr(transformer, "transform"):
            raise TypeError(
                f"`transformer` must be one such as `StandardScaler()`, not {transformer!r}."
            )
        if isinstance(transformer, Pipeline | ColumnTransformer | FeatureUnion):
            raise TypeError(
                f"`transformer` is a {name}, whose parts would not get the weights. Put it around "
                "`IPWTransformer(step)`, not inside."
            )
        if isinstance(transformer, IPWTransformer):
            raise TypeError("`transformer` is already an IPWTransformer. Wrap it only once.")
        if not has_fit_parameter(transformer, "sample_weight"):
            raise TypeError(
                f"{name} takes no `sample_weight`, so it would learn from the sample and not the "
                "cohort. Use `StandardScaler`, `KBinsDiscretizer` or `SplineTransformer`; or, if "
                f"what it learns is not reported, use {name} without a wrapper."
            )

    def __sklearn_tags__(self) -> Tags:
        tags, inner = super().__sklearn_tags__(), get_tags(self.transformer)
        tags.target_tags.required = True
        return replace(tags, input_tags=inner.input_tags, transformer_tags=inner.transformer_tags)
