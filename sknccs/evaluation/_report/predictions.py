"""A model's out-of-fold predictions, and how they change in a perturbed replicate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing

from sknccs._numerics.fitting.reweighted_cox import CoxRows, ReweightedCox, first_cause_chance
from sknccs._numerics.normal import symmetric_root
from sknccs._numerics.ties import just_after
from sknccs._predict import layers, predict_score, unwrap
from sknccs._typing import Array, Floats, Ints
from sknccs._warnings import collected, warn
from sknccs.evaluation._kfold import Folds
from sknccs.evaluation._resampling.refitting import is_fixed, refit
from sknccs.metrics._api import Entries
from sknccs.models import CompetingRisks, IPWCoxRegressor, IPWTransformer
from sknccs.models._api import FittedHazards, UnseenError
from sknccs.outcome._api import Outcome, rewrite

_COMPETING_PERIODS = 4
_HIGHEST_RISK = 1 - 1e-12  # a skewed marker can round a risk to 1, which has no log odds
# Transformers from these modules learn nothing from the outcome or its weights.
_UNSUPERVISED = tuple(
    f"sklearn.{name}"
    for name in ("compose", "decomposition", "impute", "pipeline", "preprocessing")
)


class Arm(NamedTuple):
    """One of the two models, and the columns that it gets."""

    estimator: Any
    X: Any


class Predictions(NamedTuple):
    """For each row, the risk by the horizon, and the score that the C-index ranks by."""

    risk: Floats
    score: Floats | None


# Gives a model's predictions in a perturbed replicate of the outcome. The integer seeds the draw of
# its `UnseenError`. All folds get the same draw, since they lack the same unsampled controls.
Replicator = Callable[[Outcome, int], Predictions]


@dataclass(frozen=True, eq=False)
class CrossFitter:
    """Fits a model to each training fold, and predicts for its test rows."""

    arm: Arm
    y: Array
    folds: Folds
    entries: Entries
    time: float

    def fit(self, y: Array) -> list[Any]:
        estimator, X = self.arm
        with collected() as warned:
            fits = [refit(estimator, _safe_indexing(X, train), y[train]) for train, _ in self.folds]
        for (category, _), message in warned.items():
            # The report's hazard ratios are not the folds', and their own fit warns if need be.
            if "on a handful of people: the values" not in message:
                warn(message, category)
        return fits

    def predict(self, models: list[Any]) -> Predictions:
        *_, final = layers(self.arm.estimator)
        has_score, X = hasattr(final, "predict"), self.arm.X
        risk, score = np.empty((2, len(self.y)))
        for (_, test), model in zip(self.folds, models, strict=True):
            risk[test] = self.entries.risk(model, X, test, self.time)
            if has_score:
                score[test] = predict_score(model, _safe_indexing(X, test))
        risk = np.minimum(risk, _HIGHEST_RISK)
        if has_score:
            return Predictions(risk, score)
        # Risks from different ages at entry do not rank people who are at risk at the same age.
        return Predictions(risk, risk if self.entries.start is None else None)

    def replicator(self, outcome: Outcome, models: list[Any], original: Predictions) -> Replicator:
        """The fastest way to get this model's replicates; `models` are its fits to `outcome`."""
        if is_fixed(self.arm.estimator):
            return _Reweighted(original, [])
        if not _has_influence_values(self.arm.estimator):
            return _Refitted(self, [UnseenError(model) for model in models])
        folds = zip(self.folds, models, strict=True)
        return _Reweighted(original, [_Fold(self, outcome, *rows, fit) for rows, fit in folds])


@dataclass(frozen=True, eq=False)
class _Refitted:
    """The `Replicator` that suits any estimator: it clones and refits in every fold."""

    fitter: CrossFitter
    unseen: list[UnseenError]

    def __call__(self, replicate: Outcome, seed: int) -> Predictions:
        fitter = self.fitter
        models = fitter.fit(rewrite(fitter.y, design=replicate.design, weight=replicate.weight))
        for error, model in zip(self.unseen, models, strict=True):
            error.add_to(model, np.random.default_rng(seed))
        return fitter.predict(models)


def _has_influence_values(estimator: Any) -> bool:
    """Whether the weights reach the predictions only through Cox models without a lasso."""
    *wrappers, final = layers(estimator)
    if not all(isinstance(w, Pipeline) and _is_unsupervised(w[:-1]) for w in wrappers):
        return False
    if type(final) is CompetingRisks:
        parts = (final.estimator, final.competing_estimator or final.estimator)
        return final.cohort is None and all(map(_has_influence_values, parts))
    return type(final) is IPWCoxRegressor and not final.l1_ratio


def _is_unsupervised(steps: Pipeline) -> bool:
    parts = [part for part in steps.get_params().values() if hasattr(part, "fit")]
    kinds = {type(part) for part in parts} - {IPWTransformer}  # its transformer is among the parts
    return all(kind.__module__.startswith(_UNSUPERVISED) for kind in kinds)


class _Fold:
    """The factors by which new weights change one fit's predictions for its test rows.

    The first half of the factors is for the risks by the horizon. The second is for the scores,
    which compare the rows from the start of follow-up to the model's reference time.
    """

    def __init__(
        self, fitter: CrossFitter, outcome: Outcome, train: Ints, test: Ints, fitted: Any
    ) -> None:
        self.train, self.test = train, test
        model, X = unwrap(fitted, fitter.arm.X)
        self.is_competing = isinstance(model, CompetingRisks)
        rows, entries = outcome.follow_up.take(train), fitter.entries
        by_cause = [(model, X, rows.event)]
        if self.is_competing:
            causes = sorted(model.estimators_, key=lambda cause: cause != model.cause)
            by_cause = [(*unwrap(model.estimators_[k], X), rows.cause == k) for k in causes]

        start = np.zeros(len(test)) if entries.start is None else entries.start[test]
        begin = np.r_[start, np.zeros(len(test))]
        end = np.r_[start + fitter.time, np.full(len(test), model.reference_time_)]
        n_periods = _COMPETING_PERIODS if self.is_competing else 1
        edges = just_after(np.linspace(begin, end, n_periods + 1))
        edges[0, 0 if entries.start is None else len(test) :] = -np.inf  # events at 0 count
        after, until = edges[:-1].ravel(), edges[1:].ravel()
        target, weight = np.tile(np.r_[entries.first[test], test], n_periods), outcome.weight[train]
        self._models, roots = [], []
        for cox, table, event in by_cause:
            hazards = FittedHazards(cox)
            matrix = hazards.matrix(table)
            stratum, Z = hazards.strata(matrix, table), matrix - matrix.mean(axis=0)
            fit: Any = hazards.fit
            roots.append(_root(fit.added_covariance, Z[train].std(axis=0)))
            self._models.append(
                ReweightedCox(
                    CoxRows(Z[train], stratum[train], rows.entry, rows.time),
                    event,
                    weight,
                    np.nan_to_num(cox.coef_),
                    fit.coef_contributions,
                    CoxRows(Z[target], stratum[target], after, until),
                )
            )
        self._roots, self.shape = roots, (len(roots), max(map(len, roots)))
        self._original = self._chance(weight, np.zeros(self.shape)) + 1e-300

    def factors(self, weight: Floats, normal: Floats) -> tuple[Floats, Floats]:
        """`normal`, of at least `shape`, holds standard normal draws for the unseen error."""
        ratio = (self._chance(weight[self.train], normal) + 1e-300) / self._original
        return ratio[: len(self.test)], ratio[len(self.test) :]

    def _chance(self, weight: Floats, normal: Floats) -> Floats:
        """Exact for one cause. Several are taken as proportional within each of a few periods."""
        parts = zip(self._models, self._roots, normal, strict=False)
        own, *others = (model.at(weight, root @ draw[: len(root)]) for model, root, draw in parts)
        if self.is_competing:
            hazards = np.array([own, *others])
            return first_cause_chance(hazards.reshape(len(hazards), _COMPETING_PERIODS, -1))
        n = len(self.test)
        own[:n] = -np.expm1(-own[:n])  # the score is on the scale of the log hazard
        return own


def _root(covariance: Floats, scale: Floats) -> Floats:
    """A square root that is symmetric for the standardised columns, as `UnseenError`'s is."""
    scale = np.where(scale > 0, scale, 1)[:, None]
    return symmetric_root(covariance * scale * scale.T) / scale


@dataclass(frozen=True, eq=False)
class _Reweighted:
    """The `Replicator` for Cox models, and with no folds for a fixed model."""

    original: Predictions
    folds: list[_Fold]

    def __call__(self, replicate: Outcome, seed: int) -> Predictions:
        if not self.folds:
            return self.original
        risk, score = self.original
        assert score is not None
        on_risk, on_score = np.empty((2, len(risk)))
        shape = np.max([fold.shape for fold in self.folds], axis=0)
        normal = np.random.default_rng(seed).standard_normal(shape)
        for fold in self.folds:
            on_risk[fold.test], on_score[fold.test] = fold.factors(replicate.weight, normal)
        score = score * on_score if self.folds[0].is_competing else score + np.log(on_score)
        return Predictions(np.minimum(risk * on_risk, _HIGHEST_RISK), score)
