"""Checking that a `y` holds the outcome for which its design's matched sets were drawn."""

from __future__ import annotations

import numpy as np

from sknccs.design._design import Design
from sknccs.design._studies.study import SetMembers
from sknccs.design._views.set_rows import (
    USE_WEIGHTS,
    read_sets,
    refuse_another_outcome,
    sets_needed,
)
from sknccs.outcome._api import Outcome


def read_design(outcome: Outcome, owner: str) -> tuple[Design, SetMembers]:
    """The design in `outcome` and its sets. `owner` names the model in errors."""
    design = outcome.design
    if not isinstance(design, Design):
        raise sets_needed(
            owner,
            "`y` is a plain outcome"
            if design is None
            else "`y` is from `full_cohort` or `with_weights`",
            "Pass the `y` of an `NCCDesign`, or put `NCCSampler` first in a pipeline; for a whole "
            "cohort or given weights use `IPWCoxRegressor`.",
        )
    recipe = design._recipe
    members = read_sets(recipe, owner)
    if recipe.reused:
        rows, subject = design._chain.rows
        refuse_another_outcome(recipe.study, recipe.subjects[subject], rows, owner)
    if outcome.has_repeats:
        raise sets_needed(
            owner,
            "`y` has repeated rows, as in a bootstrap, and a person cannot be twice in a set",
            "Use `perturb` for resampling.",
        )
    _refuse_edits(outcome, design, owner)
    return design, members


def _refuse_edits(outcome: Outcome, design: Design, owner: str) -> None:
    """Refuse events, follow-up or weights in `y` that the sets were not drawn for."""
    rows = outcome.follow_up
    if not outcome.is_as_designed:
        designed = design._row_follow_up.take(outcome.row)
        added = rows.event & (~designed.event | (rows.time < designed.time))
        added |= (rows.time > designed.time) | (rows.entry < designed.entry)
        if added.any():
            raise ValueError(
                f"`y` was edited: {np.count_nonzero(added):,} rows have an event or follow-up that "
                f"the study did not have, and for which no set was drawn. {owner} allows only "
                "earlier censoring or later entry. For another outcome use `design.with_outcome` "
                "and `IPWCoxRegressor`."
            )
    weight = design._row_weights[outcome.row]
    if not ((outcome.weight == weight).all() or np.array_equal(outcome.weight, weight, True)):
        raise ValueError(
            f"The weights in `y` were edited, and {owner} cannot follow that: it compares cases "
            f"with their own controls. {USE_WEIGHTS}"
        )
    study, person = design._recipe.study, design._recipe.subjects[outcome.subject]
    cause = study.follow_up.cause
    events, with_sets = np.flatnonzero(rows.event), np.bincount(cause[study.case]).nonzero()[0]
    undrawn = events[(cause[person[events]] != with_sets[:, None]).all(axis=0)]
    if len(undrawn):
        code = design._row_follow_up.cause[outcome.row[undrawn]].min()
        raise ValueError(
            f"`y` has events of cause {code}, for which no matched set was "
            f"drawn, so {owner} cannot estimate their hazard. Set `event` to False for them, or "
            "use `IPWCoxRegressor`."
        )
