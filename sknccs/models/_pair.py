"""A base model and an extended one, fitted side by side."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import (
    UNUSED,
    MetadataRequest,
    MetadataRouter,
    get_routing_for_object,
    process_routing,
)
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from sknccs._predict import predict_cumulative_risk, predict_risk_interval, predict_score
from sknccs._protocol import innermost, unwrap
from sknccs._typing import Array, Floats
from sknccs._warnings import warn_once
from sknccs.models._base import SurvivalEstimator
from sknccs.models._intervals import RiskInterval
from sknccs.models._wrapped.routing import (
    fit_to_fit,
    own_request,
    refuse_unrouted,
    routing_is_enabled,
    weight_argument,
)
from sknccs.outcome._api import training_outcome


def _extended_has(method: str) -> Callable[[ModelPair], bool]:
    return lambda pair: hasattr(innermost(pair), method)


class ModelPair(SurvivalEstimator):
    """Two models fitted on the same rows; it predicts as the extended one.

    A score that compares two models, such as the net reclassification improvement, can then be
    cross-validated or perturbed, with both refitted each time.

    Parameters
    ----------
    base, extended : estimators
        Both get all of `X`, so `base` is usually a pipeline that first selects its columns.

    Attributes
    ----------
    base_, extended_ : estimators
        The fitted clones.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Defined when the columns of `X` have names that are all strings.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn.compose import make_column_transformer
    >>> from sklearn.pipeline import make_pipeline
    >>> from sknccs import IPWCoxRegressor, ModelPair, make_outcome
    >>> X = pd.DataFrame({"age": [70, 61, 58, 66, 64, 55], "marker": [1, 3, 1, 0, 2, 1]})
    >>> y = make_outcome([1, 1, 1, 0, 1, 0], [1, 2, 3, 4, 5, 6])
    >>> base = make_pipeline(make_column_transformer(("passthrough", ["age"])), IPWCoxRegressor())
    >>> pair = ModelPair(base, IPWCoxRegressor()).fit(X, y, sample_weight=[1, 1, 1, 5, 1, 5])
    >>> len(pair.base_[-1].coef_), len(pair.extended_.coef_)
    (1, 2)
    """

    def __init__(self, base: Any, extended: Any) -> None:
        self.base = base
        self.extended = extended

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None, **params: Any) -> Self:
        """Fit a clone of each model.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)
        y : structured array of shape (n,)
        sample_weight : array-like of shape (n,), optional
            Passed to both models; in a pipeline, to its last step. With metadata routing, a model
            that has said whether it wants weights is treated as it asked.
        **params
            Passed by metadata routing, if that is enabled, to the models that request them.

        Returns
        -------
        self
        """
        for name, model in (("base", self.base), ("extended", self.extended)):
            if not hasattr(model, "fit"):
                raise TypeError(
                    f"`{name}` must be an estimator, not {type(model).__name__}. To fit on some "
                    "of the columns, use a pipeline that begins with a `ColumnTransformer`."
                )
        # The design is taken off the index here, since a step of either model may drop the index.
        y = training_outcome(X, y)
        to_base, to_extended = self._route(sample_weight, params)
        with warn_once():
            self.base_ = clone(self.base).fit(X, y, **to_base)
            self.extended_ = clone(self.extended).fit(X, y, **to_extended)
        self._note_columns(X)
        return self

    def _stands_for(self) -> Any:
        return getattr(self, "extended_", self.extended)

    def _compared(self) -> tuple[Any, Any] | None:
        return (self.base_, self.extended_) if hasattr(self, "extended_") else None

    def _parts(self) -> list[Any]:
        return list(self._compared() or ())

    def _route(self, sample_weight: Any, params: dict[str, Any]) -> list[dict[str, Any]]:
        """The keywords for the `fit` of the base model, and of the extended one."""
        refuse_unrouted(params, self)
        if not routing_is_enabled():
            return [weight_argument(model, sample_weight) for model in (self.base, self.extended)]
        if sample_weight is not None:
            params = params | {"sample_weight": sample_weight}
        routed = process_routing(self._router(weights_by_default=True), "fit", **params)
        return [routed.base.fit, routed.extended.fit]

    def get_metadata_routing(self) -> MetadataRouter:
        """How metadata reaches the two models.

        Each gets what its own `set_fit_request` asks for, and `score` gets the weights if the
        extended model's `set_score_request` asks for them. The pair's own requests for
        `sample_weight` stand in for those that the models have not made.

        Returns
        -------
        MetadataRouter
        """
        asked = own_request(self).fit.requests["sample_weight"]
        return self._router(weights_by_default=None if asked is None else asked is not False)

    def _router(self, weights_by_default: bool | None) -> MetadataRouter:
        router, own, undecided = MetadataRouter(owner=self), own_request(self), False
        for name in ("base", "extended"):
            request = get_routing_for_object(getattr(self, name))
            is_consumer = isinstance(request, MetadataRequest)
            if is_consumer and request.fit.requests.get("sample_weight", False) is None:
                request.fit.add_request(param="sample_weight", alias=weights_by_default)
                undecided = True
            router.add(**{name: request}, method_mapping=fit_to_fit())
        # Left unset, the pair's request makes an enclosing router refuse weights.
        if own.fit.requests["sample_weight"] is None and not undecided:
            own.fit.add_request(param="sample_weight", alias=UNUSED)
        final = innermost(self.extended)
        scoring = own_request(final).score.requests if isinstance(final, BaseEstimator) else {}
        if own.score.requests["sample_weight"] is None:
            own.score.add_request(param="sample_weight", alias=scoring.get("sample_weight"))
        return router.add_self_request(own)

    def predict(self, X: Any) -> Floats:
        """The extended model's risk score: higher is riskier."""
        check_is_fitted(self)
        return predict_score(self.extended_, X)

    def predict_cumulative_risk(self, X: Any, times: ArrayLike, *, start: Any = None) -> Floats:
        """The extended model's chance of an event in ``(start, start + t]``."""
        check_is_fitted(self)
        return predict_cumulative_risk(self.extended_, X, times, start=start)

    @available_if(_extended_has("predict_risk_interval"))
    def predict_risk_interval(
        self, X: Any, times: ArrayLike, *, start: Any = None, confidence: float = 0.95
    ) -> RiskInterval:
        """The extended model's risks, with confidence intervals."""
        check_is_fitted(self)
        return predict_risk_interval(self.extended_, X, times, start=start, confidence=confidence)

    @available_if(_extended_has("predict_survival_function"))
    def predict_survival_function(self, X: Any, return_array: bool = False) -> Array:
        """The extended model's survival curves."""
        check_is_fitted(self)
        final, X = unwrap(self.extended_, X)
        return final.predict_survival_function(X, return_array=return_array)

    @available_if(_extended_has("predict_cumulative_hazard_function"))
    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> Array:
        """The extended model's cumulative hazards."""
        check_is_fitted(self)
        final, X = unwrap(self.extended_, X)
        return final.predict_cumulative_hazard_function(X, return_array=return_array)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        models = (self.base, self.extended)
        tags.input_tags.allow_nan = all(get_tags(model).input_tags.allow_nan for model in models)
        return tags
