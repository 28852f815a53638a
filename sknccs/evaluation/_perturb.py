"""Standard errors and intervals for anything, by perturbing the design."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import _safe_indexing

from sknccs._numerics.drawing import as_generator
from sknccs._numerics.normal import normal_quantile
from sknccs._parallel import (
    BAD_LUCK,
    Failure,
    Seed,
    read_count,
    run,
    spawn_seeds,
)
from sknccs._protocol import SmallSampleNoise, ends_in_fixed, has_hazards, innermost, is_penalised
from sknccs._tables import examples
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs._warnings import silenced, warn, warn_once
from sknccs.evaluation._refitting import (
    check_takes_design,
    coefficients,
    designed_outcome,
    draw_study,
    evaluate,
    read_statistics,
    refit,
    seeded,
)
from sknccs.outcome._api import Outcome, read_outcome, rewrite


@dataclass(frozen=True, eq=False, repr=False)
class PerturbationResult:
    """What `perturb` returns.

    Attributes
    ----------
    estimate : Series
        Each statistic on the data as they are.
    replicates : DataFrame
        One column for each statistic, and one row for each replicate that did not fail.
    n_failed : int
        How many replicates raised an error or gave a missing value, and were left out.
    """

    estimate: pd.Series
    replicates: pd.DataFrame
    n_failed: int

    @property
    def standard_error(self) -> pd.Series:
        """The standard deviation of each statistic over the replicates."""
        return self.replicates.std().rename("standard_error")

    def confidence_interval(
        self, confidence: float = 0.95, *, method: str = "normal"
    ) -> pd.DataFrame:
        """Two-sided confidence intervals.

        Parameters
        ----------
        confidence : float, default=0.95
        method : {"normal", "percentile"}, default="normal"
            "normal" is the estimate plus or minus a multiple of its standard error.
            "percentile" takes quantiles of the replicates. It never leaves a statistic's range,
            but needs more replicates.

        Returns
        -------
        DataFrame
            The columns `lower` and `upper`, with one row for each statistic.
        """
        margin = normal_quantile(confidence) * self.standard_error
        if method == "normal":
            lower, upper = self.estimate - margin, self.estimate + margin
        elif method == "percentile":
            # With this rule the limits hold the stated share of further replicates, on average.
            tails = [(1 - confidence) / 2, (1 + confidence) / 2]
            lower, upper = np.quantile(self.replicates, tails, axis=0, method="weibull")
        else:
            raise ValueError(f"`method` must be 'normal' or 'percentile', not {method!r}.")
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self.estimate.index)

    def to_frame(self, confidence: float = 0.95, *, method: str = "normal") -> pd.DataFrame:
        """The columns `estimate`, `standard_error`, `lower` and `upper`.

        The parameters are those of `confidence_interval`.
        """
        interval = self.confidence_interval(confidence, method=method)
        return pd.concat([self.estimate, self.standard_error, interval], axis=1)

    def __repr__(self) -> str:
        failed = f" ({self.n_failed:,} more failed)" if self.n_failed else ""
        heading = f"{len(self.replicates):,} perturbed replicates{failed}, 95% intervals"
        return f"{heading}\n{self.to_frame()!r}"


def perturb(
    estimator: Any,
    X: Any,
    y: Array,
    statistics: Any = None,
    *,
    n_resamples: int = 500,
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: bool = True,
) -> PerturbationResult:
    """Estimate the standard errors of coefficients, scores or risks by perturbation resampling.

    Each replicate gives every person a random positive multiplier, and recomputes from those the
    design's weights, the censoring curve, the fit and the statistics (Zhou et al. 2022). Unlike
    a bootstrap of the rows, this allows for how the sample was drawn. The replicates of a weighted
    regression model also get the allowance for a small study that its own standard errors have.

    Scores are computed on the rows that the model was fitted to, so those of a flexible model
    are optimistic. `incremental_value` gives out-of-fold scores with intervals.

    Parameters
    ----------
    estimator : estimator or pipeline
        A clone is fitted to the data and to each replicate; any `random_state` that it leaves
        at None gets one seed for all of them. A `FrozenEstimator` or a `RiskEquation` is only
        scored, which validates a published model. If a pipeline starts with a sampler, one study
        is drawn, and it is that study's rows that are fitted, scored and perturbed.
    X : DataFrame or array of shape (n, n_features)
    y : structured array of shape (n,)
        A design's `y`, or a subset of its rows. A plain outcome is taken as a full cohort.
    statistics : dict of scorers, or one scorer, optional
        Each is called as ``scorer(fitted, X, y)`` and must use the weights in that `y`, as the
        scorers of `sknccs.metrics` do. It returns a number, or a Series, dict or 1-D array whose
        entries are then named ``name[label]``. The text "coefficients" may stand for a scorer,
        and is the default.
    n_resamples : int, default=500
        With 500, a standard error is itself uncertain by about 3%.
    n_jobs : int, optional
        The number of joblib workers. Neither it nor the backend changes the result.
    random_state : int, RandomState or Generator, optional
    progress : bool, default=True
        Whether to show a progress bar once the run has taken a few seconds.

    Returns
    -------
    PerturbationResult
        With `estimate`, `standard_error`, `replicates`, `n_failed` and `confidence_interval`.
        Failed replicates give one warning, or an error if they are more than a tenth.

    Examples
    --------
    >>> from sknccs import IPWCoxRegressor, NCCSampler, perturb
    >>> from sknccs.datasets import load_flchain
    >>> from sknccs.metrics import make_auc_scorer
    >>> cohort, y = load_flchain()
    >>> X, y_ncc = NCCSampler(match="sex", random_state=0).fit_resample(cohort[["age", "sex"]], y)
    >>> statistics = {"coef": "coefficients", "auc": make_auc_scorer(10)}
    >>> result = perturb(IPWCoxRegressor(), X, y_ncc, statistics, n_resamples=20, random_state=0)
    >>> result.estimate.index.tolist()
    ['coef[age]', 'coef[sex]', 'auc']
    >>> lower, upper = result.confidence_interval().loc["auc"]
    >>> bool(0.5 < lower < result.estimate["auc"] < upper < 1)
    True
    """
    n_resamples = read_count(n_resamples, "n_resamples", 2)
    scorers = read_statistics("coefficients" if statistics is None else statistics, "statistics")
    rng = as_generator(random_state)
    with warn_once():
        estimator, X, y = draw_study(estimator, X, y, rng)
        check_takes_design(estimator, "perturb")
        estimator = seeded(estimator, rng)
        perturber = Perturber.of(designed_outcome(X, y, "perturb"))
        fitted = refit(estimator, X, perturber.y)
        _warn_if_penalised(fitted)
        values = evaluate(scorers, fitted, X, perturber.y)
        check_responds(estimator, X, perturber)
        estimate = pd.Series(values, name="estimate", dtype=float).rename_axis("statistic")
        compute = _Statistics(estimator, X, scorers, list(values), SmallSampleNoise(fitted))
        replicates, kept = replicate(
            compute,
            partial(_draw, perturber),
            estimate.to_numpy(),
            n_resamples,
            rng,
            n_jobs=n_jobs,
            progress=progress,
        )
        of_coef = {name: scorer for name, scorer in scorers.items() if scorer is coefficients}
        is_coef = estimate.index.isin(list(evaluate(of_coef, fitted, X, perturber.y)))
        _check_variation(estimate, replicates, is_coef)
    frame = pd.DataFrame(replicates, pd.Index(kept, name="replicate"), estimate.index)
    return PerturbationResult(estimate, frame, n_resamples - len(kept))


def _draw(perturber: Perturber, rng: np.random.Generator) -> tuple[Array, np.random.Generator]:
    """One replicate of `y`, and the generator for the rest of that replicate's draws."""
    return perturber.draw(rng), rng


@dataclass(frozen=True, eq=False)
class _Statistics:
    estimator: Any
    X: Any
    scorers: dict[str | None, Any]
    labels: list[str]
    noise: SmallSampleNoise

    def __call__(self, drawn: tuple[Array, np.random.Generator]) -> Floats:
        y, rng = drawn
        model = refit(self.estimator, self.X, y)
        self.noise.add_to(model, rng)
        values = evaluate(self.scorers, model, self.X, y)
        return np.array([values.get(label, np.nan) for label in self.labels])


def _warn_if_penalised(model: Any) -> None:
    if is_penalised(model):
        warn(
            "The model is penalised, and the intervals from `perturb` ignore the bias that "
            "shrinkage brings: they show how its estimates vary, and may miss the true "
            "coefficients and risks. For intervals that hold them, fit with `alpha=0`."
        )


def _check_variation(estimate: pd.Series, replicates: Floats, is_coef: Bools) -> None:
    still = (replicates == estimate.to_numpy()).all(axis=0)
    if (still | estimate.isna()).all():
        raise ValueError(
            f"None of the statistics ({examples(estimate.index)}) changed when the weights were "
            "perturbed, so every standard error would be 0. The estimator or the scorer must use "
            "the weights in `y`; for a fixed model, ask for a score from `sknccs.metrics`."
        )
    # A coefficient that the lasso always drops is rightly still, and so is an offset's.
    if (suspect := still & (estimate != 0) & ~(is_coef & (estimate == 1))).any():
        warn(
            f"The statistics {examples(estimate.index[suspect])} are the same in every replicate. "
            "Their standard error of 0 is not to be trusted: check that they use the weights in "
            "`y`, and are not at the edge of their range.",
            key="still statistics",
        )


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
    estimate: Floats | None

    def __call__(self, seed: Seed) -> Floats:
        values = self.compute(self.draw(np.random.default_rng(seed)))
        if self.estimate is not None and not np.isfinite(values[np.isfinite(self.estimate)]).all():
            raise ValueError("A statistic was missing or infinite.")
        return values


def replicate(
    compute: Callable[[Any], Floats],
    draw: Callable[[np.random.Generator], Any],
    estimate: Floats | None,
    n_resamples: int,
    rng: np.random.Generator,
    *,
    n_jobs: int | None,
    progress: bool,
) -> tuple[Floats, Ints]:
    """The values of `compute` in the replicates that did not fail, and their numbers.

    `draw` gives the argument of `compute`, from the replicate's own generator. With an `estimate`,
    a replicate also fails if it lacks a value that the estimate has.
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
    if estimate is not None:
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
