"""Reading the subgroups within which a sample is compared with its cohort."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import as_frame, examples, match_strata, read_strata
from sknccs._typing import Ints
from sknccs.design._reading.labelled_rows import people_rows
from sknccs.design._studies.recipe import Recipe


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
    return None if recipe.is_cohort or recipe.census is None else len(recipe.census.follow_up)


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
