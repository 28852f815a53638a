"""Metadata routing for the estimators that wrap others."""

from __future__ import annotations

from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import (
    MetadataRequest,
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
)


def routing_is_enabled() -> bool:
    return bool(get_config()["enable_metadata_routing"])


def refuse_unrouted(params: dict[str, Any], owner: Any) -> None:
    """Refuse metadata that only routing could deliver."""
    if params and not routing_is_enabled():
        raise ValueError(
            f"{type(owner).__name__}.fit got {sorted(params)}, which it can pass on only through "
            "metadata routing. Call `sklearn.set_config(enable_metadata_routing=True)`, and "
            "request them with `set_fit_request` on the estimator inside."
        )


def fit_to_fit() -> MethodMapping:
    return MethodMapping().add(caller="fit", callee="fit")


def weighting_router(wrapper: Any, **inner: Any) -> MetadataRouter:
    """The routing of a wrapper that takes `sample_weight` itself, and passes on all else.

    The wrapped estimator gets its weights from the wrapper, so it need not request them.
    """
    ((name, estimator),) = inner.items()
    request = get_routing_for_object(estimator)
    if isinstance(request, MetadataRequest) and "sample_weight" in request.fit.requests:
        asked = request.fit.requests["sample_weight"]
        request.fit.add_request(param="sample_weight", alias=False)
    else:
        asked = None
    own = own_request(wrapper)
    if own.fit.requests["sample_weight"] is None:
        own.fit.add_request(param="sample_weight", alias=asked)
    router = MetadataRouter(owner=wrapper).add_self_request(own)
    return router.add(**{name: request}, method_mapping=fit_to_fit())


def own_request(estimator: Any) -> MetadataRequest:
    """A copy of what was set with an estimator's own ``set_*_request`` methods."""
    return get_routing_for_object(BaseEstimator.get_metadata_routing(estimator))


def weight_argument(model: Any, sample_weight: Any) -> dict[str, Any]:
    """The keyword that takes weights to `model`, or to its last step."""
    if sample_weight is None:
        return {}
    prefix = ""
    while isinstance(model, Pipeline) and not routing_is_enabled():
        name, model = model.steps[-1]
        prefix += f"{name}__"
    return {f"{prefix}sample_weight": sample_weight}
