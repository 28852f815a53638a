"""A recipe as the entries of a manifest, and back, with every length and position checked.

The keys are those of the format, and never change.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import HOURS_IN, Checksums, ColumnSums, SourceTable
from sknccs._typing import Array, Floats, Ints
from sknccs.design._reading.labelled_rows import source_of
from sknccs.design._storage.archive import ArchiveReader, ArchiveWriter, Damaged
from sknccs.design._storage.columns import (
    Entry,
    read_column,
    read_scalar,
    read_table,
    write_column,
    write_scalar,
    write_table,
)
from sknccs.design._studies.counter_matched import CounterMatchedStudy, LevelDraws
from sknccs.design._studies.draws import CaseSelection
from sknccs.design._studies.matching import CasePools, Matching, Roster
from sknccs.design._studies.nested import NestedStudy
from sknccs.design._studies.recipe import Recipe, Records, StudyInDesign
from sknccs.design._studies.sets_only import SetsOnlyStudy
from sknccs.design._studies.stratified import SubcohortStudy, TwoPhaseStudy
from sknccs.design._studies.study import Study
from sknccs.outcome._api import FollowUp

# The keys that later versions added, with the values that every earlier file has for them.
_IMPLIED_BY_VERSION_2: Entry = {"lag": None, "known_until": None}
_IMPLIED_BY_VERSION_1: Entry = _IMPLIED_BY_VERSION_2 | {
    "source": None,
    "unit": None,
    "is_age": False,
    "person": None,
    "entry_ties": "exclude",
    "later_cases": "eligible",
    "reuse_controls": True,
    "controls_include_cases": True,
    "case_offsets": None,
    "control_offsets": None,
}


def write_recipe(out: ArchiveWriter, recipe: Recipe) -> Entry:
    return {
        "people": {
            "labels": write_column(out, recipe.labels),
            "are_cohort": recipe.is_cohort,
            "source": write_source(out, source_of(recipe)),
        },
        "studies": [_study(out, part) for part in recipe.parts],
        "outcome": {
            "rows": _rows(out, recipe.given_records),
            "cohort_rows": _rows(out, recipe.given_census),
            "lag": recipe.lag,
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
        out,
        stratum=roster.stratum,
        caliper_values=roster.measures,
        person=roster.person,
        known_until=roster.known_until,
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


def write_source(out: ArchiveWriter, source: SourceTable | None) -> Entry | None:
    """Names and identifiers of a type that the format lacks are left out: they are only aids."""
    if source is None:
        return None
    checksums, names, sums, identifiers = source.checksums, [], [], []
    for name in checksums.names:
        with suppress(TypeError):
            names.append(write_scalar(name))
    for name, values in checksums.sums.items():
        with suppress(TypeError):
            sums.append([write_scalar(name), *values])
    for column in source.identifiers.values():
        with suppress(TypeError):
            if column.is_unique and not column.hasnans:
                identifiers.append(write_column(out, column))
    person = source.person
    return {
        "n_rows": checksums.n_rows,
        "names": sorted(names, key=repr),
        "checksums": sums,
        "identifiers": identifiers,
        "row_labels": None if person is None else write_column(out, person.index),
        "person": None if person is None else out.add(person.to_numpy(dtype=np.int64)),
    }


def read_source(file: ArchiveReader, entry: Entry | None, n_people: int) -> SourceTable | None:
    if entry is None:
        return None
    n_rows, person = entry["n_rows"], None
    names = frozenset(map(read_scalar, entry["names"]))
    sums = {read_scalar(name): ColumnSums(*map(float, rest)) for name, *rest in entry["checksums"]}
    identifiers = [read_column(file, column) for column in entry["identifiers"]]
    fits = type(n_rows) is int and all(len(column) == n_rows for column in identifiers)
    if entry["person"] is None:
        fits = fits and n_rows <= n_people
    else:
        person = pd.Series(file.array(entry["person"]), read_column(file, entry["row_labels"]))
        fits = fits and person.dtype == np.int64 and person.between(0, n_people - 1).all()
    if not fits:
        raise Damaged("its record of the source table does not fit its people")
    by_name = {column.name: column for column in identifiers}
    return SourceTable(Checksums(n_rows, names, sums), by_name, person)


class RecipeReader:
    """Reads every version of the format."""

    def __init__(self, source: ArchiveReader) -> None:
        self._source = source
        self._follow_ups: dict[tuple[Any, ...], FollowUp] = {}
        self._table: SourceTable | None = None
        self._implied = {1: _IMPLIED_BY_VERSION_1, 2: _IMPLIED_BY_VERSION_2}.get(
            source.manifest["version"], {}
        )
        self._has_times = source.manifest["studies"][0]["type"] != "sets-only"

    def recipe(self) -> Recipe:
        people, studies, outcome, weighting = (
            self._source.manifest[key] for key in ("people", "studies", "outcome", "weighting")
        )
        labels, is_cohort = read_column(self._source, people["labels"]), _flag(people, "are_cohort")
        n = len(labels)
        _require(labels.is_unique, "its people's labels repeat")
        self._table = read_source(self._source, (self._implied | people)["source"], n)
        parts = tuple(self._part(study, n) for study in studies)
        bare = [isinstance(part.study, SetsOnlyStudy) for part in parts]
        _require(len(parts) == 1 or not any(bare), "it combines sets that have no follow-up")
        lag = (self._implied | outcome)["lag"]
        is_lag = type(lag) is float and 0 < lag < np.inf and not any(bare)
        _require(lag is None or is_lag, "its lag is impossible")
        return Recipe(
            labels=labels,
            is_cohort=is_cohort,
            parts=parts,
            given_records=self._rows(outcome["rows"], n),
            given_census=self._rows(outcome["cohort_rows"], n if is_cohort else None),
            reused=_flag(outcome, "is_reused"),
            method=_choice(weighting, "method", "km", "glm", "gam", "local"),
            events=_choice(weighting, "events", "horvitz-thompson", "case-fraction", "samuelsen"),
            auxiliary=self._matrix(weighting, "auxiliary", n),
            certain=self.integers(weighting, "added", below=n),
            replaced=self.integers(weighting, "replaced", below=n),
            unmeasured=self.integers(weighting, "unmeasured", below=n),
            unmeasured_by_stratum=_flag(weighting, "unmeasured_by_stratum"),
            raking_variables=self._matrix(weighting, "calibration", n),
            lag=lag,
        )

    def integers(
        self, entry: Entry, key: str, n: int | None = None, *, below: float = np.inf, least: int = 0
    ) -> Ints:
        values = self._array(entry, key, np.int64, (n,))
        inside = not len(values) or (least <= values.min() and values.max() < below)
        _require(inside, f"{key!r} has values out of range")
        return values.astype(np.intp, copy=False)

    def floats(self, entry: Entry, key: str, *shape: int | None) -> Floats:
        values = self._array(entry, key, np.float64, shape)
        _require(np.isfinite(values).all(), f"{key!r} has values that are not finite")
        return values

    def _array(self, entry: Entry, key: str, dtype: type, shape: tuple[int | None, ...]) -> Array:
        values = self._source.array(entry[key])
        _require(values.dtype == dtype, f"{key!r} holds {values.dtype} values")
        fits = values.ndim == len(shape) and all(
            wanted in (None, found) for wanted, found in zip(shape, values.shape, strict=True)
        )
        _require(fits, f"{key!r} has the wrong length, with the shape {values.shape}")
        return values

    def _matrix(self, entry: Entry, key: str, n: int) -> Floats | None:
        return None if entry[key] is None else self.floats(entry, key, n, None)

    def _follow_up(self, entry: Entry) -> FollowUp:
        # One object for the same arrays, so that what is computed from them is shared too.
        entry = self._implied | entry
        scale = _choice(entry, "unit", None, *HOURS_IN), _flag(entry, "is_age")
        key = entry["entry"], entry["exit"], entry["cause"], *scale
        if key not in self._follow_ups:
            cause = self.integers(entry, "cause")
            start, end = (self._array(entry, k, np.float64, cause.shape) for k in ("entry", "exit"))
            possible = (start <= end).all() and np.isfinite(end).all()
            _require(possible or not self._has_times, "its follow-up has impossible times")
            self._follow_ups[key] = FollowUp(start, end, cause, *scale, self._table)
        return self._follow_ups[key]

    def _rows(self, entry: Entry | None, n: int | None) -> Records | None:
        """Rows of `n` people; with None, those of an unlinked register."""
        if entry is None:
            return None
        follow_up = self._follow_up(entry)
        if entry["person"] is not None:
            return Records(follow_up, self.integers(entry, "person", len(follow_up), below=n or 0))
        _require(n in (None, len(follow_up)), "its outcome has the wrong length")
        return Records(follow_up)

    def _part(self, entry: Entry, n: int) -> StudyInDesign:
        readers: dict[str, Callable[[Entry], Study]] = {
            "nested": self._nested,
            "counter-matched": self._counter_matched,
            "case-cohort": self._case_cohort,
            "two-phase": self._two_phase,
        }
        entry = self._implied | entry
        kind = _choice(entry, "type", *readers, "sets-only")
        if kind == "sets-only":
            return StudyInDesign(self._sets_only(entry, n))
        study = readers[kind](entry)
        size, members = len(study.stratum), None
        _require(size <= n, "it has fewer labels than a study has people")
        if entry["members"] is not None:
            members = self.integers(entry, "members", size, below=n)
            _require(pd.Index(members).is_unique, "a study's members repeat")
        return StudyInDesign(study, members, _flag(entry, "controls_only"))

    def _roster(self, entry: Entry, n_strata: int, n_calipers: int) -> Roster:
        follow_up, person = self._follow_up(entry), None
        if (self._implied | entry)["person"] is not None:
            person = self.integers(entry, "person", len(follow_up), below=len(follow_up))
            _require(np.bincount(person).all(), "some of a study's people have no follow-up")
        known_until = None
        if (self._implied | entry)["known_until"] is not None:
            known_until = self._array(entry, "known_until", np.float64, (len(follow_up), None))
            _require(not np.isnan(known_until).any(), "'known_until' has missing values")
        roster = Roster(
            follow_up,
            self.integers(entry, "stratum", len(follow_up), below=n_strata),
            self.floats(entry, "caliper_values", len(follow_up), n_calipers),
            person,
            known_until,
        )
        _require(not len(roster.overlapping()), "some people's rows of follow-up overlap")
        return roster

    def _cases(self, entry: Entry, n: int, n_sets: int) -> tuple[Ints, Ints]:
        case = self.integers(entry, "cases", below=n)
        case_set = self.integers(entry, "case_sets", len(case), below=n_sets)
        steps = np.diff(case_set, prepend=-1, append=n_sets)
        in_order = len(case) and np.isin(steps, (0, 1)).all()
        _require(in_order, "its sets are out of order, or some have no case")
        return case, case_set

    def _nested(self, entry: Entry) -> NestedStudy:
        levels = read_table(self._source, entry["strata"])
        names = tuple(read_scalar(name) for name in entry["caliper_names"])
        widths = self.floats(entry, "caliper_widths", len(names))
        matching = Matching(
            levels,
            names,
            widths,
            _choice(entry, "tied_cases", "eligible", "exclude"),
            _choice(entry, "entry_ties", "exclude", "include"),
            _choice(entry, "later_cases", "eligible", "exclude"),
            _flag(entry, "reuse_controls"),
        )
        roster, register = self._roster(entry["roster"], len(levels), len(names)), None
        if entry["register"] is not None:
            register = self._roster(entry["register"], len(levels), len(names))

        n_eligible = self.integers(entry, "n_eligible")
        n, n_sets, n_short = len(roster.by_person), len(n_eligible), entry["n_short_sets"]
        n_drawn = self.integers(entry, "n_drawn", n_sets)
        _require((n_drawn <= n_eligible).all(), "a set has more controls than were eligible")
        _require(type(n_short) is int and 0 <= n_short <= n_sets, "'n_short_sets' is out of range")
        case, case_set = self._cases(entry, n, n_sets)
        sets = CasePools(matching, roster, roster.last_row(case), case_set)
        strata, times = np.diff(sets.times.stratum), np.diff(sets.times.time)
        in_order = ((strata > 0) | ((strata == 0) & (times >= 0))).all()
        _require(in_order, "its sets are not in order of stratum and time")
        _require(roster.follow_up.event[sets.case].all(), "some of its cases have no event")

        control = self.integers(entry, "controls", below=n)
        control_set = set_labels = None
        if entry["control_sets"] is not None:
            control_set = self.integers(entry, "control_sets", len(control), below=n_sets)
            set_labels = read_column(self._source, entry["set_labels"])
            agree = np.array_equal(np.bincount(control_set, minlength=n_sets), n_drawn)
            _require(agree and len(set_labels) == n_sets, "its sets have the wrong sizes")
        n_events = self.floats(entry, "group_events", None)
        selection = CaseSelection(
            self.integers(entry, "event_group", n, below=len(n_events), least=-1),
            n_events,
            self.floats(entry, "group_cases", len(n_events)),
        )
        return NestedStudy(
            sets=sets,
            n_eligible=n_eligible,
            n_drawn=n_drawn,
            n_short=n_short,
            selection=selection,
            control=control,
            control_set=control_set,
            set_labels=set_labels,
            knows_cases_as_controls=_flag(entry, "controls_include_cases"),
            register=register,
        )

    def _counter_matched(self, entry: Entry) -> CounterMatchedStudy:
        nested, levels = self._nested(entry), read_table(self._source, entry["levels"])
        sets = nested.sets
        one_each = nested.control_set is not None and len(sets.case) == len(sets)
        _require(one_each, "its counter-matched sets are missing, or have several cases")
        by_level = self.integers(entry, "n_eligible_by_level", len(sets) * len(levels))
        level = self.integers(entry, "level", len(sets.roster), below=len(levels))
        draws = LevelDraws(sets, level, levels)
        n_eligible = by_level[draws.draw_set * len(levels) + draws.draw_level]
        agree = np.array_equal(draws.by_set(n_eligible), nested.n_eligible)
        _require(agree, "its levels' numbers of eligible controls do not add up")
        return CounterMatchedStudy(
            **nested.__getstate__(), draws=draws, n_eligible_by_draw=n_eligible
        )

    def _two_phase(self, entry: Entry) -> TwoPhaseStudy:
        levels = read_table(self._source, entry["strata"])
        follow_up = self._follow_up(entry["roster"])
        n, causes = len(follow_up), self.integers(entry, "causes", least=1)
        case, control = (self.integers(entry, key, below=n) for key in ("cases", "controls"))
        has_event = np.isin(follow_up.cause, causes)
        in_own_cells = has_event[case].all() and not has_event[control].any()
        _require(in_own_cells, "its cases and controls disagree with their outcome")
        stratum = self.integers(entry["roster"], "stratum", n, below=len(levels))
        return TwoPhaseStudy(follow_up, stratum, levels, causes, case, control)

    def _case_cohort(self, entry: Entry) -> SubcohortStudy:
        levels = read_table(self._source, entry["strata"])
        follow_up = self._follow_up(entry["roster"])
        n = len(follow_up)
        return SubcohortStudy(
            follow_up=follow_up,
            stratum=self.integers(entry["roster"], "stratum", n, below=len(levels)),
            levels=levels,
            stratum_size=self.integers(entry, "stratum_sizes", len(levels)),
            case=self.integers(entry, "cases", below=n),
            control=self.integers(entry, "controls", below=n),
            knows_cases_as_controls=_flag(entry, "controls_include_cases"),
        )

    def _sets_only(self, entry: Entry, n: int) -> SetsOnlyStudy:
        set_labels = read_column(self._source, entry["set_labels"])
        case, case_set = self._cases(entry, n, len(set_labels))
        control = self.integers(entry, "controls", below=n)
        control_set = self.integers(entry, "control_sets", len(control), below=len(set_labels))
        offsets = []
        if entry["case_offsets"] is not None:
            offsets.append(self.floats(entry, "case_offsets", len(case)))
            offsets.append(self.floats(entry, "control_offsets", len(control)))
        return SetsOnlyStudy(n, case, case_set, control, control_set, set_labels, *offsets)


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise Damaged(fault)


def _flag(entry: Entry, key: str) -> bool:
    _require(isinstance(entry[key], bool), f"{key!r} is neither true nor false")
    return entry[key]


def _choice(entry: Entry, key: str, *options: str | None) -> Any:
    _require(entry[key] in options, f"{key!r} has the unknown value {entry[key]!r}")
    return entry[key]
