"""The Grønnesby-Borgan test of a Cox model's fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._numerics.drawing import as_generator
from sknccs._numerics.indexing import group_sum
from sknccs._numerics.ranks import count_exceeded, weighted_quantile_groups
from sknccs._parallel import read_count
from sknccs._protocol import (
    add_columns,
    fitted_hazards,
    has_hazards,
    imputations,
    is_fixed,
    layers,
    unwrap,
)
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs._warnings import warn, warn_once
from sknccs.evaluation._refitting import (
    check_takes_design,
    designed_outcome,
    draw_study,
    refit,
)
from sknccs.evaluation._wald import residuals, wald_test
from sknccs.metrics._api import Entries, read_cutoffs
from sknccs.outcome._api import Outcome, read_horizon, read_outcome


@dataclass(frozen=True, eq=False, repr=False)
class GronnesbyBorganResult:
    """What `gronnesby_borgan_test` returns.

    Attributes
    ----------
    statistic : float
        Chi-squared if the model is right.
    df : int
        One less than the number of groups, or fewer if the covariates already tell some apart.
    p_value : float
    table : DataFrame
        One row for each group, from the lowest risk up. `observed` and `expected` are weighted
        numbers of events over all of follow-up; for `LangholzBorgan` the expectation is within
        the matched sets. `z` is the Wald statistic of that group against the others: standard
        normal if the model is right, and positive for an excess of events.
    """

    statistic: float
    df: int
    p_value: float
    table: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"Grønnesby-Borgan test: chi-squared = {self.statistic:.2f} on {self.df} df, "
            f"p = {self.p_value:.3g}\n{self.table.round(2).to_string()}"
        )


def gronnesby_borgan_test(
    estimator: Any,
    X: Any,
    y: Array,
    *,
    n_groups: int = 5,
    cutoffs: ArrayLike | None = None,
    time: float | None = None,
) -> GronnesbyBorganResult:
    """Test whether a Cox model fits, by comparing groups of its own risk score.

    The rows are grouped at the weighted quantiles of the linear predictor. Indicators of the
    groups are added to the model and Wald-tested with its own `covariance_`: the design variance,
    or for `LangholzBorgan` the model-based one (Grønnesby and Borgan 1996; May and Hosmer 1998).
    A small p-value says that the form of the model is wrong. The test rejects too often in small
    studies: about one time in ten at the 5% level, with 230 cases and one control for each.

    Parameters
    ----------
    estimator : estimator
        An unpenalised `IPWCoxRegressor`, `LangholzBorgan` or `CaseCohortCox`, alone or at the
        end of a pipeline. A clone is fitted. If the pipeline starts with a sampler, one study is
        drawn and tested.
    X : DataFrame or array of shape (n, n_features)
    y : structured array of shape (n,)
        When a person has consecutive rows, the first sets the quantiles, and each row joins the
        group of its own score. With `NCCDesign.from_matched` the quantiles are unweighted.
    n_groups : int, default=5
        Tied scores stay together, and a group with no event is merged with its neighbour.
    cutoffs : array-like, optional
        The limits between clinical categories of risk, such as ``(0.05, 0.20)``, to use in place
        of the quantiles, as Ganna et al. (2012) advise. Categories are closed on the right.
    time : float, optional
        The horizon of the risks that `cutoffs` divide, counted from each person's entry. The test
        still uses all of follow-up.

    Returns
    -------
    GronnesbyBorganResult
        With `statistic`, `df`, `p_value` and `table`.

    Examples
    --------
    >>> from sknccs import IPWCoxRegressor, NCCSampler, gronnesby_borgan_test
    >>> from sknccs.datasets import load_flchain
    >>> cohort, y = load_flchain()
    >>> X, y_ncc = NCCSampler(n_controls=2, random_state=0).fit_resample(cohort, y)
    >>> result = gronnesby_borgan_test(IPWCoxRegressor(), X, y_ncc)
    >>> result.df, result.table.columns.tolist()
    (4, ['n_events', 'observed', 'expected', 'z'])
    """
    n_groups = read_count(n_groups, "n_groups", 2)
    if (cutoffs is None) != (time is None):
        raise ValueError(
            "`cutoffs` divide the risks by a horizon, so give both `cutoffs` and `time`, as in "
            "`cutoffs=(0.05, 0.20), time=10`, or neither."
        )
    with warn_once():
        estimator, X, y = draw_study(estimator, X, y, as_generator(None))
        _check_estimator(estimator)
        y = designed_outcome(X, y, "gronnesby_borgan_test")
        model, X = unwrap(refit(estimator, X, y), X)
        if fitted_hazards(model).fit.penalised:
            raise ValueError(
                "`estimator` is penalised, and the test would take its shrinkage for a lack of "
                "fit. Test the model with `alpha=0`."
            )
        # With nothing missing, all the imputations share one fit.
        if (completed := imputations(model, X)) and completed[0][0] is not completed[-1][0]:
            raise ValueError(
                "`X` has gaps, and a person with a gap has no one risk group. Test the model on "
                "those who have every value, after `design.drop_unmeasured(subjects)`."
            )
        outcome = read_outcome(y, need_weights=False)
        if np.isnan(outcome.weight).any():  # matched sets alone
            outcome = replace(outcome, weight=np.ones(len(outcome)))
        matrix = fitted_hazards(model).matrix(X)
        score = matrix @ np.nan_to_num(model.coef_)
        observed, expected = _observed_and_expected(model, X, score, outcome)
        if cutoffs is None:
            group = _quantile_groups(score, outcome, n_groups)
        else:
            risk = Entries.of(outcome).risk(model, X, None, read_horizon(time))
            group = count_exceeded(read_cutoffs(cutoffs, "cutoffs"), risk)
        group, numbers = _merge_eventless(group, observed > 0)
        indicators = (group[:, None] == np.arange(group.max() + 1)).astype(float)
        novel = _unexplained(indicators, matrix, fitted_hazards(model).strata(matrix, X), outcome)
        tested = _independent(novel)
        if not tested:
            raise ValueError(
                "The model's covariates already tell its risk groups apart, as when there is one "
                "categorical covariate or all events are in one group, so there is nothing to test."
            )
        test = wald_test(*_fit_with(indicators[:, tested], model, X, y))
        z = np.full(indicators.shape[1], np.nan)
        for j in range(len(z)):
            if _independent(novel[:, [j]]):
                coef, covariance = _fit_with(indicators[:, [j]], model, X, y)
                z[j] = coef[0] / np.sqrt(covariance[0, 0])
        table = pd.DataFrame(
            {
                "n_events": np.bincount(group[observed > 0], minlength=len(z)),
                "observed": np.bincount(group, observed),
                "expected": np.bincount(group, expected),
                "z": z,
            },
            index=pd.Index(1 + (np.arange(len(z)) if cutoffs is None else numbers), name="group"),
        )
    return GronnesbyBorganResult(*test, table)


def _check_estimator(estimator: Any) -> None:
    parts = list(layers(estimator))
    if any(map(is_fixed, parts)) or not has_hazards(estimator):
        found = next(filter(is_fixed, parts), parts[-1])
        raise TypeError(
            "`estimator` must be a Cox model of this package that can be refitted, such as "
            f"`IPWCoxRegressor()`, not a {type(found).__name__}. For any other risk, use "
            "`calibration_table` and `calibration_slope` from `sknccs.metrics`."
        )
    check_takes_design(estimator, "gronnesby_borgan_test")


def _quantile_groups(score: Floats, outcome: Outcome, n_groups: int) -> Ints:
    first = outcome.units.first
    quantile = weighted_quantile_groups(score[first], outcome.weight[first], n_groups)
    limits = pd.Series(score[first]).groupby(quantile).max().to_numpy()
    return count_exceeded(limits[:-1], score)


def _merge_eventless(group: Ints, event: Bools) -> tuple[Ints, Ints]:
    """The rows' groups, renumbered, and the old numbers of those that are kept.

    A group with no event would have an infinite coefficient, so it joins the next.
    """
    eventful, n = np.unique(group[event]), len(np.unique(group))
    if len(eventful) < n:
        warn(
            f"{n - len(eventful)} of the {n} risk groups have no event, and were merged with their "
            "neighbours. Use a smaller `n_groups`, or fewer `cutoffs`.",
            key="merged groups",
        )
    return np.searchsorted(eventful[:-1], group), eventful


def _unexplained(indicators: Floats, matrix: Floats, stratum: Ints, outcome: Outcome) -> Floats:
    """What the strata and the covariates leave of the indicators."""
    used = outcome.weight > 0
    columns = np.hstack([indicators, matrix])[used]
    stratum = np.unique(stratum[used], return_inverse=True)[1]
    size = np.bincount(stratum)
    columns -= (group_sum(stratum, columns, len(size)) / size[:, None])[stratum]
    return residuals(*np.hsplit(columns, [indicators.shape[1]]))


def _independent(columns: Floats) -> list[int]:
    """The positions of the columns that are no combination of earlier ones."""
    kept: list[int] = []
    for j in range(columns.shape[1]):
        if np.linalg.matrix_rank(columns[:, [*kept, j]], tol=1e-6) > len(kept):
            kept.append(j)
    return kept


def _fit_with(indicators: Floats, model: Any, X: Any, y: Array) -> tuple[Floats, Floats]:
    """The coefficients of the indicators when they are added to the model, and their covariance."""
    names = [f"risk group {j + 1}" for j in range(indicators.shape[1])]
    extended, frame, names = add_columns(model, X, indicators, names)
    extended.fit(frame, y)
    added = [extended.coef_names_.tolist().index(name) for name in names]
    return extended.coef_[added], extended.covariance_[np.ix_(added, added)]


def _observed_and_expected(
    model: Any, X: Any, score: Floats, outcome: Outcome
) -> tuple[Floats, Floats]:
    """Each row's weighted event, and what the model expects of that."""
    fit, follow_up = fitted_hazards(model).fit, outcome.follow_up
    if hasattr(fit, "events_in_sets"):
        return fit.events_in_sets(score)
    rows = fitted_hazards(model).rows(X)
    steps = fit.baseline.step_ranges(rows.stratum, follow_up.entry, follow_up.time)
    hazard = rows.relative_hazard * fit.baseline.increase(*steps)
    return outcome.weight * follow_up.event, outcome.weight * hazard
