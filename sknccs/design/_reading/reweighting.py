"""Changes to how a sample is weighted."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import Covariates, examples, locate
from sknccs._typing import Floats
from sknccs.design._reading.labelled_rows import is_mask, people_rows, read_mask
from sknccs.design._studies.recipe import Recipe

_METHODS = ("km", "glm", "gam", "local")
_EVENTS = ("horvitz-thompson", "case-fraction", "samuelsen")


def require_cohort(recipe: Recipe, purpose: str) -> None:
    """Refuse a design that cannot tell which members of the cohort were sampled."""
    if not recipe.is_cohort:
        raise ValueError(
            f"{purpose} a linked cohort, with a row for everyone and the sampled people among "
            "them, but this design is unlinked or has only the sample. Build it with `from_sets` "
            "or `from_indicator` on the whole cohort, or keep its weights as they are."
        )


def cohort_table(recipe: Recipe, table: Any, name: str) -> pd.DataFrame:
    """The table's row for each member of the cohort, in order."""
    frame, rows = people_rows(table, recipe, np.arange(len(recipe.labels)), name, whole_cohort=True)
    return frame.take(rows).set_axis(recipe.labels)


def reweight(recipe: Recipe, method: str | None, events: str | None, auxiliary: Any) -> Recipe:
    method = recipe.method if method is None else method
    events = recipe.events if events is None else events
    for name, value, options in (("method", method, _METHODS), ("events", events, _EVENTS)):
        if value not in options:
            raise ValueError(f"`{name}` must be one of {examples(options)}, not {value!r}.")
    single = len(recipe.parts) == 1
    if events != _EVENTS[0] and not (single and recipe.study.has_event_weight_choice):
        raise ValueError(
            f"`events={events!r}` is for one nested case-control study, not for a case-cohort "
            "or two-phase study, or combined ones. Keep 'horvitz-thompson'."
        )
    if method == "km":
        if auxiliary is not None:
            raise ValueError("`auxiliary` needs the method 'glm', 'gam' or 'local', not 'km'.")
        return replace(recipe, method=method, events=events, auxiliary=None)
    require_cohort(recipe, f"{method.upper()} weights (method {method!r}) need")
    if not single:
        raise ValueError(
            f"Method {method!r} models the sampling of one study, and this design combines "
            f"{len(recipe.parts)}. Keep 'km', or use `calibrate`."
        )
    columns = recipe.auxiliary if auxiliary is None else _read_auxiliary(recipe, auxiliary)
    return replace(recipe, method=method, events=events, auxiliary=columns)


def _read_auxiliary(recipe: Recipe, auxiliary: Any) -> Floats:
    if isinstance(auxiliary, str) or (
        isinstance(auxiliary, list) and all(isinstance(name, str) for name in auxiliary)
    ):
        raise TypeError(
            "`auxiliary` takes the columns themselves, since a design does not keep the cohort's "
            f"table. Pass `cohort[{auxiliary!r}]`."
        )
    if isinstance(auxiliary, np.ndarray) and auxiliary.ndim == 1:
        auxiliary = auxiliary[:, None]
    hint = "Every `auxiliary` column must be known for the whole cohort."
    table = cohort_table(recipe, auxiliary, "auxiliary")
    return Covariates.learn(table, missing_hint=hint)[1].copy()


def controls_only(recipe: Recipe) -> Recipe:
    if not all(part.study.knows_cases_as_controls for part in recipe.parts):
        raise ValueError(
            "`controls_only` has to know which cases were also drawn as controls, or nobody "
            "stands for the cases. Pass `controls=` when you build a nested design, "
            "or use `from_sets`; for a subcohort, mark its cases too. A two-phase study draws "
            "cases apart from the rest, so keep them in the design."
        )
    recipe = replace(recipe, parts=tuple(replace(p, controls_only=True) for p in recipe.parts))
    if not len(recipe.sampled):
        raise ValueError("The design has no controls.")
    return replace(recipe, unmeasured=np.intersect1d(recipe.unmeasured, recipe.sampled))


def drop_unmeasured(recipe: Recipe, subjects: Any, by_stratum: bool) -> Recipe:
    labels = recipe.labels[recipe.subjects]
    if not pd.api.types.is_list_like(subjects):
        subjects = [subjects]
    if is_mask(subjects, "`subjects`", (len(labels),)):
        failed = recipe.subjects[read_mask(subjects, labels, "`subjects`")]
    else:
        subjects = subjects.index if isinstance(subjects, pd.DataFrame) else subjects
        sampled = recipe.labels[recipe.sampled]
        failed = recipe.sampled[locate(subjects, sampled, name="`subjects`", within="the sample")]
    unmeasured = np.union1d(recipe.unmeasured, failed)
    if len(unmeasured) == len(recipe.sampled):
        raise ValueError("`subjects` holds everyone. Pass only those whose assay failed.")
    return replace(recipe, unmeasured=unmeasured, unmeasured_by_stratum=bool(by_stratum))
