"""Perturbed replicates of a `y`, and of whatever is computed from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils import _safe_indexing

from sknccs._parallel import (
    BAD_LUCK,
    Failure,
    Seed,
    run,
    spawn_seeds,
)
from sknccs._protocol import ends_in_fixed, has_hazards, innermost
from sknccs._typing import Array, Floats, Ints
from sknccs._warnings import silenced, warn
from sknccs.evaluation._resampling.refitting import refit
from sknccs.outcome._api import Outcome, read_outcome, rewrite

# The largest share of replicates that may fail. Failures are extreme, so the rest vary too little.
_MOST_FAILURES = 0.1


@dataclass(frozen=True, eq=False)
class Perturber:
    """Draws replicates of a `y` that carries a design.

    `ratio` is that of its weights to the design's, which is not 1 if they were edited.
    """

    y: Array
    outcome: Outcome
    ratio: Floats

    @classmethod
    def of(cls, y: Array) -> Perturber:
        outcome = read_outcome(y, need_weights=False)
        assert outcome.design is not None
        if outcome.has_repeats:
            raise ValueError(
                "`y` has some of its design's rows more than once, as in a bootstrap, and "
                "perturbation would move the copies together. Pass the study's own rows; or, to "
                "count copies as separate people, use `with_weights` on a plain outcome."
            )
        designed = outcome.as_designed.weight[outcome.row]
        if n := np.count_nonzero((designed == 0) & (outcome.weight != 0)):
            raise ValueError(
                f"`y` gives weight to {n:,} rows that have none in its design, so they cannot be "
                "perturbed. Use `design.reweight`, or `with_weights` on a plain outcome."
            )
        ratio = np.divide(outcome.weight, designed, out=np.ones(len(y)), where=designed > 0)
        return cls(y, outcome, ratio)

    def draw(self, rng: np.random.Generator) -> Array:
        """One replicate of `y`."""
        perturbed = self._draw_outcome(rng)
        return rewrite(self.y, design=perturbed.design, weight=perturbed.weight)

    def draw_with_seed(self, rng: np.random.Generator) -> tuple[Outcome, int]:
        """The same replicate, not written into a `y`, and a seed for its other random draws."""
        return self._draw_outcome(rng), int(rng.integers(2**63))

    def _draw_outcome(self, rng: np.random.Generator) -> Outcome:
        perturbed = self.outcome.replicate(rng)
        return replace(perturbed, weight=perturbed.weight * self.ratio)


@dataclass(frozen=True, eq=False)
class _Replicate:
    compute: Callable[[Any], Floats]
    draw: Callable[[np.random.Generator], Any]
    estimate: Floats

    def __call__(self, seed: Seed) -> Floats:
        values = self.compute(self.draw(np.random.default_rng(seed)))
        if not np.isfinite(values[np.isfinite(self.estimate)]).all():
            raise ValueError("A statistic was missing or infinite.")
        return values


def replicate(
    compute: Callable[[Any], Floats],
    draw: Callable[[np.random.Generator], Any],
    estimate: Floats,
    n_resamples: int,
    rng: np.random.Generator,
    *,
    n_jobs: int | None,
    progress: bool,
) -> tuple[Floats, Ints]:
    """The values of `compute` in the replicates that did not fail, and their numbers.

    `draw` gives the argument of `compute`, from the replicate's own generator.
    """
    job, seeds = _Replicate(compute, draw, estimate), spawn_seeds(rng, n_resamples)
    results = run(job, seeds, n_jobs=n_jobs, progress=progress, noun="replicates")
    failures = [result for result in results if isinstance(result, Failure)]
    if failures:
        count = f"{len(failures):,} of the {n_resamples:,} replicates failed"
        advice = (
            f"Try a simpler model or an earlier horizon. The first error: {failures[0].message}"
        )
        if len(failures) > _MOST_FAILURES * n_resamples:
            raise ValueError(f"{count}, too many to trust the rest. {advice}")
        message = f"{count} and are left out, so the standard errors may be too small. {advice}"
        warn(message, key="failed replicates")
    kept = np.flatnonzero([not isinstance(result, Failure) for result in results])
    values = np.array([results[i] for i in kept])
    values[:, ~np.isfinite(estimate)] = np.nan
    return values, kept


def check_responds(estimator: Any, X: Any, perturber: Perturber) -> None:
    """Refuse an estimator that learns from the rows, but learns the same whatever they weigh."""
    # A lasso that keeps no column responds too, though its scores do not show it.
    if ends_in_fixed(estimator) or has_hazards(estimator):
        return
    y = perturber.y

    def learned(rows: Any, outcome: Array) -> Any:
        try:
            model = refit(estimator, rows, outcome)
        except BAD_LUCK:
            return None
        return model.predict(X) if hasattr(model, "predict") else getattr(model, "coef_", None)

    with silenced():
        original = learned(X, y)
        perturbed = learned(X, perturber.draw(np.random.default_rng(0)))
        if original is None or not np.array_equal(original, perturbed):
            return
        half = np.arange(0, len(y), 2)
        if np.array_equal(original, learned(_safe_indexing(X, half), y[half])):
            return  # it learns nothing from the data, like a published score
    raise ValueError(
        f"This {type(innermost(estimator)).__name__} gives the same fit when the weights in `y` "
        "change, so it ignores the design, and its own error would count as 0. Fit it with "
        "`y['weight']`, or wrap it in `IPWEstimator`; to score a fitted model as it is, use "
        "`FrozenEstimator`."
    )
