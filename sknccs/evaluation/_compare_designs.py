"""Planning a study: what each design would cost, and how much precision it would keep."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils import _safe_indexing

from sknccs._numerics.drawing import as_generator
from sknccs._numerics.normal import normal_quantile
from sknccs._parallel import (
    Failure,
    Seed,
    read_count,
    run,
    spawn_seeds,
)
from sknccs._predict import predict_cumulative_risk, predict_risk_interval
from sknccs._protocol import innermost
from sknccs._tables import as_frame, examples
from sknccs._typing import Array, Floats
from sknccs._warnings import warn, warn_once
from sknccs.design import Design, full_cohort
from sknccs.evaluation._perturb import Perturber, check_responds, replicate
from sknccs.evaluation._refitting import (
    check_takes_design,
    coefficients,
    evaluate,
    has_coefficients,
    read_statistics,
    refit,
    seeded,
)
from sknccs.metrics._api import Entries
from sknccs.outcome._api import read_horizons, read_outcome
from sknccs.plotting import DesignComparisonDisplay
from sknccs.sampling._api import Sampler

_LIMITS = re.compile(r"\[(<=|>|[-\d.]+ to) [-\d.]+\]")
_PERCENTILES = (10, 50, 90)
# So narrow an interval is symmetric, and its width gives the delta method's standard error.
_NARROW = 0.01


def compare_designs(
    samplers: Any,
    estimator: Any,
    X: Any,
    y: Array,
    *,
    times: ArrayLike | None = None,
    profiles: Any = None,
    start: ArrayLike | None = None,
    scoring: Any = None,
    adjust: Any = None,
    estimators: Mapping[Any, Any] | None = None,
    n_draws: int = 100,
    n_resamples: int = 200,
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: bool = True,
) -> DesignComparison:
    """Compare candidate designs by drawing each of them many times from one cohort.

    Each draw is analysed as a real study would be, from its own rows and weights. The bias is the
    mean over draws minus the full cohort's estimate. A study's variance is that of the full
    cohort's estimate, V, plus the variance between draws, D, so its efficiency is ``V / (V + D)``.
    At an efficiency of 0.5, the study is as precise as measuring all of a cohort half the size.

    Parameters
    ----------
    samplers : dict or list of samplers
        The candidates, by name; a list's are named by their repr. Their own `random_state` is
        not used. All get the same seeds, so two equal samplers draw the same studies.
    estimator : estimator or pipeline
        Fitted to the full cohort for reference, and to each draw.
    X : DataFrame or array of shape (n, n_features)
        A cohort, real or simulated, measured in full. The samplers and the estimator all get it.
    y : structured array of shape (n,)
        Its outcome.
    times : float or array-like, optional
        Horizons at which to compare absolute risks.
    profiles : DataFrame or array, optional
        Whose risks: rows like those of `X`. By default, the members of the cohort at the 10th,
        50th and 90th percentiles of the full cohort's risk.
    start : float or array-like, optional
        Where the profiles' horizons count from. The default profiles start at their own entry.
    scoring : dict of scorers, optional
        Scores to compare, as `statistics` in `perturb`.
    adjust : callable or dict of callables, optional
        Takes each drawn design and returns the one to analyse, as in
        ``lambda design: design.calibrate(X[cheap])``. A dict applies to the candidates it names.
    estimators : dict, optional
        Another estimator for the candidates it names, such as `LangholzBorgan`. Coefficients are
        paired with those of `estimator` by name.
    n_draws : int, default=100
        With 100, an efficiency near 0.5 is uncertain by about 0.035.
    n_resamples : int, default=200
        The perturbations that give V for scores, and for whatever else has no formula for it.
    n_jobs : int, optional
        The number of joblib workers. Neither it nor the backend changes the result.
    random_state : int, RandomState or Generator, optional
    progress : bool, default=True
        Whether to show a progress bar once a run has taken a few seconds.

    Returns
    -------
    DesignComparison
        With `to_frame` and `plot`. Draws whose analysis fails are counted, and left out.

    Examples
    --------
    >>> from sknccs import IPWCoxRegressor, NCCSampler, compare_designs
    >>> from sknccs.datasets import make_zhou_cohort
    >>> cohort, y = make_zhou_cohort(2000, random_state=0)
    >>> samplers = {"1 control": NCCSampler(1), "4 controls": NCCSampler(4)}
    >>> comparison = compare_designs(
    ...     samplers, IPWCoxRegressor(), cohort[["z", "b"]], y, n_draws=20, random_state=0
    ... )
    >>> efficiency = comparison.to_frame()["efficiency"]
    >>> bool(efficiency["1 control", "coef[b]"] < efficiency["4 controls", "coef[b]"] < 1)
    True
    """
    n_draws = read_count(n_draws, "n_draws", 2)
    n_resamples = read_count(n_resamples, "n_resamples", 2)
    named = _read_samplers(samplers)
    adjustments = _by_candidate(
        dict.fromkeys(named, adjust) if callable(adjust) else adjust, named, "adjust"
    )
    if not all(map(callable, adjustments.values())):
        raise TypeError("`adjust` must hold functions that take a design and return one.")
    others = _by_candidate(estimators, named, "estimators")
    check_takes_design(estimator, "compare_designs")
    for other in others.values():
        check_takes_design(other, "compare_designs", "estimators")
    if read_outcome(y, need_weights=False).is_sample:
        raise ValueError(
            "`y` is already a sample, and designs are drawn from a whole cohort. Pass the cohort's "
            "`X` and `y`, or simulate one."
        )
    X, rng = as_frame(X), as_generator(random_state)
    seeds, estimator = spawn_seeds(rng, n_draws), seeded(estimator, rng)
    options: dict[str, Any] = {"n_jobs": n_jobs, "progress": progress}

    with warn_once():
        cohort = Perturber.of(full_cohort(y))
        model = _fit_cohort(estimator, X, cohort.y)
        check_responds(estimator, X, cohort)
        estimands = _Estimands.read(model, X, cohort.y, times, profiles, start, scoring)
        reference = estimands.reference(model, X, cohort.y)
        estimate, errors = reference["estimate"].to_numpy(), reference["standard_error"].to_numpy()
        if (unknown := np.isnan(errors) & np.isfinite(estimate)).any():
            compute = _Analysis(estimator, X, estimands, reference.index.tolist())
            replicates, _ = replicate(compute, cohort.draw, estimate, n_resamples, rng, **options)
            reference["standard_error"] = np.where(unknown, replicates.std(axis=0, ddof=1), errors)

        tables, troubles = {}, []
        for name, sampler in named.items():
            analysis = _Analysis(
                others.get(name, estimator), X, estimands, reference.index.tolist()
            )
            job = _Draw(sampler, y, adjustments.get(name), analysis)
            results = run(job, seeds, noun=f"draws of {name!r}", **options)
            failures = [result for result in results if isinstance(result, Failure)]
            if failures:
                troubles.append(
                    f"{len(failures):,} of the {n_draws:,} draws of {name!r} failed, the first "
                    f"with {failures[0].message}"
                )
                if n_draws - len(failures) < 2:
                    raise ValueError(troubles[-1])
            draws = np.array([result for result in results if not isinstance(result, Failure)])
            tables[name] = _summarise_draws(reference, draws[:, 1:], draws[:, 0], len(failures))
        if troubles:
            warn(
                f"Failed draws are left out, which flatters their design. {' '.join(troubles)}",
                key="failed draws",
            )
    return DesignComparison(pd.concat(tables, names=["design"]), len(X), n_draws)


class DesignComparison:
    """What `compare_designs` returns.

    Attributes
    ----------
    n_cohort : int
        The size of the cohort: the assays that measuring everyone would take.
    n_draws : int
        How many studies were drawn for each design.
    """

    def __init__(self, _table: pd.DataFrame, n_cohort: int, n_draws: int) -> None:
        self._table, self.n_cohort, self.n_draws = _table, n_cohort, n_draws

    def to_frame(self) -> pd.DataFrame:
        """Tabulate each design's performance for each statistic.

        Returns
        -------
        DataFrame
            Indexed by `design` and `statistic`, with the columns:

            - `kind`: "coefficient", "risk" or "score".
            - `n_assays`: the mean number of people measured.
            - `full_cohort`, `full_cohort_se`: the reference estimate, and its standard error.
            - `bias`: the mean over draws, minus `full_cohort`.
            - `bias_se`: its Monte Carlo error. A bias within two of these may be chance.
            - `standard_error`: what to expect of one study, the cohort's own error included.
            - `efficiency`: ``(full_cohort_se / standard_error) ** 2``. It ignores the bias.
            - `n_failed`: the draws that gave no estimate, and are left out.
        """
        return self._table.copy()

    def plot(self, ax: Any = None, *, statistics: Any = None) -> Any:
        """Plot each design's efficiency and bias, beside its number of assays.

        Parameters
        ----------
        ax : array of two matplotlib Axes, optional
        statistics : str or list of str, optional
            Which ones to show, by their names in `to_frame`; by default all.

        Returns
        -------
        sknccs.plotting.DesignComparisonDisplay
        """
        return DesignComparisonDisplay(table=self.to_frame()).plot(ax, statistics=statistics)

    def _heading(self) -> str:
        return f"{self.n_draws:,} draws of each design from a cohort of {self.n_cohort:,}"

    def _brief(self) -> pd.DataFrame:
        shown = ["n_assays", "full_cohort", "bias", "bias_se", "standard_error", "efficiency"]
        table = self._table[shown + ["n_failed"] * bool(self._table["n_failed"].any())]
        return table.round({"efficiency": 2}).assign(n_assays=table["n_assays"].round().astype(int))

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self._brief().to_string(float_format='{:.3g}'.format)}"

    def _repr_html_(self) -> str:
        return f"<p>{self._heading()}</p>{self._brief().to_html(float_format='{:.3g}'.format)}"


def _summarise_draws(
    reference: pd.DataFrame, estimates: Floats, n_assays: Floats, n_failed: int
) -> pd.DataFrame:
    """One design's rows of the table, from estimates of shape (n_draws, n_statistics)."""
    draws = pd.DataFrame(np.where(np.isfinite(estimates), estimates, np.nan), None, reference.index)
    count, between, within = draws.count(), draws.var(), reference["standard_error"] ** 2
    return pd.DataFrame(
        {
            "kind": reference["kind"],
            "n_assays": n_assays.mean(),
            "full_cohort": reference["estimate"],
            "full_cohort_se": reference["standard_error"],
            "bias": draws.mean() - reference["estimate"],
            "bias_se": np.sqrt(between / count),
            "standard_error": np.sqrt(within + between),
            "efficiency": within / (within + between),
            # What is never estimated, such as a matching variable's coefficient, is no failure.
            "n_failed": n_failed + (len(draws) - count) * (count > 0),
        }
    )


@dataclass(frozen=True, eq=False)
class _Risks:
    """A scorer that gives the absolute risks of the profiles, by profile and horizon."""

    profiles: pd.DataFrame
    names: list[str]
    times: Floats
    start: Any

    def __call__(self, model: Any, X: Any, y: Array) -> dict[str, float]:
        risk = predict_cumulative_risk(model, self.profiles, self.times, start=self.start)
        labels = [f"{name} at {time:.10g}" for name, time in product(self.names, self.times)]
        return dict(zip(labels, np.ravel(risk).tolist(), strict=True))

    def standard_errors(self, model: Any) -> Floats:
        _, lower, upper = predict_risk_interval(
            model, self.profiles, self.times, start=self.start, confidence=_NARROW
        )
        return np.ravel(upper - lower) / (2 * normal_quantile(_NARROW))


@dataclass(frozen=True, eq=False)
class _Estimands:
    """The coefficients, risks and scores on which designs are compared."""

    risks: _Risks | None
    scorers: dict[str | None, Any]

    @classmethod
    def read(
        cls, model: Any, X: Any, y: Array, times: Any, profiles: Any, start: Any, scoring: Any
    ) -> _Estimands:
        """Check a user's choices; `model` is fitted to the full cohort."""
        scorers = {} if scoring is None else read_statistics(scoring, "scoring")
        if times is None:
            if profiles is not None or start is not None:
                raise ValueError("`profiles` and `start` are for risks. Give their `times` too.")
            if not scorers and not has_coefficients(model):
                raise ValueError(
                    "`estimator` has no coefficients to compare. Give `times` or `scoring`."
                )
            return cls(None, scorers)
        times = np.unique(read_horizons(times))
        if profiles is not None:
            profiles = as_frame(profiles, "profiles")
            labels = profiles.index if profiles.index.is_unique else range(len(profiles))
            return cls(_Risks(profiles, list(map(str, labels)), times, start), scorers)
        entries = Entries.of(read_outcome(y))
        if start is None:
            risk = entries.risk(model, X, np.arange(len(y)), times[0])
        else:
            risk = predict_cumulative_risk(model, X, times[0], start=start)
        rows = np.argsort(risk, kind="stable")[np.array(_PERCENTILES) * len(y) // 100]
        start = entries.start if start is None else start
        start = np.asarray(start)[rows] if np.ndim(start) else start
        names = [f"p{percentile}" for percentile in _PERCENTILES]
        return cls(_Risks(_safe_indexing(X, rows), names, times, start), scorers)

    def _by_kind(self, model: Any, X: Any, y: Array) -> dict[str, dict[str, float]]:
        scorers: dict[str, dict[str | None, Any]] = {
            "coefficient": {"coef": coefficients} if has_coefficients(model) else {},
            "risk": {"risk": self.risks} if self.risks else {},
            "score": self.scorers,
        }
        return {kind: evaluate(group, model, X, y) for kind, group in scorers.items()}

    def values(self, model: Any, X: Any, y: Array) -> dict[str, float]:
        """Each of them for a model fitted to these rows, by name."""
        groups = self._by_kind(model, X, y).values()
        return {label: value for group in groups for label, value in group.items()}

    def reference(self, model: Any, X: Any, y: Array) -> pd.DataFrame:
        """Their `kind`, `estimate` and, where the model has a formula for it, `standard_error`."""
        groups = self._by_kind(model, X, y)
        rows = [(label, kind, v) for kind, group in groups.items() for label, v in group.items()]
        table = pd.DataFrame(rows, columns=["statistic", "kind", "estimate"]).set_index("statistic")
        if not table.index.is_unique:
            raise ValueError("`scoring` repeats the name of a coefficient or a risk. Rename it.")
        table["standard_error"] = np.nan
        final = innermost(model)
        if groups["coefficient"] and hasattr(final, "standard_errors_"):
            errors = np.ravel(final.standard_errors_)
            table.loc[table["kind"] == "coefficient", "standard_error"] = errors
        if self.risks and hasattr(final, "predict_risk_interval"):
            try:
                errors = self.risks.standard_errors(model)
            except ValueError:  # a penalised fit has no intervals
                return table
            table.loc[table["kind"] == "risk", "standard_error"] = errors
        return table


@dataclass(frozen=True, eq=False)
class _Analysis:
    """Fits the estimator to a study, and returns the estimands in the order of `labels`."""

    estimator: Any
    X: Any
    estimands: _Estimands
    labels: list[str]

    def __call__(self, y: Array) -> Floats:
        return self.of(self.estimator, self.X, y)

    def of(self, estimator: Any, X: Any, y: Array) -> Floats:
        values = self.estimands.values(refit(estimator, X, y), X, y)
        found = dict(zip(_keys(values), values.values(), strict=True))
        return np.array([found.get(key, np.nan) for key in _keys(self.labels)])


def _keys(labels: Iterable[str]) -> list[tuple[str, int, int]]:
    """Keys that match statistics across draws, although `quantiles` finds new limits in each.

    A key is the label without those limits, its place among such labels, and their number.
    """
    stems = [_LIMITS.sub("[]", label) if "quantiles(" in label else label for label in labels]
    total, seen, keys = Counter(stems), Counter[str](), []
    for stem in stems:
        keys.append((stem, seen[stem], total[stem]))
        seen[stem] += 1
    return keys


@dataclass(frozen=True, eq=False)
class _Draw:
    """Draws one study from the cohort, and analyses it."""

    sampler: Sampler
    y: Array
    adjust: Any
    analysis: _Analysis

    def __call__(self, seed: Seed) -> Floats:
        """The number of assays, and then the estimates."""
        rng, cohort = np.random.default_rng(seed), self.analysis.X
        design = clone(self.sampler).set_params(random_state=rng).fit(cohort, self.y).design_
        if self.adjust is not None:
            design = self.adjust(design)
            if not isinstance(design, Design):
                raise TypeError(f"`adjust` must return a design, not {type(design).__name__}.")
        estimates = self.analysis.of(seeded(self.analysis.estimator, rng), *design.align(cohort))
        return np.append(len(design.subjects), estimates)


def _fit_cohort(estimator: Any, X: Any, y: Array) -> Any:
    try:
        return refit(estimator, X, y)
    except ValueError as error:
        raise ValueError(
            f"`estimator` cannot be fitted to the full cohort. {error} If it needs a sample, as "
            "`LangholzBorgan` does, put it in `estimators` and use `IPWCoxRegressor` here."
        ) from error


def _read_samplers(samplers: Any) -> dict[str, Sampler]:
    if isinstance(samplers, Mapping):
        pairs = [(str(name), sampler) for name, sampler in samplers.items()]
    else:
        listed = samplers if isinstance(samplers, list | tuple) else [samplers]
        pairs = [(" ".join(repr(sampler).split()), sampler) for sampler in listed]
    if not pairs or not all(isinstance(sampler, Sampler) for _, sampler in pairs):
        raise TypeError(
            "`samplers` must be a dict or list of samplers, such as `{'1:2': NCCSampler(2)}`, "
            f"not {samplers!r}."
        )
    if len(dict(pairs)) < len(pairs):
        raise ValueError("Two of `samplers` have the same name. Pass a dict that tells them apart.")
    return dict(pairs)


def _by_candidate(given: Any, samplers: dict[str, Sampler], argument: str) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"`{argument}` must be a dict by candidate's name, not {given!r}.")
    named = {str(name): value for name, value in given.items()}
    if unknown := [name for name in named if name not in samplers]:
        raise ValueError(
            f"`{argument}` names {examples(unknown)}, but the candidates in `samplers` are "
            f"{examples(list(samplers), 20)}."
        )
    return named
