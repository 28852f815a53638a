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
# Settings under which scikit-survival's own `fit` does nothing but add plain stages.
_PLAIN = {"subsample": 1.0, "dropout_rate": 0.0, "n_iter_no_change": None, "verbose": 0}


class WeightedCoxLoss:
    """The negative weighted log partial likelihood of some rows, with Breslow's ties."""

    def __init__(self, y: Array, weight: Floats) -> None:
        self.event, self.weight = y["event"], weight
        self.rank = np.unique(y["time"], return_inverse=True)[1]
        self.events_at = np.bincount(self.rank, weight * self.event)

    def _at_risk(self, hazard: Floats) -> Floats:
        total = np.cumsum(np.bincount(self.rank, self.weight * hazard)[::-1])[::-1]
        return np.maximum(total, np.finfo(float).tiny)

    def __call__(self, score: Floats) -> float:
        score = score - score.max()
        at_risk = self._at_risk(np.exp(score))
        return float(self.events_at @ np.log(at_risk) - (self.weight * self.event) @ score)

    def residuals(self, score: Floats) -> Floats:
        """The martingale residuals: the negative gradient, for each unit of a row's weight."""
        hazard = np.exp(score - score.max())
        return self.event - hazard * np.cumsum(self.events_at / self._at_risk(hazard))[self.rank]


def fit_boosting(
    model: Booster,
    matrix: Floats,
    y: Array,
    weight: Floats,
    monitor: Callable[[int, Booster, dict[str, Any]], bool] | None = None,
) -> Booster:
    """Fit an unfitted model with ``loss="coxph"``; with unit weights, as its own `fit` would."""
    parameters, X = model.get_params(), np.ascontiguousarray(matrix, dtype=np.float32)
    # One stage on two rows checks the parameters, and sets the attributes that describe `X`.
    two = [y["event"].argmax()] * 2
    model.set_params(**_PLAIN).fit(X[two], y[two], monitor=lambda *_: True)
    n_stages = _fit_stages(model.set_params(**parameters), X, y, weight, monitor)
    for name in ("estimators_", "train_score_", "oob_scores_", "oob_improvement_"):
        if hasattr(model, name):
            setattr(model, name, getattr(model, name)[:n_stages])
    # A warm start with no stage left to add fits the model's own baseline to the new score.
    model.set_params(**_PLAIN, n_estimators=n_stages, warm_start=True).fit(X, y)
    model.n_estimators_ = n_stages
    return model.set_params(**parameters)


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
    X_train, loss = X[train], WeightedCoxLoss(y[train], weight[train])
    score = np.zeros(len(y))
    held_out_losses: list[float] = []

    def loss_of(rows: Ints) -> float:
        return WeightedCoxLoss(y[rows], weight[rows])(score[rows])

    def step(tree: DecisionTreeRegressor) -> Floats:
        return model.learning_rate * tree.predict(X, check_input=False)

    for stage in range(n_stages):
        dropped = _choose_dropped(model.estimators_[:stage, 0], model.dropout_rate, rng)
        left_out = sum(map(step, dropped), np.zeros(len(y)))
        in_bag = np.ones(len(train), dtype=bool)
        if model.subsample < 1:
            in_bag = rng.permutation(len(train)) < max(1, int(model.subsample * len(train)))
        tree = DecisionTreeRegressor(**options, max_features=model.max_features_, random_state=rng)
        residuals = loss.residuals((score - left_out)[train])
        tree.fit(X_train, residuals, sample_weight=weight[train] * in_bag, check_input=False)
        model.estimators_[stage, 0] = tree

        # With dropout (Rashmi and Gilad-Bachrach 2015), the new tree and the k that were left out
        # together count as k trees. The factors go into their leaves.
        share = 1 / (len(dropped) + 1)
        for scaled, factor in [(tree, share), *((old, 1 - share) for old in dropped)]:
            scaled.tree_.value[...] *= factor
        before = loss_of(train[~in_bag]) if model.subsample < 1 else 0.0
        score += step(tree) - share * left_out

        if model.subsample < 1:
            model.train_score_[stage] = loss_of(train[in_bag])
            model.oob_score_ = model.oob_scores_[stage] = loss_of(train[~in_bag])
            model.oob_improvement_[stage] = before - model.oob_score_
        else:
            model.train_score_[stage] = loss(score[train])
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
