"""Giving a perturbed replicate the error that reweighting a small sample cannot show."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator

from sknccs._numerics.normal import symmetric_root
from sknccs._predict import layers
from sknccs._typing import Floats
from sknccs.models._competing.competing_risks import CompetingRisks
from sknccs.models._cox.fit import CoxFit
from sknccs.models._hazards.model import ProportionalHazardsModel
from sknccs.models._horizon.time_specific_glm import TimeSpecificGLM
from sknccs.models._pair import ModelPair


class UnseenError:
    """The part of a fitted model's covariance that is the allowance for a small study.

    Perturbation reweights the people who were sampled, so it cannot show the controls who were
    not. `add_to` moves a replicate's coefficients by a normal draw with that covariance. It serves
    the weighted regression models, wherever they are in the model, and leaves any other alone.
    """

    def __init__(self, model: Any) -> None:
        self._roots = [[_root(fit.unseen) for fit in _fits(part)] for part in _parts(model)]

    def add_to(self, replicate: Any, rng: np.random.Generator) -> None:
        """Change, in place, a clone of the model that was fitted to a replicate."""
        for part, roots in zip(_parts(replicate), self._roots, strict=False):
            for fit, root in zip(_fits(part), roots, strict=False):
                if root is None:
                    continue
                # A step that selects columns may have kept another number of them.
                own = root if len(root) == fit.n_free else _root(fit.unseen)
                if own is not None:
                    fit.move(own @ rng.standard_normal(len(own)))
            if isinstance(part, TimeSpecificGLM | CompetingRisks):
                part._follow_fits()


def is_penalised(model: Any) -> bool:
    """Whether a refit of this fitted model shrinks the coefficients of a hazard model in it."""
    return any(
        isinstance(part, ProportionalHazardsModel) and part._is_penalised for part in _parts(model)
    )


def _root(covariance: Floats | None) -> Floats | None:
    return None if covariance is None else symmetric_root(covariance)


def _parts(model: Any) -> Iterator[Any]:
    """The estimators that a refit changes, each after those that it holds."""
    *wrappers, final = layers(model)
    if any(isinstance(wrapper, FrozenEstimator) for wrapper in wrappers):
        return
    if isinstance(final, CompetingRisks):
        inner = list(final.estimators_.values())
    elif isinstance(final, ModelPair):
        inner = [final.base_, final.extended_]
    else:
        inner = []
    for estimator in inner:
        yield from _parts(estimator)
    yield final


def _fits(estimator: Any) -> list[Any]:
    if isinstance(estimator, TimeSpecificGLM):
        return estimator._fits
    if isinstance(estimator, ProportionalHazardsModel) and isinstance(estimator._hazard, CoxFit):
        return [estimator._hazard]
    return []
