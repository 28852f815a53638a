"""Measuring how well a weighted sample stands for its cohort."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._numerics.indexing import group_sum, mask_of
from sknccs._numerics.risk_sets import SetTimes
from sknccs._numerics.ties import just_after
from sknccs._tables import read_times
from sknccs._typing import Bools, Floats, Ints
from sknccs.design._checks.reach import warn_if_unrepresented
from sknccs.design._checks.subgroups import Subgroups
from sknccs.design._checks.summary import DesignSummary
from sknccs.design._studies.recipe import Recipe
from sknccs.design._weights.chain import WeightChain
from sknccs.outcome._api import FollowUp


def summarise(
    title: str,
    chain: WeightChain,
    weights: Floats,
    by: Any,
    times: ArrayLike | None,
    register_by: Any,
) -> DesignSummary:
    recipe = chain.recipe
    is_case = _is_case(recipe)
    counts = _counts(chain, is_case)
    comparable = recipe.has_weights and recipe.records is not None
    if not comparable and (by is not None or times is not None):
        raise ValueError(
            "`by` and `times` are for the numbers at risk, which need weights and an outcome. "
            "This design lacks them: call `summary()` with no arguments."
        )
    if not recipe.has_weights:
        return DesignSummary(title, counts)
    tables = {}
    if comparable:
        grid = time_grid(chain, 8) if times is None else _read_times(times)
        tables["at_risk"] = _at_risk(chain, weights, Subgroups.everyone(recipe), grid)
    if by is not None or register_by is not None:
        groups = Subgroups.read(recipe, by, register_by)
        tables["at_risk_by_group"] = _at_risk(chain, weights, groups, grid)
        tables["person_time_by_group"] = _person_time(chain, weights, groups)
    unreached = warn_if_unrepresented(chain)
    spread = _spread({"cases": weights[is_case], "others": weights[~is_case], "all": weights})
    return DesignSummary(
        title,
        counts,
        weights=spread,
        effective_sample_size=float(spread.loc["all", "effective_size"]),
        unrepresented_share=np.nan if unreached is None else unreached.person_time_share,
        _warning=None if unreached is None else unreached.message(),
        **tables,
    )


def time_grid(chain: WeightChain, most: int) -> Floats:
    """Up to `most` round times, evenly spread over follow-up."""
    census = chain.recipe.census
    follow_up = chain.rows[0] if census is None else census.follow_up
    begin, end = follow_up.start.min(), follow_up.time.max()
    if end <= begin:
        return np.array([end])
    exponent = int(np.floor(np.log10((end - begin) / (most - 1))))
    step = next(s for s in np.array([1, 2, 5, 10]) * 10.0**exponent if end - begin < most * s)
    grid = np.arange(np.ceil(begin / step), np.floor(end / step) + 1) * step
    grid = grid.round(max(-exponent, 0))
    return grid[grid > follow_up.entry.min()]


def _read_times(times: ArrayLike) -> Floats:
    grid = np.unique(read_times(np.atleast_1d(times), "`times`"))
    if not len(grid):
        raise ValueError("`times` is empty. Give points on the time scale of `y`, or leave it out.")
    return grid


def _is_case(recipe: Recipe) -> Bools:
    """For each subject, whether they were sampled as a case, or added."""
    cases = [part.to_design(part.study.case) for part in recipe.parts if not part.controls_only]
    return mask_of(np.concatenate([recipe.certain, *cases]), len(recipe.labels))[recipe.subjects]


def _counts(chain: WeightChain, is_case: Bools) -> pd.Series:
    recipe = chain.recipe
    counts: dict[str, Any] = {}
    if recipe.is_cohort:
        counts["cohort"] = len(recipe.labels)
    elif recipe.study.cohort_size is not None:
        counts["cohort"] = recipe.study.cohort_size
    counts |= {"subjects": len(is_case), "cases": is_case.sum(), "others": (~is_case).sum()}
    if recipe.records is not None:
        rows = chain.rows[0]
        if len(rows) != len(is_case):
            counts["rows"] = len(rows)
        counts["events"] = rows.event.sum()
    for key, people in (("added", recipe.certain), ("unmeasured", recipe.unmeasured)):
        if len(people):
            counts[key] = len(people)
    for part in recipe.parts:
        counts |= {key: counts.get(key, 0) + n for key, n in part.study.counts().items()}
    return pd.Series(counts, dtype=np.int64, name="count")


def _spread(groups: dict[str, Floats]) -> pd.DataFrame:
    rows = {
        name: (len(w), *np.quantile(w, [0, 0.5, 0.95, 1]), w.sum(), w.sum() ** 2 / (w @ w or 1))
        for name, w in groups.items()
        if len(w)
    }
    columns = ["subjects", "min", "median", "95%", "max", "sum", "effective_size"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def _at_risk(chain: WeightChain, weights: Floats, groups: Subgroups, times: Floats) -> pd.DataFrame:
    group = np.repeat(np.arange(len(groups.levels)), len(times))
    time = np.tile(times, len(groups.levels))
    # Count just before each time, so that exits and entries within rounding of it are tied to it.
    moments = SetTimes(group, -just_after(-time))

    def total(follow_up: FollowUp, of_row: Ints, values: Floats | None) -> Floats:
        return moments.risk_sets(of_row, follow_up.entry, follow_up.time).sum(values)

    keys = groups.levels.take(group)
    index = pd.MultiIndex.from_arrays([*(c for _, c in keys.items()), pd.Index(time, name="time")])
    table = _compare(chain, weights, groups, total, index)
    return table.astype({"sampled": np.int64})


def _person_time(chain: WeightChain, weights: Floats, groups: Subgroups) -> pd.DataFrame:
    def total(follow_up: FollowUp, of_row: Ints, values: Floats | None) -> Floats:
        length = follow_up.time - follow_up.start
        return group_sum(of_row, length if values is None else length * values, len(index))

    index = pd.MultiIndex.from_frame(groups.levels)
    return _compare(chain, weights, groups, total, index)


def _compare(
    chain: WeightChain, weights: Floats, groups: Subgroups, total: Any, index: pd.MultiIndex
) -> pd.DataFrame:
    """A total over rows of follow-up: in the sample, in the sample weighted, and in the cohort."""
    (rows, person), census = chain.rows, chain.recipe.census
    sampled = total(rows, groups.of_subject[person], None)
    # Running sums leave rounding errors where nobody is left.
    recovered = np.where(sampled > 0, total(rows, groups.of_subject[person], weights[person]), 0.0)
    cohort = np.full(len(index), np.nan)
    if census is not None:
        cohort = total(census.follow_up, groups.of_census, None)
    ratio = recovered / np.where(cohort > 0, cohort, np.nan)
    return pd.DataFrame(
        {"sampled": sampled, "recovered": recovered, "cohort": cohort, "ratio": ratio},
        index if index.nlevels > 1 else index.get_level_values(0),
    )
