"""Checking that the rows of a table belong to the same people as the rows of `y`.

Labels come first: a design's, or those that `make_outcome` was given. Where they cannot tell, the
table goes to `compare_columns`. It is an error if the labels contradict a design's, or if labels
and a column both contradict `y`. Anything less is a warning, since rows may have been relabelled,
or shuffled on purpose. The last part of the file notices a sample that has lost rows.
"""

from __future__ import annotations

import operator
import re
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy.stats import hypergeom

from sknccs._compat import called_by_permutation_tool
from sknccs._numerics.indexing import mask_of
from sknccs._tables import (
    CONFIRMED,
    NO_EVIDENCE,
    Checksums,
    Evidence,
    as_frame,
    compare_columns,
    examples,
    find_labels,
    has_row_numbers,
    is_numbered,
    is_reordered,
    rank_correlation,
)
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs._warnings import warn
from sknccs.exceptions import DesignWarning
from sknccs.outcome._follow_up import FollowUp
from sknccs.outcome._outcome import DesignBase, Outcome
from sknccs.outcome._provenance import Provenance, fingerprint_of, read_note, with_note

DESIGN_LEVEL = "sknccs_design"
_SINCE_MADE = "are in another order than when `make_outcome` was called"
# The names that scikit-learn makes up for the columns of an array: "x0", "scaler__x2", "pca0".
_MADE_UP_NAME = re.compile(r"(^|__)x\d+|0$")

_BY_CHANCE = 1e-4  # that a random part would hold every case, or none of the gaps
_LEVEL = 0.01  # of the test that cases and controls have gaps equally often
_MATERIAL = 0.05  # the change in the cohort's share of events
_MOST_LEVELS = 20


def remember_table(y: Array, table: Any) -> Array:
    """A design's fresh `y`, with checksums of the table that was aligned with it."""
    return with_note(y, "aligned", Checksums.of(as_frame(table)))


def check_aligned(
    X: Any, y: Array, outcome: Outcome, name: str = "X", *, is_cohort: bool = False
) -> None:
    """Refuse a table or column whose length or labels are not those of `y`; warn of other signs.

    A cohort's table often holds its follow-up, so with `is_cohort` every column is searched for it.
    """
    n = X.shape[0] if hasattr(X, "shape") else len(X)
    if n != len(outcome):
        raise ValueError(_length_message(n, outcome, name))
    warn_if_rows_were_dropped(y, outcome)
    index, made = _index_of(X), Provenance.of(y)
    design = outcome.design if outcome.design and outcome.design._labels is not None else None
    labelled = NO_EVIDENCE
    if index is not None and design is not None:
        labelled = _compare_with_design(X, index, outcome, name)
    elif index is not None and made is not None:
        labelled = _compare_with_origin(_labels_of(X, index, made.label_name), outcome, made)
    found = _compare_table(X, y, outcome, labelled, is_cohort)
    both = labelled.contradiction and found.contradiction
    if both and made and made.is_unchanged(outcome.follow_up) and not called_by_permutation_tool():
        raise ValueError(_mismatch(name, f"{labelled.contradiction}, and {found.contradiction}"))
    if contradiction := (found or labelled).contradiction:
        _warn_of_rows(name, _mismatch(name, contradiction, has_design=design is not None))
    elif design is not None and not (labelled or found):
        _warn_if_labels_were_dropped(X, y, design, name)


def _compare_table(
    X: Any, y: Array, outcome: Outcome, labelled: Evidence, is_cohort: bool
) -> Evidence:
    """The evidence in the columns. If the labels confirm, only the matching variables are read."""
    design, made = outcome.design, Provenance.of(y)
    is_study = design is not None and design._labels is not None
    matching = design._matching_columns if design and not design._is_replicate else []
    has_earlier = is_study and not labelled
    has_follow_up = not labelled.confirms and (is_cohort or labelled or _has_names(X))
    if not (matching or has_earlier or has_follow_up):
        return NO_EVIDENCE
    frame = _as_table(X.to_frame() if is_study and isinstance(X, pd.Series) else X)
    if frame is None:
        return NO_EVIDENCE
    return compare_columns(
        frame,
        matching=(np.arange(len(y)), lambda part: (c.take(outcome.row[part]) for c in matching)),
        earlier=partial(_compare_with_earlier_table, y=y, outcome=outcome) if has_earlier else None,
        follow_up=outcome.follow_up if has_follow_up else None,
        event_name=made and made.event_name,
    )


def check_new_outcome(
    y: Array, outcome: Outcome, labels: pd.Index, old_time: Floats | None
) -> None:
    """Check that a new outcome is in the order of these people, whose exits so far are given."""
    made = Provenance.of(y)
    table = pd.DataFrame({} if old_time is None else {"time": old_time}, index=labels)
    # Row numbers show nothing by themselves, but two outcomes of the same people are related.
    if (
        made is not None
        and made.labels is not None
        and made.is_unchanged(outcome.follow_up)
        and old_time is not None
        and len(labels) >= 100
        and has_row_numbers(labels)
        and is_reordered(labels, made.labels)
    ):
        time, rows = outcome.follow_up.time, made.labels.get_indexer(labels)
        if rank_correlation(time[rows], old_time) > max(rank_correlation(time, old_time), 0) + 0.3:
            _warn_of_rows(
                "design", _mismatch("design", "`y` was made from the table's rows in another order")
            )
            return
    check_aligned(table, y, outcome, "design")


def _mismatch(name: str, contradiction: str, *, has_design: bool = False) -> str:
    way_out = (
        "Sort and merge first, and then take both from `design.align(table)`"
        if has_design
        else "Sort, merge and filter the table first, and then call `make_outcome` on its columns"
    )
    return (
        f"The rows of `{name}` and of `y` seem to be different people: {contradiction}. Rows are "
        f"paired by position, so the results would be wrong. {way_out}."
    )


def _index_of(X: Any) -> pd.Index | None:
    index = getattr(X, "index", None)
    if not isinstance(index, pd.Index):
        return None
    return index.droplevel(DESIGN_LEVEL) if DESIGN_LEVEL in index.names else index


def _labels_of(X: Any, index: pd.Index, name: Any) -> pd.Index:
    """The index of `X`; or, if that was reset, its column that has the labels' `name`."""
    if name is not None and is_numbered(index) and name in getattr(X, "columns", ()):
        return pd.Index(X[name])
    return index


def _as_table(X: Any) -> pd.DataFrame | None:
    if isinstance(X, pd.DataFrame):
        return X if X.columns.is_unique else None
    is_table = X.ndim == 2 if type(X) is np.ndarray else nw.dependencies.is_into_dataframe(X)
    return as_frame(X) if is_table else None


def _has_names(X: Any) -> bool:
    return hasattr(X, "columns") and len(X.columns) > 0 and isinstance(X.columns[0], str)


def _compare_with_design(X: Any, index: pd.Index, outcome: Outcome, name: str) -> Evidence:
    """Whether the index, or else a column named as the design's labels, lists the people of `y`."""
    assert outcome.design is not None and outcome.design._labels is not None
    labels, person = outcome.design._labels, outcome.subject
    in_order = len(labels) == len(index) and np.array_equal(person, np.arange(len(index)))
    wanted = labels if in_order else labels[person]
    index = _labels_of(X, index, labels.name)
    if index.equals(wanted):
        return NO_EVIDENCE if has_row_numbers(index) else CONFIRMED
    if has_row_numbers(index):
        return NO_EVIDENCE
    found = find_labels(index, labels)
    if np.array_equal(found, person):
        return CONFIRMED
    if (found < 0).any():
        return NO_EVIDENCE
    could_be_positions = is_numbered(index) and index.max() < len(outcome.design._row_person)
    if could_be_positions and (
        np.array_equal(index, outcome.row) or not np.array_equal(np.sort(found), np.sort(person))
    ):
        return NO_EVIDENCE
    if called_by_permutation_tool():
        return NO_EVIDENCE
    row = int(np.flatnonzero(found != person)[0])
    raise ValueError(
        f"The labels of `{name}` are in another order than `y`: row {row} of `{name}` is subject "
        f"{index[row]}, and of `y` subject {wanted[row]}. Use `X, y = design.align(X)`, "
        "and select rows from both alike."
    )


def _compare_with_origin(index: pd.Index, outcome: Outcome, made: Provenance) -> Evidence:
    """Whether the people in `index` had, when `y` was made, the follow-up that `y` gives them."""
    rows_of_y, labels = outcome.follow_up, made.labels
    if has_row_numbers(index):
        return NO_EVIDENCE
    if labels is None or made.time is None or made.event is None:
        is_wrong = made.fingerprint is not None and _moved(index, rows_of_y, made.fingerprint)
        return Evidence(contradiction=f"its labels {_SINCE_MADE}") if is_wrong else NO_EVIDENCE
    as_made = made.is_unchanged(rows_of_y)
    if as_made and index.equals(labels):
        return CONFIRMED
    # Integers under different names may be row numbers on one side and identifiers on the other.
    if index.names != labels.names and "i" in (index.dtype.kind, labels.dtype.kind):
        return NO_EVIDENCE
    if (rows := _original_rows(index, labels)) is None:
        return NO_EVIDENCE
    time, event, expected = rows_of_y.time, rows_of_y.event, made.time[rows]
    differs = (time != expected) | (event != made.event[rows])
    if not differs.any():
        return CONFIRMED
    if is_numbered(index) and not as_made:
        # Once `y` is sliced too, the index may have been reset, and number the slice's rows. But
        # it would then rise in a fold, whose rows keep their order.
        renumbered = labels.min() == 0 and labels.max() == len(labels) - 1
        may_be_reset = renumbered or len(index) != len(labels)
        if may_be_reset and (index.is_monotonic_increasing or not made.is_in_order(time[event])):
            return NO_EVIDENCE
    if not as_made:
        # An edit of `y`, such as censoring at a date, keeps the order of the times.
        by_time = time[np.lexsort((time, expected))]
        if (np.diff(by_time) >= 0).all() or not np.isin(time, made.time).all():
            return NO_EVIDENCE
        if not (differs & event).any():
            return NO_EVIDENCE
    first = examples(index[differs][:1])
    return Evidence(contradiction=f"{differs.sum():,} labels, such as {first}, {_SINCE_MADE}")


def _moved(index: pd.Index, rows: FollowUp, fingerprint: tuple[int, ...]) -> bool:
    """Whether these are all the labels and rows of a pickled `y`, paired in another way."""
    now = fingerprint_of(index, rows.time, rows.event)
    same_labels, same_rows, same_order, same_pairs = map(operator.eq, now, fingerprint)
    # Row numbers may have been reset after `y` was sorted.
    return same_labels and same_rows and not same_pairs and (same_order or not is_numbered(index))


def _original_rows(index: pd.Index, labels: pd.Index) -> Ints | None:
    """The position in `labels` of each item of `index`; None unless all can be placed."""
    if index.nlevels != labels.nlevels:
        return None
    if labels.is_unique:
        rows = labels.get_indexer(index)
        return rows if (rows >= 0).all() else None
    # With several rows for a person, the k-th in `index` is taken for the k-th in `labels`.
    theirs, people = labels.factorize()
    mine = people.get_indexer(index)
    if not np.array_equal(np.sort(mine), np.sort(theirs)):
        return None
    rows = np.empty(len(index), dtype=np.intp)
    rows[np.argsort(mine, kind="stable")] = np.argsort(theirs, kind="stable")
    return rows


def _compare_with_earlier_table(frame: pd.DataFrame, y: Array, outcome: Outcome) -> Evidence:
    """Compare with the table that `align` returned, or with the matched file that made `y`."""
    assert outcome.design is not None
    is_whole = np.array_equal(outcome.row, np.arange(len(outcome.design._row_person)))
    if (aligned := read_note(y, "aligned")) is not None:
        when = "when `align` returned it"
        if is_whole:
            return aligned.compare(frame, when)
        # A `y` that was joined from several keeps the note of the first.
        is_its_own = aligned.n_rows == len(outcome.design._row_person)
        return aligned.compare_rows(frame, outcome.row, when) if is_its_own else NO_EVIDENCE
    source = outcome.design._source
    if not is_whole or source is None or source.person is None:
        return NO_EVIDENCE
    found = source.checksums.compare(frame, "in the table of sets")
    if np.array_equal(source.person, outcome.subject):
        return found
    if found.confirms:
        return Evidence(contradiction="they are in the order of the table of sets, and `y` is not")
    return NO_EVIDENCE


def _warn_if_labels_were_dropped(X: Any, y: Array, design: DesignBase, name: str) -> None:
    """Warn of a table that has lost the subjects' labels and every column that could be checked."""
    if not (isinstance(X, pd.DataFrame) and _has_names(X) and is_numbered(X.index)):
        return
    labels, aligned = design._labels, read_note(y, "aligned")
    assert labels is not None
    if is_numbered(labels) or labels.equals(pd.RangeIndex(len(labels))):
        # The cohort had row numbers too. Then only a key that was aligned suggests a merge.
        keys = design._source.identifiers if design._source and aligned else ()
        if not (has_row_numbers(X.index) and any(key in aligned.names for key in keys)):
            return
    if _MADE_UP_NAME.search(X.columns[0]) or (
        aligned and any(str(c).rpartition("__")[2] in aligned.names for c in X.columns)
    ):
        return
    _warn_of_rows(
        name,
        f"`{name}` has only row numbers for an index, in place of the subjects' labels, and no "
        "column shows that its rows are in the order of `y`. A merge or a sort may have moved "
        "them. Keep the labels as the index, and take both from `design.align(table)`.",
    )


def _warn_of_rows(name: str, message: str) -> None:
    """Warn, except inside scikit-learn's permutation tests and importances, which shuffle rows."""
    if not called_by_permutation_tool():
        warn(message, key=("rows", name))


def _length_message(n: int, outcome: Outcome, name: str) -> str:
    if outcome.design is not None and outcome.design._labels is not None:
        return (
            f"`{name}` has {n:,} rows but `y` has {len(outcome):,} rows of sampled subjects. "
            "Use `X, y = design.align(X)`."
        )
    message = (
        f"`{name}` has {n:,} rows but `y` has {len(outcome):,}: inconsistent numbers of samples."
    )
    if n < len(outcome):
        message += (
            " If a sampler in a pipeline drew these rows, a later step lost the design with the "
            'index: call `.set_output(transform="pandas")` on the pipeline. If they are a study '
            "drawn earlier, use `X, y = design.align(X)`."
        )
    return message


def warn_if_rows_were_dropped(y: Array, outcome: Outcome) -> None:
    """Warn if `y` lacks rows in a way that changes the cohort's overall risk.

    A fold or a subgroup is also a part of the sample, and is valid. Two signs tell the others
    apart: the absent rows are those with a gap in the aligned table, or they are all controls.
    """
    design = outcome.design
    if design is None or len(y) >= len(design._row_person) or outcome.follow_up.event.all():
        return
    if outcome.is_replicate or not outcome.is_sample or not np.isfinite(outcome.weight).all():
        return
    event = design._row_follow_up.event
    present = mask_of(outcome.row, len(event))
    aligned = read_note(y, "aligned")
    table = aligned.held if aligned is not None and aligned.n_rows == len(event) else None
    gaps = pd.DataFrame() if table is None else _gaps_of_absent_rows(table, present)
    if gaps.shape[1]:
        kept = ~gaps.to_numpy().any(axis=1)
        finding = f"has none of the {np.sum(~kept):,} rows with a gap in {examples(gaps.columns)}"
        level = _LEVEL
    elif present[event].all():
        kept, level = present, _BY_CHANCE
        finding = f"has every case, but lacks {np.sum(~kept):,} of the other rows"
    else:
        return
    ratio = _change_in_risk(outcome.as_designed, kept, level)
    if abs(ratio - 1) < _MATERIAL or (table is not None and _is_subgroup(table, kept)):
        return
    warn(
        f"`y` {finding}. The weights of the rest no longer add up to the cohort, and make events "
        f"seem {ratio:.2f} times as common, so risks and scores are biased. Call "
        "`design.drop_unmeasured(subjects)` and align again, or use `MultipleImputation`. For a "
        "subgroup defined at baseline, include the column that marks it in the table to `align`.",
        DesignWarning,
        key="dropped rows",
    )


def _gaps_of_absent_rows(table: pd.DataFrame, present: Bools) -> pd.DataFrame:
    """The gaps of the columns that are complete in the present rows, and not by chance."""
    gaps = table.isna()
    flags = gaps.to_numpy()
    is_unlikely = flags.sum(axis=0) * np.log1p(-present.mean()) < np.log(_BY_CHANCE)
    return gaps.iloc[:, np.flatnonzero(is_unlikely & ~flags[present].any(axis=0))]


def _change_in_risk(everyone: Outcome, kept: Bools, level: float) -> float:
    """The kept people's weighted share of events over everyone's; 1 if chance explains it."""
    first, event = everyone.units.first, everyone.units.follow_up.event
    weight, kept = everyone.weight[first], kept[first]
    counts = len(event), event.sum(), kept.sum()
    n_kept = np.count_nonzero(event & kept)
    if 2 * min(hypergeom.cdf(n_kept, *counts), hypergeom.sf(n_kept - 1, *counts)) >= level:
        return 1.0
    return float(weight[event & kept].sum() / weight[kept].sum() / np.average(event, 0, weight))


def _is_subgroup(table: pd.DataFrame, kept: Bools) -> bool:
    """Whether a complete column separates the kept rows from the others, by level or by size."""
    for _, column in table.items():
        if column.hasnans:
            continue
        inside, outside = column[kept], column[~kept]
        is_ordered = column.dtype.kind in "iufM"
        if is_ordered and (inside.max() < outside.min() or outside.max() < inside.min()):
            return True
        if not inside.isin(outside).any():
            hashable = column.map(repr) if column.dtype == object else column
            if hashable.nunique() <= _MOST_LEVELS:
                return True
    return False
