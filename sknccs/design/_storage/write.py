"""A recipe as the entries of a manifest. The keys are the format's, and never change."""

from __future__ import annotations

from typing import Any

import numpy as np

from sknccs._typing import Array
from sknccs.design._reading.row_numbers import source_of
from sknccs.design._storage.archive import ArchiveWriter
from sknccs.design._storage.columns import Entry, write_column, write_table
from sknccs.design._storage.scalars import write_scalar
from sknccs.design._storage.source import write_source
from sknccs.design._studies.counter_matched import CounterMatchedStudy
from sknccs.design._studies.matching import Roster
from sknccs.design._studies.nested import NestedStudy
from sknccs.design._studies.recipe import Recipe, Records, StudyInDesign
from sknccs.design._studies.sets_only import SetsOnlyStudy
from sknccs.design._studies.subcohort import SubcohortStudy
from sknccs.design._studies.two_phase import TwoPhaseStudy
from sknccs.outcome._api import FollowUp


def write_recipe(out: ArchiveWriter, recipe: Recipe) -> Entry:
    return {
        "people": {
            "labels": write_column(out, recipe.labels),
            "are_cohort": recipe.is_cohort,
            "source": write_source(out, source_of(recipe)),
        },
        "studies": [_study(out, part) for part in recipe.parts],
        "outcome": {
            "rows": _rows(out, recipe.records),
            "cohort_rows": _rows(out, recipe.census),
            "is_reused": bool(recipe.reused),
        },
        "weighting": {
            "method": recipe.method,
            "events": recipe.events,
            "unmeasured_by_stratum": bool(recipe.unmeasured_by_stratum),
            **_arrays(
                out,
                auxiliary=recipe.auxiliary,
                added=recipe.certain,
                replaced=recipe.replaced,
                unmeasured=recipe.unmeasured,
                calibration=recipe.raking_variables,
            ),
        },
    }


def _arrays(out: ArchiveWriter, **arrays: Array | None) -> Entry:
    return {
        key: None
        if array is None
        else out.add(array.astype(np.float64 if array.dtype.kind == "f" else np.int64, copy=False))
        for key, array in arrays.items()
    }


def _follow_up(out: ArchiveWriter, follow_up: FollowUp) -> Entry:
    arrays = _arrays(out, entry=follow_up.entry, exit=follow_up.time, cause=follow_up.cause)
    return arrays | {"unit": follow_up.unit, "is_age": bool(follow_up.is_age)}


def _rows(out: ArchiveWriter, records: Records | None) -> Entry | None:
    if records is None:
        return None
    return _follow_up(out, records.follow_up) | _arrays(out, person=records.person)


def _roster(out: ArchiveWriter, roster: Roster) -> Entry:
    matched_on = _arrays(
        out, stratum=roster.stratum, caliper_values=roster.measures, person=roster.person
    )
    return _follow_up(out, roster.follow_up) | matched_on


def _study(out: ArchiveWriter, part: StudyInDesign) -> Entry:
    study = part.study
    if isinstance(study, CounterMatchedStudy):
        entry = _counter_matched(out, study)
    elif isinstance(study, NestedStudy):
        entry = _nested(out, study)
    elif isinstance(study, SubcohortStudy):
        entry = _case_cohort(out, study)
    elif isinstance(study, TwoPhaseStudy):
        entry = _two_phase(out, study)
    else:
        assert isinstance(study, SetsOnlyStudy)
        entry = _sets_only(out, study)
    shared = _arrays(out, cases=study.case, controls=study.control, members=part.members)
    return entry | shared | {"controls_only": bool(part.controls_only)}


def _nested(out: ArchiveWriter, study: NestedStudy) -> dict[str, Any]:
    matching, selection = study.sets.matching, study.selection
    return {
        "type": "nested",
        "roster": _roster(out, study.sets.roster),
        "register": None if study.register is None else _roster(out, study.register),
        "strata": write_table(out, matching.levels),
        "caliper_names": [write_scalar(name) for name in matching.calipers],
        "tied_cases": matching.tied_cases,
        "entry_ties": matching.entry_ties,
        "later_cases": matching.later_cases,
        "reuse_controls": matching.reuse_controls,
        "set_labels": None if study.set_labels is None else write_column(out, study.set_labels),
        "n_short_sets": int(study.n_short),
        "controls_include_cases": bool(study.knows_cases_as_controls),
        **_arrays(
            out,
            caliper_widths=matching.widths,
            case_sets=study.sets.case_set,
            control_sets=study.control_set,
            n_eligible=study.n_eligible,
            n_drawn=study.n_drawn,
            event_group=selection.group,
            group_events=selection.n_events,
            group_cases=selection.n_cases,
        ),
    }


def _counter_matched(out: ArchiveWriter, study: CounterMatchedStudy) -> Entry:
    draws = study.draws
    by_level = np.empty((len(study.sets), len(draws.levels)), dtype=np.intp)
    by_level[draws.draw_set, draws.draw_level] = study.n_eligible_by_draw
    return _nested(out, study) | {
        "type": "counter-matched",
        "levels": write_table(out, draws.levels),
        **_arrays(out, level=draws.level, n_eligible_by_level=by_level.ravel()),
    }


def _two_phase(out: ArchiveWriter, study: TwoPhaseStudy) -> Entry:
    return {
        "type": "two-phase",
        "roster": _follow_up(out, study.follow_up) | _arrays(out, stratum=study.stratum),
        "strata": write_table(out, study.levels),
        **_arrays(out, causes=study.causes),
    }


def _case_cohort(out: ArchiveWriter, study: SubcohortStudy) -> Entry:
    return {
        "type": "case-cohort",
        "roster": _follow_up(out, study.follow_up) | _arrays(out, stratum=study.stratum),
        "strata": write_table(out, study.levels),
        "controls_include_cases": bool(study.knows_cases_as_controls),
        **_arrays(out, stratum_sizes=study.stratum_size),
    }


def _sets_only(out: ArchiveWriter, study: SetsOnlyStudy) -> Entry:
    return {
        "type": "sets-only",
        "set_labels": write_column(out, study.set_labels),
        **_arrays(
            out,
            case_sets=study.case_set,
            control_sets=study.control_set,
            case_offsets=study.case_offset,
            control_offsets=study.control_offset,
        ),
    }
