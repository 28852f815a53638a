"""The changes that a design's methods make to its recipe: weights, outcome, cases and studies."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import combinations, product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sknccs._frozen import digest
from sknccs._numerics.indexing import mask_of, positions_in
from sknccs._tables import (
    Covariates,
    MatchingColumn,
    as_column,
    check_labels,
    compare_columns,
    examples,
    find_labels,
    has_row_numbers,
    locate,
    rank_correlation,
)
from sknccs._typing import Array, Floats, Ints
from sknccs._warnings import warn
from sknccs.design._checks.protocol import restore_entries
from sknccs.design._reading.labelled_rows import (
    check_outcome_order,
    is_mask,
    people_rows,
    read_mask,
    source_of,
    study_columns,
)
from sknccs.design._studies.recipe import Recipe, Records
from sknccs.exceptions import DesignWarning
from sknccs.outcome._api import FollowUp, Units, read_outcome

_METHODS = ("km", "glm", "gam", "local")
_EVENTS = ("horvitz-thompson", "case-fraction", "samuelsen")
# For comparing two records of the same people's times: a number of people, a share of them, and a
# rank correlation.
_FEWEST_SHARED, _OFTEN, _RELATED = 20, 0.1, 0.5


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


def with_lag(recipe: Recipe, time: Any) -> Recipe:
    if isinstance(time, bool) or not isinstance(time, Real) or not 0 <= float(time) < np.inf:
        raise ValueError(
            f"`time` must be a number of at least 0, in the unit of the outcome, not {time!r}."
        )
    if not recipe.has_weights or recipe.records is None:
        raise ValueError(
            "`with_lag` needs everyone's follow-up, which this design lacks. Describe matched sets "
            "with `NCCDesign.from_sets`; give combined studies an outcome with `with_outcome`."
        )
    lagged = replace(recipe, lag=((recipe.lag or 0.0) + float(time)) or None)
    assert lagged.records is not None
    if not np.isin(lagged.records.owner[lagged.records.follow_up.event], lagged.subjects).any():
        raise ValueError(
            f"No subject has an event after a lag of {lagged.lag}. `time` is in the unit of the "
            "outcome, and counts from each person's entry."
        )
    return lagged


def _refuse_lag(recipe: Recipe, method: str) -> None:
    if recipe.lag is not None:
        raise ValueError(f"The design has a lag. Call `{method}` first, and then `with_lag`.")


def with_outcome(recipe: Recipe, y: Array, subject: Any) -> Recipe:
    _refuse_lag(recipe, "with_outcome")
    follow_up, n = _read_follow_up(y), len(recipe.labels)
    if subject is not None:
        person = locate(subject, recipe.labels, name="`subject`", within="the design")
        if len(person) != len(follow_up):
            raise ValueError(
                f"`subject` has {len(person):,} labels but `y` has {len(follow_up):,} rows."
            )
        records = Records(follow_up, person)
    elif len(follow_up) in (n, len(recipe.subjects)):
        study = recipe.study
        if len(follow_up) == n == len(study.stratum) and "subcohort" in study.counts():
            follow_up = restore_entries(follow_up, study.case, study.control)
        records = Records(follow_up, None if len(follow_up) == n else recipe.subjects)
        check_outcome_order(recipe, y, records.owner)
    else:
        raise ValueError(
            f"`y` has {len(follow_up):,} rows, but the design has {len(recipe.subjects):,} "
            f"subjects among {n:,} people. Give one row for each of either, in order, or label "
            "the rows with `subject=`."
        )
    covered = mask_of(records.owner, n)
    if len(absent := recipe.subjects[~covered[recipe.subjects]]):
        raise ValueError(
            f"`y` has no row for {len(absent):,} subjects: {examples(recipe.labels[absent])}. "
            "Give everyone a row, and leave out those not at risk by selecting rows after `align`."
        )
    units = Units.join(follow_up, records.person)
    joined = Records(units.follow_up, None if subject is None else records.owner[units.first])
    original, census = _original_outcome(recipe)
    owner = records.owner[units.first]
    reused = not (
        original is not None
        and owner.max() < len(original)
        and np.bincount(owner).max() == 1
        and original.take(owner).agrees_with(units.follow_up).all()
    )
    if reused:
        census = joined if recipe.is_cohort and covered.all() else None
    return replace(recipe, given_records=records, given_census=census, reused=reused)


def _original_outcome(recipe: Recipe) -> tuple[FollowUp | None, Records | None]:
    """The people's outcome as the sample was drawn for it, and the census that goes with it."""
    study, census = recipe.study, recipe.census
    if len(recipe.parts) > 1:
        return census.follow_up if census and census.person is None else None, census
    if study.register is not None:
        return study.follow_up, Records(study.register.follow_up)
    return study.follow_up, Records(study.follow_up) if recipe.is_cohort else None


def _read_follow_up(y: Array) -> FollowUp:
    outcome = read_outcome(y)
    if outcome.is_sample or outcome.person is not None:
        raise ValueError(
            "`y` carries a design of its own. Pass a plain outcome from `make_outcome`, with "
            "`subject=` if people have several rows."
        )
    return outcome.follow_up


def add_cases(recipe: Recipe, mask: Any, y: Array | None, drop_duplicates: bool) -> Recipe:
    _refuse_lag(recipe, "add_cases")
    labels, added = _read_added(recipe, mask)
    records = recipe.records
    if y is not None:
        records = _add_records(labels, records, added, _read_follow_up(y))
    elif records is not None:
        absent = added[~mask_of(records.owner, len(labels))[added]]
        if len(absent):
            raise ValueError(
                f"The design has no outcome for {len(absent):,} of the added people: "
                f"{examples(labels[absent])}. Pass theirs as `y=`, or give `with_outcome` the "
                "whole cohort's."
            )
    changed = replace(
        recipe, labels=labels, given_records=records, certain=np.union1d(recipe.certain, added)
    )
    if len(labels) == len(recipe.labels):
        return changed
    assert records is not None
    cause, is_added = records.follow_up.cause, np.isin(records.owner, changed.certain)
    causes = np.setdiff1d(cause[np.isin(records.owner, added)], [0])
    twice = np.intersect1d(records.owner[np.isin(cause, causes) & ~is_added], changed.sampled)
    if len(twice) and not drop_duplicates:
        raise ValueError(
            f"{len(twice):,} sampled people have the event but are not among the added labels: "
            f"{examples(labels[twice])}. If the added table holds all the cohort's cases they "
            "would count twice: pass `drop_duplicates=True`. If it leaves them out, add their "
            "labels to it. If this is not yet the new outcome, call `with_outcome` first."
        )
    return replace(changed, replaced=np.union1d(recipe.replaced, twice))


def _read_added(recipe: Recipe, mask: Any) -> tuple[pd.Index, Ints]:
    """The design's labels with any new ones appended, and the positions of the added people."""
    labels = recipe.labels
    if is_mask(mask, "`mask`", (len(labels),)):
        return labels, np.flatnonzero(read_mask(mask, labels, "`mask`"))
    given = mask.index if isinstance(mask, pd.DataFrame) else mask
    if not isinstance(given, pd.Index):
        given = pd.Index(as_column(list(given) if isinstance(given, set) else given, "`mask`")[0])
    check_labels(given, "`mask`")
    if recipe.is_cohort:
        return labels, locate(given, labels, name="`mask`", within="the cohort")
    return _extend(labels, given)


def _extend(labels: pd.Index, others: pd.Index) -> tuple[pd.Index, Ints]:
    place = find_labels(others, labels)
    new = place < 0
    place[new] = len(labels) + np.arange(np.count_nonzero(new))
    return labels.append(others[new]) if new.any() else labels, place


def _add_records(
    labels: pd.Index, records: Records | None, added: Ints, follow_up: FollowUp
) -> Records:
    if len(follow_up) != len(added):
        raise ValueError(f"`y` has {len(follow_up):,} rows for {len(added):,} added people.")
    if records is None:
        raise ValueError("Give the combined studies an outcome with `with_outcome` first.")
    merged, differs = _merge(records, Records(follow_up, added), len(labels))
    if len(differs):
        raise ValueError(
            f"The labels {examples(labels[differs])} are in the design already, with another "
            "outcome than in `y`. If they are other people, give them labels of their own; if "
            "this is a new outcome, call `with_outcome` first."
        )
    return merged


def _merge(first: Records, second: Records, n: int) -> tuple[Records, Ints]:
    """`first` and the rows of the people only `second` has; and who they disagree about."""
    units = Units.join(first.follow_up, first.person)
    unit_of = np.full(n, -1)
    unit_of[first.owner[units.first]] = np.arange(len(units.first))
    known = unit_of[second.owner] >= 0
    agrees = units.follow_up.take(unit_of[second.owner[known]]).agrees_with(
        second.follow_up.take(known)
    )
    follow_up = FollowUp.concatenate(first.follow_up, second.follow_up.take(~known))
    person = np.r_[first.owner, second.owner[~known]]
    in_order = np.array_equal(person, np.arange(n))
    return Records(follow_up, None if in_order else person), second.owner[known][~agrees]


def combine(recipes: list[Recipe], cohort_names: list[Any] | None) -> Recipe:
    """With `cohort_names` the recipes share nobody. Otherwise equal labels are one person."""
    _check_combinable(recipes)
    if cohort_names is None:
        _warn_if_labels_clash(recipes)
    else:
        recipes = _in_own_cohorts(recipes, cohort_names)
    first = recipes[0]
    labels, parts, certain = first.labels, list(first.parts), first.certain
    records, census = first.records, first.census
    for recipe in recipes[1:]:
        n_before = len(labels)
        labels, place = _extend(labels, recipe.labels)
        for part in recipe.parts:
            members = part.to_design(np.arange(len(part.study.stratum)))
            parts.append(replace(part, members=place[members]))
        certain = np.union1d(certain, place[recipe.certain])
        n = len(labels)
        merged = _merge_if_agreed(records, recipe.records, place, n)
        covers_sample = records is not None and mask_of(records.owner, n)[place].all()
        if n > n_before or not covers_sample:
            records, census = merged, _merge_if_agreed(census, recipe.census, place, n)
    return Recipe(labels, True, tuple(parts), records, census, first.reused, certain=certain)


def _merge_if_agreed(
    first: Records | None, second: Records | None, place: Ints, n: int
) -> Records | None:
    if first is None or second is None:
        return None
    merged, differs = _merge(first, Records(second.follow_up, place[second.owner]), n)
    return merged if not len(differs) and mask_of(merged.owner, n).all() else None


def _in_own_cohorts(recipes: list[Recipe], names: list[Any]) -> list[Recipe]:
    """The recipes with their cohort's name as the first level of their labels."""
    if len({recipe.labels.nlevels for recipe in recipes}) > 1:
        raise ValueError(
            "The cohorts' labels have different numbers of levels. Index their tables alike "
            "before you build the designs."
        )
    named = []
    for name, recipe in zip(names, recipes, strict=True):
        labels = recipe.labels
        levels = [labels.get_level_values(k) for k in range(labels.nlevels)]
        cohort = pd.Index([name], tupleize_cols=False).repeat(len(labels))
        named.append(replace(recipe, labels=pd.MultiIndex.from_arrays([cohort, *levels])))
    return named


def _warn_if_labels_clash(recipes: list[Recipe]) -> None:
    for first, second in combinations(recipes, 2):
        if sign := _sign_of_other_people(first, second):
            warn(
                f"The same label seems to name different people in these designs: {sign}. They "
                "are merged, so the results would be wrong. For separate cohorts pass a dict, as "
                "in `combine_designs({'A': first, 'B': second})`. For one cohort, give each person "
                "one label, with `set_index`, before you build the designs.",
                DesignWarning,
                key="labels clash",
            )
            return


def _sign_of_other_people(first: Recipe, second: Recipe) -> str | None:
    """A clause that says how the people who share a label differ, beyond having another outcome."""
    place = find_labels(second.labels, first.labels)
    for mine, theirs in product(first.parts, second.parts):
        a, b = mine.study, theirs.study
        in_a = positions_in(mine.to_design(np.arange(len(a.stratum))), len(first.labels))
        i = np.append(in_a, -1)[place[theirs.to_design(np.arange(len(b.stratum)))]]
        i, j = i[i >= 0], np.flatnonzero(i >= 0)
        one, other = a.follow_up.take(i), b.follow_up.take(j)
        if one.agrees_with(other).all():
            continue
        if sign := _sign_in_row_numbers(first, second):
            return sign
        calipers = {c.name: c.numbers for c in study_columns(b, j) if c.codes is None}
        values = b.levels.take(b.stratum[j]).reset_index(drop=True).to_dict("series") | calipers
        matching = np.arange(len(j)), partial(_take_each, study_columns(a, i))
        if compare_columns(pd.DataFrame(values), matching=matching).contradiction:
            return "their matching values are unrelated"
        # Whatever the outcome, people who have neither event leave at much the same time.
        censored = ~one.event & ~other.event
        if _are_unrelated(one.duration[censored], other.duration[censored]):
            return "those without an event have unrelated lengths of follow-up"
        if _are_unrelated(one.start, other.start):
            return "their times of entry are unrelated"
    return None


def _sign_in_row_numbers(first: Recipe, second: Recipe) -> str | None:
    if not (has_row_numbers(first.labels) and has_row_numbers(second.labels)):
        return None
    if len(first.labels) != len(second.labels):
        return "they are labelled by row number, in cohorts that differ in size and follow-up"
    one, other = source_of(first), source_of(second)
    if one and other and one.checksums.is_unlike(other.checksums):
        return "they are labelled by row number, in tables whose columns all differ"
    return None


def _take_each(columns: list[MatchingColumn], rows: slice) -> list[MatchingColumn]:
    return [column.take(rows) for column in columns]


def _are_unrelated(a: Floats, b: Floats) -> bool:
    """Whether two times hardly agree, and neither is just the other cut short."""
    is_mixed = len(a) >= _FEWEST_SHARED and min(np.mean(a < b), np.mean(a > b)) > _OFTEN
    return bool(is_mixed and rank_correlation(a, b) < _RELATED)


def _check_combinable(recipes: list[Recipe]) -> None:
    for recipe in recipes:
        require_cohort(recipe, "`combine_designs` needs each study to have")
        _refuse_lag(recipe, "combine_designs")
        adjusted = {
            "reweight": (recipe.method, recipe.events) != ("km", "horvitz-thompson"),
            "drop_unmeasured": len(recipe.unmeasured) > 0,
            "calibrate": recipe.raking_variables is not None,
        }
        for method, was_called in adjusted.items():
            if was_called:
                raise ValueError(
                    f"One of the designs came from `{method}`, whose weights would be lost. "
                    f"Combine the designs first, and call `{method}` on the result."
                )
    studies = [digest((r.labels, part.study)) for r in recipes for part in r.parts]
    if len(set(studies)) < len(studies):
        raise ValueError(
            "The same study is in `designs` twice, but the studies must be independent draws."
        )
