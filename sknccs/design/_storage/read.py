"""A recipe from the entries of a manifest, with every length and position checked."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sknccs._typing import Array, Floats, Ints
from sknccs.design._storage.archive import ArchiveReader, Damaged
from sknccs.design._storage.columns import Entry, read_column, read_table
from sknccs.design._storage.scalars import read_scalar
from sknccs.design._studies.case_selection import CaseSelection
from sknccs.design._studies.matching import CasePools, Matching, Roster
from sknccs.design._studies.nested import NestedStudy
from sknccs.design._studies.recipe import Recipe, Records, StudyInDesign
from sknccs.design._studies.sets_only import SetsOnlyStudy
from sknccs.design._studies.subcohort import SubcohortStudy
from sknccs.outcome._api import FollowUp


class RecipeReader:
    """Reads version 1 of the format."""

    def __init__(self, source: ArchiveReader) -> None:
        self._source = source
        self._follow_ups: dict[tuple[str, ...], FollowUp] = {}
        self._has_times = source.manifest["studies"][0]["type"] != "sets-only"

    def recipe(self) -> Recipe:
        people, studies, outcome, weighting = (
            self._source.manifest[key] for key in ("people", "studies", "outcome", "weighting")
        )
        labels, is_cohort = read_column(self._source, people["labels"]), _flag(people, "are_cohort")
        n = len(labels)
        _require(labels.is_unique, "its people's labels repeat")
        parts = tuple(self._part(study, n) for study in studies)
        bare = [isinstance(part.study, SetsOnlyStudy) for part in parts]
        _require(len(parts) == 1 or not any(bare), "it combines sets that have no follow-up")
        return Recipe(
            labels=labels,
            is_cohort=is_cohort,
            parts=parts,
            records=self._rows(outcome["rows"], n),
            census=self._rows(outcome["cohort_rows"], n if is_cohort else None),
            reused=_flag(outcome, "is_reused"),
            method=_choice(weighting, "method", "km", "glm", "gam", "local"),
            events=_choice(weighting, "events", "horvitz-thompson", "case-fraction", "samuelsen"),
            auxiliary=self._matrix(weighting, "auxiliary", n),
            certain=self.integers(weighting, "added", below=n),
            replaced=self.integers(weighting, "replaced", below=n),
            unmeasured=self.integers(weighting, "unmeasured", below=n),
            unmeasured_by_stratum=_flag(weighting, "unmeasured_by_stratum"),
            raking_variables=self._matrix(weighting, "calibration", n),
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
        key = entry["entry"], entry["exit"], entry["cause"]
        if key not in self._follow_ups:
            cause = self.integers(entry, "cause")
            start, end = (self._array(entry, k, np.float64, cause.shape) for k in ("entry", "exit"))
            possible = (start <= end).all() and np.isfinite(end).all()
            _require(possible or not self._has_times, "its follow-up has impossible times")
            self._follow_ups[key] = FollowUp(start, end, cause)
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
        kind = _choice(entry, "type", "nested", "case-cohort", "sets-only")
        if kind == "sets-only":
            return StudyInDesign(self._sets_only(entry, n))
        study = self._nested(entry) if kind == "nested" else self._case_cohort(entry)
        size, members = len(study.stratum), None
        _require(size <= n, "it has fewer labels than a study has people")
        if entry["members"] is not None:
            members = self.integers(entry, "members", size, below=n)
            _require(pd.Index(members).is_unique, "a study's members repeat")
        return StudyInDesign(study, members, _flag(entry, "controls_only"))

    def _roster(self, entry: Entry, n_strata: int, n_calipers: int) -> Roster:
        follow_up = self._follow_up(entry)
        return Roster(
            follow_up,
            self.integers(entry, "stratum", len(follow_up), below=n_strata),
            self.floats(entry, "caliper_values", len(follow_up), n_calipers),
        )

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
        tied_cases = _choice(entry, "tied_cases", "eligible", "exclude")
        roster, register = self._roster(entry["roster"], len(levels), len(names)), None
        if entry["register"] is not None:
            register = self._roster(entry["register"], len(levels), len(names))

        n_eligible = self.integers(entry, "n_eligible")
        n, n_sets, n_short = len(roster), len(n_eligible), entry["n_short_sets"]
        n_drawn = self.integers(entry, "n_drawn", n_sets)
        _require((n_drawn <= n_eligible).all(), "a set has more controls than were eligible")
        _require(type(n_short) is int and 0 <= n_short <= n_sets, "'n_short_sets' is out of range")
        matching = Matching(levels, names, widths, tied_cases)
        sets = CasePools(matching, roster, *self._cases(entry, n, n_sets))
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
        )

    def _sets_only(self, entry: Entry, n: int) -> SetsOnlyStudy:
        set_labels = read_column(self._source, entry["set_labels"])
        case, case_set = self._cases(entry, n, len(set_labels))
        control = self.integers(entry, "controls", below=n)
        control_set = self.integers(entry, "control_sets", len(control), below=len(set_labels))
        return SetsOnlyStudy(n, case, case_set, control, control_set, set_labels)


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise Damaged(fault)


def _flag(entry: Entry, key: str) -> bool:
    _require(isinstance(entry[key], bool), f"{key!r} is neither true nor false")
    return entry[key]


def _choice(entry: Entry, key: str, *options: str) -> str:
    _require(entry[key] in options, f"{key!r} has the unknown value {entry[key]!r}")
    return entry[key]
