"""The perturbed replicates of `incremental_value`: of the out-of-fold risks, and the measures."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sknccs._numerics.fitting.reweighted_cox import CoxRows, ReweightedCox, first_cause_chance
from sknccs._numerics.normal import symmetric_root
from sknccs._numerics.ties import just_after
from sknccs._protocol import (
    SmallSampleNoise,
    cause_models,
    ends_in_fixed,
    fitted_hazards,
    is_reweightable,
    unwrap,
)
from sknccs._typing import Floats, Ints
from sknccs.evaluation._evaluation import MeanScores
from sknccs.evaluation._out_of_fold import HIGHEST_RISK, CrossFit, CrossFitter
from sknccs.evaluation._perturb import Perturber, replicate
from sknccs.metrics._api import Predictions
from sknccs.outcome._api import Folds, Horizon, Outcome, rewrite

_COMPETING_PERIODS = 4
# Without refits, one replicate in this many is computed in full, and never fewer than the second.
_ONE_IN, _FEWEST_IN_FULL = 7, 70
_MOST_UNDEFINED = 0.1  # a measure that is undefined in more of the replicates gets no interval

# Gives a model's predictions in a perturbed replicate of the outcome. The integer seeds its
# small-sample noise. All folds get the same noise, since they lack the same unsampled controls.
Replicator = Callable[[Outcome, int], Predictions]


@dataclass(frozen=True, eq=False)
class PairScores:
    """The report's numbers as one vector: each model's, their differences, and the paired ones."""

    base: MeanScores
    extended: MeanScores
    paired: MeanScores

    @property
    def values(self) -> Floats:
        return self.join(self.base.values, self.extended.values, self.paired.values)

    @staticmethod
    def join(base: Floats, extended: Floats, paired: Floats) -> Floats:
        return np.concatenate([base, extended, extended - base, paired], axis=-1)

    def frames(self, errors: Floats, z: float) -> list[pd.DataFrame]:
        """A table for each of the four parts, from the standard errors of `values`."""
        ends, values = len(self.base.values) * np.arange(1, 4), self.values
        limits = np.split(values[:, None] + np.outer(errors, [-z, z]), ends)
        by_part = np.split(errors, ends)
        limits[:2] = self.base.limits(by_part[0], z), self.extended.limits(by_part[1], z)
        sources = (self.base, self.extended, self.base, self.paired)
        parts = zip(sources, np.split(values, ends), by_part, limits, strict=True)
        return [scores.frame(*columns) for scores, *columns in parts]


@dataclass(frozen=True, eq=False)
class PairReplicates:
    """Computes `PairScores.values` in perturbed replicates of the outcome.

    `slopes` holds their derivatives in the rows' weights, with the risks fixed.
    """

    scores: PairScores
    horizon: Horizon
    replicators: list[list[Replicator]]  # by model, and by repeat of cross-validation
    slopes: Floats
    needs_refits: bool

    @classmethod
    def of(cls, scores: PairScores, horizon: Horizon, models: list[CrossFit]) -> PairReplicates:
        outcome = horizon.adjustment.status.outcome
        replicators = [
            [make_replicator(model, k, outcome) for k in range(len(model.repeats))]
            for model in models
        ]
        influence = scores.join(
            scores.base.influence, scores.extended.influence, scores.paired.influence
        )
        weight = np.where(outcome.weight > 0, outcome.weight, 1)
        slopes = np.nan_to_num(influence[: len(outcome)]) / weight[:, None]
        return cls(scores, horizon, replicators, slopes, any(map(needs_refits, models)))

    def standard_errors(
        self, perturber: Perturber, n: int, rng: np.random.Generator, options: dict[str, Any]
    ) -> tuple[Floats, int]:
        """The standard deviations over `n` replicates, and how many of those failed.

        The replicates that are computed in full are regressed on their linear parts. The variance
        is that of the residuals, plus that of the fitted line over all the replicates.
        """
        n_full = n if self.needs_refits else min(n, max(n // _ONE_IN, _FEWEST_IN_FULL))
        both, kept = replicate(self.in_full, perturber.draw_with_seed, None, n_full, rng, **options)
        full, linear = (np.ma.masked_invalid(part) for part in np.hsplit(both, 2))
        variance = full.var(axis=0, ddof=1)
        if n > n_full:
            others, _ = replicate(
                self.linear_part, perturber.draw_with_seed, None, n - n_full, rng, **options
            )
            overall = np.vstack([linear, others]).var(axis=0, ddof=1)
            linear = np.ma.masked_where(full.mask, linear)
            own = linear.var(axis=0, ddof=1)
            covariance = (full.anom(axis=0) * linear.anom(axis=0)).sum(axis=0) / (full.count(0) - 1)
            variance += ((covariance / own) ** 2 * (overall - own)).filled(0)
        is_known = full.count(axis=0) >= (1 - _MOST_UNDEFINED) * len(full)
        errors = np.sqrt(np.maximum(variance.filled(np.nan), 0))
        return np.where(is_known, errors, np.nan), n_full - len(kept)

    def linear_part(self, drawn: tuple[Outcome, int]) -> Floats:
        return drawn[0].weight @ self.slopes

    def in_full(self, drawn: tuple[Outcome, int]) -> Floats:
        """The values, and then their linear parts."""
        outcome, seed = drawn
        scores, horizon = self.scores, self.horizon.adjustment.weigh(outcome)
        base, extended = ([each(outcome, seed) for each in repeats] for repeats in self.replicators)
        values = scores.join(
            scores.base.replicate(outcome, horizon, base),
            scores.extended.replicate(outcome, horizon, extended),
            scores.paired.replicate(outcome, horizon, extended, base),
        )
        return np.append(values, self.linear_part(drawn))


def make_replicator(model: CrossFit, repeat: int, outcome: Outcome) -> Replicator:
    """The fastest way to get a model's replicates in one repeat of cross-validation."""
    fitter, folds, fits = model.fitter, model.repeats[repeat], model.fits[repeat]
    original = model.predictions[0][repeat]
    if model.is_fixed:
        return _Reweighted(original, [])
    if needs_refits(model):
        return _Refitted(fitter, folds, [SmallSampleNoise(fit) for fit in fits])
    pairs = zip(folds, fits, strict=True)
    return _Reweighted(original, [_Fold(fitter, outcome, *rows, fit) for rows, fit in pairs])


def needs_refits(model: CrossFit) -> bool:
    """Whether the model must be refitted in every fold of every replicate."""
    if model.is_fixed:
        return False
    estimator, fitted = model.candidate.estimator, model.fits[0][0]
    return ends_in_fixed(estimator) or not is_reweightable(fitted) or model.chooses_by_outcome


@dataclass(frozen=True, eq=False)
class _Refitted:
    """The `Replicator` that suits any estimator: it clones and refits in every fold."""

    fitter: CrossFitter
    folds: Folds
    noises: list[SmallSampleNoise]

    def __call__(self, perturbed: Outcome, seed: int) -> Predictions:
        y = rewrite(self.fitter.y, design=perturbed.design, weight=perturbed.weight)
        fitter = replace(self.fitter, y=y)
        fits = [fitter.fit(train) for train, _ in self.folds]
        for noise, fit in zip(self.noises, fits, strict=True):
            noise.add_to(fit, np.random.default_rng(seed))
        return fitter.cross_predict(self.folds, fits)[0]


class _Fold:
    """The factors by which new weights change one fit's predictions for its test rows.

    The first half of the factors is for the risks by the horizon. The second is for the scores,
    which compare the rows from the start of follow-up to the model's reference time.
    """

    def __init__(
        self, fitter: CrossFitter, outcome: Outcome, train: Ints, test: Ints, fitted: Any
    ) -> None:
        self.train, self.test = train, test
        model, X = unwrap(fitted, fitter.candidate.X)
        causes = cause_models(model)
        self.is_competing = bool(causes)
        rows, entries = outcome.follow_up.take(train), fitter.entries
        by_cause = [(model, X, rows.event)]
        if self.is_competing:
            by_cause = [(*unwrap(part, X), rows.cause == k) for k, part in causes.items()]

        start = np.zeros(len(test)) if entries.start is None else entries.start[test]
        begin = np.r_[start, np.zeros(len(test))]
        end = np.r_[start + fitter.times[0], np.full(len(test), model.reference_time_)]
        n_periods = _COMPETING_PERIODS if self.is_competing else 1
        edges = just_after(np.linspace(begin, end, n_periods + 1))
        edges[0, 0 if entries.start is None else len(test) :] = -np.inf  # events at 0 count
        after, until = edges[:-1].ravel(), edges[1:].ravel()
        target, weight = np.tile(np.r_[entries.first[test], test], n_periods), outcome.weight[train]
        self._models, roots = [], []
        for cox, table, event in by_cause:
            hazards = fitted_hazards(cox)
            matrix = hazards.matrix(table)
            stratum, Z = hazards.strata(matrix, table), matrix - matrix.mean(axis=0)
            fit = hazards.fit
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
        """`normal`, of at least `shape`, holds standard normal draws for the small-sample noise."""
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
    """A square root that is symmetric for the standardised columns, as in `SmallSampleNoise`."""
    scale = np.where(scale > 0, scale, 1)[:, None]
    return symmetric_root(covariance * scale * scale.T) / scale


@dataclass(frozen=True, eq=False)
class _Reweighted:
    """The `Replicator` for Cox models, and with no folds for a fixed model."""

    original: Predictions
    folds: list[_Fold]

    def __call__(self, perturbed: Outcome, seed: int) -> Predictions:
        if not self.folds:
            return self.original
        risk, score = self.original
        assert score is not None
        on_risk, on_score = np.empty((2, len(risk)))
        shape = np.max([fold.shape for fold in self.folds], axis=0)
        normal = np.random.default_rng(seed).standard_normal(shape)
        for fold in self.folds:
            on_risk[fold.test], on_score[fold.test] = fold.factors(perturbed.weight, normal)
        score = score * on_score if self.folds[0].is_competing else score + np.log(on_score)
        return Predictions(np.minimum(risk * on_risk, HIGHEST_RISK), score)
