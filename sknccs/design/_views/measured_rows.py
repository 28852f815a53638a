"""The part of a `y` in which one marker was measured, reweighted as for failed assays."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sknccs._numerics.indexing import mask_of, positions_in
from sknccs._typing import Array, Bools, Ints
from sknccs.design._design import Design, IndexDateDesign
from sknccs.design._known_weights import KnownWeights
from sknccs.design._weights.chain import EmptyCellError, WeightChain
from sknccs.outcome._api import Outcome, read_outcome, rewrite


def measured_rows(y: Array, is_missing: Bools) -> tuple[Bools, Array]:
    """The rows of the people who have no missing row, and the `y` for those rows.

    `y` may be a fold or a subgroup, reordered or edited. The shares measured are its own.
    """
    outcome = read_outcome(y, need_weights=False)
    subject, design = outcome.subject, outcome.design
    missing = np.unique(subject[is_missing])
    kept, has_event = ~np.isin(subject, missing), np.isin(subject, subject[outcome.follow_up.event])
    if len(np.unique(has_event[kept])) < len(np.unique(has_event)):
        raise ValueError("It was measured in no case, or in no control.")
    if not isinstance(design, Design):
        share = np.bincount(has_event, kept, 2) / np.maximum(np.bincount(has_event, None, 2), 1)
        part = outcome.take(kept)
        weight = part.weight / share[has_event[kept].astype(np.intp)]
        plain = Outcome(part.follow_up, weight, None, np.arange(len(part)))
        return kept, KnownWeights.build(plain, weight, part.person, is_cohort=False).y

    is_part = len(np.unique(outcome.row)) < len(design._row_person)
    changed = _without(design, missing, np.unique(subject) if is_part else None)
    if isinstance(design, IndexDateDesign) and isinstance(changed, IndexDateDesign):
        # A set whose case is missing loses its controls' rows too.
        member = design._rows.member
        row = positions_in(changed._rows.member, member.max() + 1)[member[outcome.row]]
        kept = row >= 0
    else:
        stays = ~mask_of(missing, len(design._labels))[design._row_person]
        row = (np.cumsum(stays) - 1)[outcome.row]
    row, before = row[kept], design._row_weights[outcome.row[kept]]
    own = np.divide(outcome.weight[kept], before, out=np.ones(len(row)), where=before > 0)
    return kept, rewrite(y[kept], weight=own * changed._row_weights[row], row=row, design=changed)


def _without(design: Design, subjects: Ints, among: Ints | None) -> Design:
    """`drop_unmeasured`, within case status alone if some stratum would be left with nobody."""
    recipe = design._recipe
    recipe = replace(
        recipe,
        unmeasured=np.union1d(recipe.unmeasured, recipe.subjects[subjects]),
        subgroup=None if among is None else recipe.subjects[among],
    )

    def build(by_stratum: bool) -> Design:
        changed = type(design)(replace(recipe, unmeasured_by_stratum=by_stratum))
        changed._chain = WeightChain.sharing_draws(changed._recipe, design._chain)
        return changed

    try:
        return build(recipe.unmeasured_by_stratum)
    except EmptyCellError:
        return build(False)
