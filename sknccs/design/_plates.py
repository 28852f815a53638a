"""Laying a design's subjects out on assay plates."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components, depth_first_order

from sknccs._numerics.drawing import as_generator
from sknccs._numerics.indexing import mask_of, order_by, place_in_run, places
from sknccs._tables import find_labels
from sknccs._typing import Bools, Ints
from sknccs._warnings import warn
from sknccs.design._studies.recipe import Recipe
from sknccs.design._studies.study import UnsupportedError
from sknccs.exceptions import DesignWarning


def plate_layout(
    recipe: Recipe, wells: Any, reserved: Any, exclude: Any, random_state: Any
) -> pd.DataFrame:
    """The result of `Design.plate_layout`."""
    if not all(isinstance(n, Integral) for n in (wells, reserved)) or not 0 <= reserved < wells:
        raise ValueError(
            "`wells` must be the number of wells on a plate, and `reserved` a smaller whole number "
            f"of at least 0, not {wells!r} and {reserved!r}."
        )
    people, room, rng = recipe.subjects, int(wells - reserved), as_generator(random_state)
    if exclude is not None:
        people = np.setdiff1d(people, find_labels(exclude, recipe.labels, name="`exclude`"))
    member, member_set = _set_members(recipe, people)
    plate = np.full(len(people), -1)
    if len(member):
        plate = _place_sets(member, member_set, len(people), room, rng)
    cases = [part.to_design(part.study.case) for part in recipe.parts]
    is_case = mask_of(np.concatenate([recipe.certain, *cases]), len(recipe.labels))[people]
    _spread(plate, is_case, room, rng)
    order = rng.permutation(len(people))
    order = order[np.argsort(plate[order], kind="stable")]
    return pd.DataFrame(
        {
            "subject": recipe.labels[people[order]].to_flat_index(),
            "plate": plate[order] + 1,
            "well": place_in_run(plate[order]) + 1,
        }
    )


def _set_members(recipe: Recipe, people: Ints) -> tuple[Ints, Ints]:
    """The position in `people` of each member of a matched set, and that set's number from 0."""
    person, member_set, n_sets = [people[:0]], [people[:0]], 0
    for part in recipe.parts if len(people) else ():
        try:
            sets = part.study.set_members()
        except UnsupportedError:
            continue
        person.append(part.to_design(np.r_[part.study.case, part.study.control]))
        member_set.append(n_sets + np.r_[sets.case_set, sets.control_set])
        n_sets += len(sets.labels)
    member = places(np.concatenate(person), people)
    return member[member >= 0], pd.factorize(np.concatenate(member_set)[member >= 0])[0]


def _place_sets(
    member: Ints, member_set: Ints, n_people: int, room: int, rng: np.random.Generator
) -> Ints:
    """Each person's plate, or -1 if they are in no set. Sets that share a person stay together."""
    if (largest := np.bincount(member_set).max()) > room:
        raise ValueError(
            f"A set has {largest:,} members, but a plate has room for {room:,}. Raise `wells`, or "
            "lower `reserved`."
        )
    n_sets = member_set.max() + 1
    members = sparse.csr_array((np.ones(len(member)), (member_set, member)), (n_sets, n_people))
    links = members @ members.T
    n_groups, group = connected_components(links, directed=False)
    piece = np.full(n_people, -1)
    piece[member] = group[member_set]
    for crowded in np.flatnonzero(np.bincount(piece[piece >= 0]) > room).tolist():
        # In depth-first order, linked sets follow one another, so that few links are cut.
        piece[piece == crowded], n_placed = -1, room
        for k in depth_first_order(links, np.argmax(group == crowded), False, False).tolist():
            rest = members.indices[members.indptr[k] : members.indptr[k + 1]]
            rest = rest[piece[rest] < 0]
            if n_placed + len(rest) > room:
                n_groups, n_placed = n_groups + 1, 0
            piece[rest], n_placed = n_groups - 1, n_placed + len(rest)

    # Each piece goes on the first plate with room. In random order, plates do not follow time.
    size = np.bincount(piece[piece >= 0])
    free, plate_of = np.full(2 * n_people // room + 1, room), np.full(len(size) + 1, -1)
    for k in rng.permutation(np.flatnonzero(size)).tolist():
        plate_of[k] = np.argmax(free >= size[k])
        free[plate_of[k]] -= size[k]
    plate = plate_of[piece]
    a_plate = np.empty(n_sets, dtype=np.intp)
    a_plate[member_set] = plate[member]
    if n_split := len(np.unique(member_set[plate[member] != a_plate[member_set]])):
        warn(
            f"{n_split:,} of the {n_sets:,} sets are not on one plate. People who are in several "
            f"sets link them into groups that need more than the {room:,} wells of a plate. A "
            "plate's shift does not cancel in those sets; `BatchCorrector` can remove it.",
            DesignWarning,
            key="split sets",
        )
    return plate


def _spread(plate: Ints, is_case: Bools, room: int, rng: np.random.Generator) -> None:
    """Give the people who have no plate yet the free wells, with their cases spread evenly."""
    rest = rng.permutation(np.flatnonzero(plate < 0))
    n_plates = max(-(-len(plate) // room), plate.max(initial=-1) + 1)
    free = room - np.bincount(plate[plate >= 0], minlength=n_plates)
    # The free wells are listed by taking one from each plate in turn, and the cases come first.
    slots = np.repeat(np.arange(n_plates), free)
    slots = slots[order_by(place_in_run(slots), room)]
    plate[rest[np.argsort(~is_case[rest], kind="stable")]] = slots[: len(rest)]
