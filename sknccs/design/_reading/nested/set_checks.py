"""Errors for tables of sets that the stated protocol could not have given."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sknccs._numerics.indexing import mask_of
from sknccs._tables import examples
from sknccs._typing import Bools, Ints
from sknccs.design._studies.counter_matched import LevelDraws
from sknccs.design._studies.matching import CasePools
from sknccs.outcome._api import FollowUp


def refuse_eventless_cases(case: Ints, follow_up: FollowUp, labels: pd.Index, hint: str) -> None:
    if len(eventless := case[~follow_up.event[case]]):
        raise ValueError(
            f"{len(eventless):,} of the cases have no event in `y`: {examples(labels[eventless])}. "
            f"`y` must be the outcome that they were drawn for, row for row with `X`.{hint}"
        )


def refuse_barred_controls(sets: CasePools, control: Ints, labels: pd.Index) -> None:
    if len(barred := np.unique(control[sets.eligibility.is_barred[control]])):
        raise ValueError(
            f"{len(barred):,} of the controls have the event in `y` ({examples(labels[barred])}), "
            "but `later_cases='exclude'` says that no such person was eligible. Leave it out. If "
            "they fell ill after the controls were chosen, end the follow-up in `y` at that date, "
            "and add the rest with `design.with_outcome`."
        )


def check_tied_cases(sets: CasePools, set_labels: pd.Index) -> None:
    roster, first = sets.roster, sets.first_case[sets.case_set]
    differs = roster.follow_up.time[sets.case] != roster.follow_up.time[first]
    differs |= roster.stratum[sets.case] != roster.stratum[first]
    differs |= (roster.measures[sets.case] != roster.measures[first]).any(axis=1)
    if differs.any():
        raise ValueError(
            "Cases that share a set must have the same time and matching values, but those of "
            f"the sets {examples(set_labels[np.unique(sets.case_set[differs])])} do not. Mark as "
            "a case only the person whom a set was drawn for, not a control who fell ill later."
        )


def check_controls(
    sets: CasePools, row: Ints, control_set: Ints, labels: pd.Index, set_labels: pd.Index
) -> None:
    """Refuse controls who were not eligible. `row` holds their rows at their sets' times."""
    roster, matching, time = sets.roster, sets.matching, sets.times.time[control_set]
    control, entry = roster.owner(row), roster.follow_up.entry[row]

    def refuse(bad: Bools, fault: str, way_out: str) -> None:
        if bad.any():
            raise ValueError(
                f"{np.count_nonzero(bad):,} of the controls {fault}: the subjects "
                f"{examples(labels[control[bad]])}, in the sets "
                f"{examples(set_labels[control_set[bad]])}. {way_out}"
            )

    refuse(
        roster.stratum[row] != sets.times.stratum[control_set],
        f"do not match their case on {examples(matching.levels.columns)}",
        "Give `match` as it was when the sets were drawn.",
    )
    refuse(
        (entry > time) | (roster.follow_up.time[row] < time),
        "were not at risk at their case's time (entry < time <= exit)",
        "Give `y` on the time scale that the sets were drawn on.",
    )
    refuse(
        (entry == time) & (matching.entry_ties == "exclude"),
        "enter at their case's very time, and so were not at risk (entry < time <= exit)",
        "R's `Epi::ccwc` and Stata's `sttocc` draw such people: pass `entry_ties='include'`.",
    )
    refuse_barred_controls(sets, control, labels)
    refuse(
        ~sets.pools.is_at_risk(row, control_set),
        "are not at risk, being cases tied with their own case",
        "Use `tied_cases='eligible'`.",
    )
    refuse(
        ~sets.pools.is_within_calipers(row, control_set),
        f"do not match their case within the caliper on {examples(matching.calipers)}",
        "Give `caliper` as it was when the sets were drawn.",
    )
    if not matching.reuse_controls:
        refuse(
            pd.Index(control).duplicated(),
            "are controls in another set too",
            "So controls were reused: leave out `reuse_controls=False`.",
        )


def check_levels(draws: LevelDraws, n_eligible: Ints, control_draw: Ints, labels: pd.Index) -> None:
    """Refuse counter-matched sets that lack a level in which somebody was eligible."""
    lacking = (n_eligible > 0) & (draws.count(control_draw) + draws.n_cases == 0)
    if lacking.any():
        bad = mask_of(draws.draw_set[lacking], len(labels))
        raise ValueError(
            f"{np.count_nonzero(bad):,} of the {len(bad):,} sets ({examples(labels[bad])}) have "
            f"nobody from a level of {examples(draws.levels.columns)} in which people were "
            "eligible, so they are not counter-matched on it. Give `counter_match` with the levels "
            "that the sets were drawn with, or leave it out. Keep every sampled person in `sets`, "
            "and use `drop_unmeasured` for failed assays."
        )
