"""`Design.summary`: how well a weighted sample stands for its cohort, overall and in subgroups."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._numerics.indexing import group_sum, mask_of
from sknccs._numerics.risk_sets import SetTimes
from sknccs._numerics.ties import just_after
from sknccs._tables import as_frame, examples, match_strata, read_strata, read_times
from sknccs._typing import Bools, Floats, Ints
from sknccs.design._checks.reach import warn_if_unrepresented
from sknccs.design._reading.labelled_rows import people_rows
from sknccs.design._studies.recipe import Recipe
from sknccs.design._weights.chain import WeightChain
from sknccs.outcome._api import FollowUp

_MOST_ROWS = 40
_STYLE = "<style>.sknccs-design :is(td, th) {text-align: right; padding: 0.2em 0.6em}</style>"
_LABELS = {
    "cohort": "People in the cohort",
    "subjects": "Subjects",
    "cases": "Sampled as cases",
    "others": "Other subjects",
    "rows": "Rows of follow-up",
    "events": "Events among the subjects",
    "added": "Added with certainty",
    "unmeasured": "Left out as unmeasured",
    "within_lag": "Left out by the lag",
    "subcohort": "Subcohort",
    "sets": "Matched sets",
    "short_sets": "Sets short of controls",
    "empty_sets": "Sets with no control",
}


@dataclass(frozen=True, eq=False, repr=False)
class DesignSummary:
    """How well a sample stands for its cohort: what `Design.summary` returns.

    A table that the design cannot give is None, and such a number is NaN.

    Attributes
    ----------
    title : str
        The design in words.
    counts : Series
        Those that apply, of: `cohort`; `subjects`, who are `cases` (sampled as such, or added)
        and `others`; their `rows`, if some have several; their `events` of the outcome under
        analysis; `added`; `unmeasured`; `within_lag`; and, as drawn, `subcohort`, `sets`,
        `short_sets`, which had too few eligible controls, and `empty_sets`, which have none.
    weights : DataFrame
        The spread of the weights of `cases`, `others` and `all`: the number of `subjects`, `min`,
        `median`, `95%`, `max`, `sum` and `effective_size`.
    effective_sample_size : float
        ``sum(w) ** 2 / sum(w ** 2)`` over all subjects. Far below their number, it says that a
        few people carry much of the weight. It does not measure the precision of a hazard ratio,
        which rests mostly on the cases.
    unrepresented_share : float
        The share of the cohort's person-time that belongs to people who could never be sampled.
    at_risk : DataFrame
        By time, the number at risk (``entry < t <= time``): `sampled`; `recovered`, the sum of
        their weights; in the `cohort`; and the `ratio` of the last two, which should be near 1
        wherever many are sampled. Overlapping rows of one person, such as paired organs, each
        count.
    at_risk_by_group : DataFrame
        The same by subgroup and time, if `by` was given.
    person_time_by_group : DataFrame
        The same columns for each subgroup's person-time.

    Examples
    --------
    >>> from sknccs import NCCSampler
    >>> from sknccs.datasets import load_flchain
    >>> cohort, y = load_flchain()
    >>> summary = NCCSampler(2, random_state=0).fit(cohort, y).design_.summary(times=[0, 5, 10])
    >>> summary.at_risk["cohort"].iloc[0], summary.counts["sets"]
    (np.float64(7874.0), np.int64(745))
    """

    title: str
    counts: pd.Series
    weights: pd.DataFrame | None = None
    effective_sample_size: float = np.nan
    unrepresented_share: float = np.nan
    at_risk: pd.DataFrame | None = None
    at_risk_by_group: pd.DataFrame | None = None
    person_time_by_group: pd.DataFrame | None = None
    _warning: str | None = None

    def to_frame(self) -> pd.DataFrame:
        """The counts and the main figures as one row, to stack with those of other designs.

        Returns
        -------
        DataFrame
            `counts`, then `max_weight`, `effective_sample_size` and `unrepresented_share`.
        """
        figures = {
            "max_weight": np.nan if self.weights is None else self.weights.loc["all", "max"],
            "effective_sample_size": self.effective_sample_size,
            "unrepresented_share": self.unrepresented_share,
        }
        return pd.DataFrame([self.counts.to_dict() | figures])

    def __repr__(self) -> str:
        overview = self._overview()
        width = max(len(label) + len(value) for label, value in overview.items()) + 2
        blocks = [
            textwrap.fill(self.title, 88),
            "\n".join(label + value.rjust(width - len(label)) for label, value in overview.items()),
            *(f"{name}\n{table.to_string(**layout)}" for name, table, layout in self._tables()),
            *(textwrap.fill(note, 88) for note in self._notes()),
        ]
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        blocks = [
            f"<p><strong>{escape(self.title)}</strong></p>",
            pd.Series(self._overview()).to_frame().to_html(header=False, border=0),
            *(
                f"<p><strong>{name}</strong></p>{table.to_html(border=0, **layout)}"
                for name, table, layout in self._tables()
            ),
            *(f"<p>{escape(note)}</p>" for note in self._notes()),
        ]
        # The classes keep notebooks from reading dollar signs in names as mathematics.
        classes = "sknccs-design tex2jax_ignore mathjax_ignore"
        return f'<div class="{classes}">{_STYLE}{"".join(blocks)}</div>'

    def _overview(self) -> dict[str, str]:
        overview = {_LABELS[key]: f"{count:,}" for key, count in self.counts.items()}
        if not np.isnan(self.effective_sample_size):
            overview["Effective sample size"] = f"{self.effective_sample_size:,.0f}"
        if not np.isnan(self.unrepresented_share):
            overview["Person-time that could never be sampled"] = f"{self.unrepresented_share:.2%}"
        return overview

    def _tables(self) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
        tables = {
            "Weights": self.weights,
            "Numbers at risk": self.at_risk,
            "Numbers at risk by subgroup": self.at_risk_by_group,
            "Person-time by subgroup": self.person_time_by_group,
        }
        decimals = {"min": 2, "median": 2, "95%": 2, "max": 2, "ratio": 3}
        for name, table in tables.items():
            if table is not None:
                table = table.dropna(axis=1, how="all")
                formats = {c: f"{{:,.{decimals.get(c, 0)}f}}".format for c in table.columns}
                layout = {"formatters": formats, "na_rep": "", "col_space": 9}
                yield name, table, layout | {"max_rows": _MOST_ROWS}

    def _notes(self) -> Iterator[str]:
        if self.weights is None:
            yield "The design has only matched sets, so no weights and no numbers at risk."
        elif self.at_risk is None:
            yield "The studies have no outcome in common: give one with `with_outcome`."
        elif self.at_risk["cohort"].isna().all():
            yield "The design lacks the cohort's follow-up for this outcome, to compare with."
        if self._warning is not None:
            yield f"Warning: {self._warning}"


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
        if not recipe.is_cohort and recipe.given_census and groups.of_census is not None:
            kept = recipe.given_census.after(recipe.lag)[0]
            groups = replace(groups, of_census=groups.of_census[kept])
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
    if recipe.cohort_size is not None:
        counts["cohort"] = recipe.cohort_size
    counts |= {"subjects": len(is_case), "cases": is_case.sum(), "others": (~is_case).sum()}
    if recipe.records is not None:
        rows = chain.rows[0]
        if len(rows) != len(is_case):
            counts["rows"] = len(rows)
        counts["events"] = rows.event.sum()
    for key, people in (("added", recipe.certain), ("unmeasured", recipe.unmeasured)):
        if len(people):
            counts[key] = len(people)
    if recipe.lag is not None:
        counts["within_lag"] = len(recipe.sampled) - len(recipe.unmeasured) - len(is_case)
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


@dataclass(frozen=True)
class Subgroups:
    """A row of `levels` for each subject, and for each row of the census if that is known."""

    levels: pd.DataFrame
    of_subject: Ints
    of_census: Ints | None

    @classmethod
    def everyone(cls, recipe: Recipe) -> Subgroups:
        census = recipe.census
        return cls(
            pd.DataFrame(index=pd.RangeIndex(1)),
            np.zeros(len(recipe.subjects), dtype=np.intp),
            None if census is None else np.zeros(len(census.follow_up), dtype=np.intp),
        )

    @classmethod
    def read(cls, recipe: Recipe, by: Any, register_by: Any) -> Subgroups:
        """From names of matching variables, or from columns."""
        names = _as_names(recipe, by)
        if register_by is not None and (names is not None or _register_size(recipe) is None):
            raise ValueError(
                "`register_by` is for a design from `from_unlinked`, with its own outcome, when "
                "`by` holds columns. Leave it out."
            )
        if names is not None:
            return cls._of_matching(recipe, names)
        people = np.arange(len(recipe.labels)) if recipe.is_cohort else recipe.subjects
        frame, rows = people_rows(
            _as_table(by, "by"), recipe, people, "by", whole_cohort=recipe.is_cohort
        )
        frame = frame.take(rows)
        if (n := _register_size(recipe)) is not None:
            return cls._of_register(frame, register_by, n)
        group, levels = read_strata(frame, range(frame.shape[1]), "by")
        return cls._linked(recipe, levels, group) if recipe.is_cohort else cls(levels, group, None)

    @classmethod
    def _linked(cls, recipe: Recipe, levels: pd.DataFrame, group: Ints) -> Subgroups:
        census = recipe.census
        return cls(levels, group[recipe.subjects], None if census is None else group[census.owner])

    @classmethod
    def _of_register(cls, sample: pd.DataFrame, register_by: Any, n: int) -> Subgroups:
        if register_by is None:
            raise ValueError(
                "This design is not linked to its register, so `by` gives only the sample's "
                "columns. Give the register's as `register_by`, or name matching variables."
            )
        register, columns = _as_table(register_by, "register_by"), range(sample.shape[1])
        if register.shape != (n, len(columns)):
            raise ValueError(
                f"`register_by` has the shape {register.shape}, but needs the register's {n:,} "
                f"rows, in order, and the {len(columns)} columns of `by`."
            )
        if set(register.columns) == set(sample.columns):
            register = register[sample.columns]
        of_census, levels = read_strata(register, columns, "register_by")
        group = match_strata(sample, columns, levels, "by")
        if (group < 0).any():
            raise ValueError(
                f"The subjects {examples(sample.index[group < 0])} have values of `by` that nobody "
                "in `register_by` has. Code them alike."
            )
        return cls(levels.set_axis(sample.columns, axis=1), group, of_census)

    @classmethod
    def _of_matching(cls, recipe: Recipe, names: list[Any]) -> Subgroups:
        known = [
            (part, part.study)
            for part in recipe.parts
            if set(names) <= set(part.study.levels.columns)
        ]
        if not names or not known:
            matched = _matching_variables(recipe)
            raise ValueError(
                f"`by` names {examples(names) if names else 'no column'}, but a design keeps only "
                f"the variables that it was matched or stratified on exactly: "
                f"{examples(matched) if matched else 'here none'}. Pass the column itself, as in "
                "`by=cohort['sex']` or `by=pd.cut(cohort['age'], 3)`."
            )
        stacked = pd.concat([study.levels[names] for _, study in known], ignore_index=True)
        code, levels = read_strata(stacked, range(len(names)), "by")
        group, offset = np.full(len(recipe.labels), -1), 0
        for part, study in known:
            group[part.to_design(np.arange(len(study.stratum)))] = code[offset + study.stratum]
            offset += len(study.levels)
        if (group < 0).any():
            raise ValueError(
                f"The design does not know {examples(names)} for {np.count_nonzero(group < 0):,} "
                "people, who were added or come from another study. Pass the columns themselves."
            )
        if recipe.is_cohort or recipe.census is None:
            return cls._linked(recipe, levels, group)
        study = known[0][1]
        assert study.register is not None
        return cls(levels, group[recipe.subjects], code[study.register.stratum])


def _register_size(recipe: Recipe) -> int | None:
    census = recipe.given_census
    return None if recipe.is_cohort or census is None else len(census.follow_up)


def _matching_variables(recipe: Recipe) -> list[Any]:
    studies = [part.study for part in recipe.parts]
    return list(dict.fromkeys(name for study in studies for name in study.levels.columns))


def _as_names(recipe: Recipe, by: Any) -> list[Any] | None:
    """The names in `by`, or None if it holds values."""
    matched = _matching_variables(recipe)
    if isinstance(by, str) and by == "strata" and by not in matched:
        return matched
    if not pd.api.types.is_list_like(by) or (isinstance(by, tuple) and by in matched):
        return [by]
    if isinstance(by, list | tuple) and len(by) != len(recipe.labels):
        return list(dict.fromkeys(by)) if all(map(pd.api.types.is_hashable, by)) else None
    return None


def _as_table(values: Any, name: str) -> pd.DataFrame:
    if isinstance(values, pd.Series) and values.name is None:
        values = values.rename("group")
    elif isinstance(values, list | tuple | np.ndarray | pd.Index | pd.Categorical):
        values = {"group": values} if np.ndim(values) == 1 else values
    return as_frame(values, name)
