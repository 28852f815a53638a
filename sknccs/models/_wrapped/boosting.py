"""Gradient boosting of trees on the weighted Cox partial likelihood.

scikit-survival's boosting gives `sample_weight` to its trees, but computes their targets from
unweighted risk sets. In a sample that is rich in cases the targets then describe the sample, and
the score goes wrong in shape as well as in level. Here the stages are fitted with weighted risk
sets, under the model's own parameters, and stored in its public attributes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.model_selection import train_test_split
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import check_random_state
from sksurv.ensemble import GradientBoostingSurvivalAnalysis as Booster

from sknccs._compat import fit_with_own_stages, scale_leaves
from sknccs._numerics.fitting.partial_likelihood import LikelihoodPoint, PartialLikelihood
from sknccs._typing import Array, Floats, Ints

_TREE_PARAMETERS = (
    "max_depth",
    "min_samples_split",
    "min_samples_leaf",
    "min_weight_fraction_leaf",
    "min_impurity_decrease",
    "max_leaf_nodes",
    "ccp_alpha",
)


def fit_boosting(
    model: Booster,
    matrix: Floats,
    y: Array,
    weight: Floats,
    monitor: Callable[[int, Booster, dict[str, Any]], bool] | None = None,
) -> Booster:
    """Fit an unfitted model with ``loss="coxph"``; with unit weights, as its own `fit` would."""
    X = np.ascontiguousarray(matrix, dtype=np.float32)
    return fit_with_own_stages(model, X, y, lambda: _fit_stages(model, X, y, weight, monitor))


def likelihood_of_scores(y: Array, weight: Floats) -> Callable[[Floats], LikelihoodPoint]:
    """The weighted partial likelihood of some rows, as a function of their scores."""
    n = len(y)
    likelihood, _ = PartialLikelihood.of_cox(
        np.zeros(n, dtype=np.intp), np.full(n, -np.inf), y["time"], weight * y["event"], weight
    )
    return lambda score: likelihood.at(score[:, None], np.ones(1))


def _fit_stages(model: Booster, X: Array, y: Array, weight: Floats, monitor: Any) -> int:
    """Fill in the model's trees and losses, and return the number of stages."""
    rng, n_stages = check_random_state(model.random_state), model.n_estimators
    train, held_out = np.arange(len(y)), np.arange(0)
    if model.n_iter_no_change is not None:
        train, held_out = train_test_split(
            train,
            test_size=model.validation_fraction,
            stratify=y["event"],
            random_state=model.random_state,
        )
    model.estimators_ = np.empty((n_stages, 1), dtype=object)
    model.train_score_ = np.zeros(n_stages)
    if model.subsample < 1:
        model.oob_scores_, model.oob_improvement_ = np.zeros((2, n_stages))
    options = {name: getattr(model, name) for name in _TREE_PARAMETERS}
    X_train, likelihood = X[train], likelihood_of_scores(y[train], weight[train])
    score = np.zeros(len(y))
    held_out_losses: list[float] = []

    def loss_of(rows: Ints) -> float:
        if not y["event"][rows].any():
            return 0.0
        return -likelihood_of_scores(y[rows], weight[rows])(score[rows]).value

    def step(tree: DecisionTreeRegressor) -> Floats:
        return model.learning_rate * tree.predict(X, check_input=False)

    for stage in range(n_stages):
        dropped = _choose_dropped(model.estimators_[:stage, 0], model.dropout_rate, rng)
        left_out = sum(map(step, dropped), np.zeros(len(y)))
        in_bag = np.ones(len(train), dtype=bool)
        if model.subsample < 1:
            in_bag = rng.permutation(len(train)) < max(1, int(model.subsample * len(train)))
        tree = DecisionTreeRegressor(**options, max_features=model.max_features_, random_state=rng)
        residuals = likelihood((score - left_out)[train]).residuals / weight[train]
        tree.fit(X_train, residuals, sample_weight=weight[train] * in_bag, check_input=False)
        model.estimators_[stage, 0] = tree

        # With dropout (Rashmi and Gilad-Bachrach 2015), the new tree and the k that were left out
        # together count as k trees. The factors go into their leaves.
        share = 1 / (len(dropped) + 1)
        for scaled, factor in [(tree, share), *((old, 1 - share) for old in dropped)]:
            scale_leaves(scaled, factor)
        before = loss_of(train[~in_bag]) if model.subsample < 1 else 0.0
        score += step(tree) - share * left_out

        if model.subsample < 1:
            model.train_score_[stage] = loss_of(train[in_bag])
            model.oob_score_ = model.oob_scores_[stage] = loss_of(train[~in_bag])
            model.oob_improvement_[stage] = before - model.oob_score_
        else:
            model.train_score_[stage] = -likelihood(score[train]).value
        if monitor is not None and monitor(stage, model, locals()):
            break
        if len(held_out):
            recent = held_out_losses[-model.n_iter_no_change :]
            held_out_losses.append(loss_of(held_out))
            has_waited = len(recent) == model.n_iter_no_change
            if has_waited and held_out_losses[-1] + model.tol >= max(recent):
                break
    return stage + 1


def _choose_dropped(trees: Array, rate: float, rng: np.random.RandomState) -> Array:
    """The earlier trees that the next one does not see: each with this chance, and at least one."""
    if not rate or not len(trees):
        return trees[:0]
    chosen = rng.random_sample(len(trees)) < rate
    return trees[chosen] if chosen.any() else trees[rng.randint(len(trees), size=1)]
