"""Finding a design's matching variables among the columns of `X`, by their values.

A name only chooses between columns whose values are the same.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement, compress
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from sknccs._numerics.fitting.newton import Scaling
from sknccs._numerics.indexing import by_row, run_starts
from sknccs._tables import examples, is_numeric, match_strata
from sknccs._typing import Bools, Floats, Ints
from sknccs.design._api import MatchedSetsView
from sknccs.models._hazards.strata import Strata
from sknccs.models._terms.covariates import ModelCovariates

# Successive differences over the variance: 2 for an unrelated column, and this for one that a
# variable explains to 95%. A column taken for a function in error costs precision, but no bias.
_SMOOTH = 0.1


def key_positions(frame: pd.DataFrame, sets: MatchedSetsView, has_formula: bool) -> list[int]:
    """The positions in `frame` of the exact-matching variables, to be read as stratum labels.

    A label stays one column, and is not searched for codes such as -99. A formula need not mention
    the matching variables, so with one they are the columns that have their very values or,
    failing that, any that are constant within the matching strata.
    """
    names = [] if sets.matching is None else sets.matching.levels.columns.tolist()
    if not has_formula:
        others = [j for j, d in enumerate(frame.dtypes) if not is_numeric(d)]
        numbers = [j for j, label in enumerate(frame) if label in names and j not in others]
        return sorted([*_held_fixed(frame, others, sets), *numbers])
    if sets.matching is None or not names:
        return []
    present = np.flatnonzero(np.bincount(sets.stratum))
    rows = _example_rows(sets.stratum)[present]
    # If the columns of those names tell the strata apart, the others need not be read.
    named = [j for j, label in enumerate(frame) if any(_is_named(label, name) for name in names)]
    fixed = _held_fixed(frame, named, sets)
    if len(set(zip(*(frame.iloc[:, j].array[rows] for j in fixed), strict=True))) == len(rows):
        return fixed
    fixed = _held_fixed(frame, np.flatnonzero(frame.notna().all()).tolist(), sets)
    found = _untransformed(frame.iloc[rows], fixed, sets.matching.levels.iloc[present])
    return sorted(found) or [j for j in fixed if frame.iloc[:, j].nunique() > 1]


def _held_fixed(frame: pd.DataFrame, positions: list[int], sets: MatchedSetsView) -> list[int]:
    """Those of these columns that are constant within the matching strata."""
    if not positions:
        return []
    try:
        codes = np.column_stack([pd.factorize(frame.iloc[:, j])[0] for j in positions])
    except TypeError:
        return []  # cells that are not values, which the reader of covariates names
    return np.array(positions)[_is_matched(codes.astype(float), sets)].tolist()


def matched_columns(matrix: Floats, sets: MatchedSetsView) -> Bools:
    """The columns of the encoded matrix that exact matching leaves without a coefficient."""
    matched, matching = _is_matched(matrix, sets), sets.matching
    if matching is None or not matched.any():
        return matched
    is_constant = np.ptp(matrix[:, matched], axis=0) == 0
    has_all = np.count_nonzero(np.bincount(sets.stratum)) == len(matching.levels)
    if is_constant.any() and has_all and (matching.levels.nunique(dropna=False) > 1).all():
        # Every matching variable varies in these rows, so a constant column is none of them.
        matched[matched] = ~is_constant
    return matched


def constant_within_sets(values: Floats, sets: MatchedSetsView) -> Bools:
    """Which columns are the same for all the members of each set."""
    first = sets.case_row[sets.first_case]
    rows = np.r_[sets.case_row, sets.control_row]
    return _agree(values, rows, first[np.r_[sets.case_set, sets.control_set]])


def _is_matched(values: Floats, sets: MatchedSetsView) -> Bools:
    """Which columns are constant within the matching strata or, if none are known, the sets."""
    if sets.matching is None:
        return constant_within_sets(values, sets)
    if not sets.matching.levels.shape[1]:
        return np.zeros(values.shape[1], dtype=bool)
    return _agree(values, np.arange(len(values)), _example_rows(sets.stratum)[sets.stratum])


def _agree(values: Floats, rows: Ints, others: Ints) -> Bools:
    """Which columns are the same, but for rounding, in `rows` as in `others`."""
    # A few rows, with a generous tolerance, rule out most columns.
    few, their = values[rows[:32]], values[others[:32]]
    agree = np.abs(few - their).max(axis=0) <= 1e-6 * np.maximum(np.abs(few).max(axis=0), 1)
    for j in np.flatnonzero(agree):
        own = values[:, j].take(rows)
        agree[j] = np.abs(own - values[:, j].take(others)).max() <= 1e-13 * np.abs(own).max()
    return agree


def _example_rows(group: Ints) -> Ints:
    example = np.zeros(group.max() + 1, dtype=np.intp)
    example[group] = np.arange(len(group))
    return example


def _is_named(label: Any, name: Any) -> bool:
    """Whether this is the column of that name, perhaps behind a `ColumnTransformer`'s prefix."""
    return isinstance(label, str) and (label == name or label.endswith(f"__{name}"))


@dataclass(frozen=True, eq=False)
class MatchingStrata:
    """Which baseline a row has: one for each matching stratum that has training rows.

    Attributes
    ----------
    strata : Strata
        Those strata, by their values in the encoded matrix.
    of_training_rows : array of int
    n_baselines : int
        One more than there are strata, if the design has others: they share a last, empty one.
    missing : list
        The names of the matching variables, if `X` does not tell the strata apart.
    levels : DataFrame or None
        All the design's strata, if the columns of `X` at `positions` hold these very values.
    positions : tuple of int
    """

    strata: Strata
    of_training_rows: Ints
    n_baselines: int
    missing: list[Any]
    levels: pd.DataFrame | None = None
    positions: tuple[int, ...] = ()

    @classmethod
    def pooled(cls, matrix: Floats) -> MatchingStrata:
        return cls(*Strata.learn(matrix), 1, [])

    @classmethod
    def learn(
        cls,
        frame: pd.DataFrame,
        matrix: Floats,
        covariates: ModelCovariates,
        matched: Bools,
        sets: MatchedSetsView,
    ) -> MatchingStrata:
        if sets.matching is None or not sets.matching.levels.shape[1]:
            return cls.pooled(matrix)
        levels = sets.matching.levels
        present = np.flatnonzero(np.bincount(sets.stratum))
        rows, has_others = _example_rows(sets.stratum)[present], len(present) < len(levels)
        columns = np.flatnonzero(matched)
        sources = np.unique(covariates.source[columns]).tolist()
        positions: tuple[int, ...] = ()
        if has_others or len(sources) > levels.shape[1]:
            positions = _untransformed(frame.iloc[rows], sources, levels.iloc[present])
        if positions:
            columns = columns[np.isin(covariates.source[columns], positions)]
        keys = matrix[rows][:, columns]
        order = np.lexsort(keys.T[::-1]) if len(columns) else np.arange(len(rows))
        strata = Strata(columns, keys[order])
        are_distinct = np.diff(strata.levels, axis=0).any(axis=1).all()
        # One stratum needs no column if it is a subgroup, but does if it is all that had cases.
        if not are_distinct or (has_others and sets.has_every_row and not len(columns)):
            return cls(*Strata.learn(matrix), 1, levels.columns.tolist())
        number = np.zeros(len(levels), dtype=np.intp)
        number[present[order]] = np.arange(len(present))
        n_baselines = len(strata) + (has_others and len(columns) > 0)
        return cls(
            strata, number[sets.stratum], n_baselines, [], levels if positions else None, positions
        )

    @property
    def why_no_risks(self) -> str | None:
        """The error message for absolute risks, if `X` does not tell the strata apart."""
        if not self.missing:
            return None
        return (
            f"The study was matched on {examples(self.missing)}, so each of those strata has its "
            "own baseline hazard, but the columns of `X` did not tell them apart. Absolute risks "
            "need every matching variable in `X`, as it is, scaled or one-hot encoded: add them "
            "and fit again."
        )

    def of_rows(self, matrix: Floats, X: Any, covariates: ModelCovariates) -> Ints:
        """The baseline of each row of `matrix`, which encodes `X`."""
        strata = self.strata
        if self.n_baselines == len(strata):
            return strata.of_rows(matrix, X, covariates)
        stratum = strata.find(matrix)
        unseen = stratum < 0
        if self.levels is not None and unseen.any():
            frame = covariates.columns(X, list(self.positions))[unseen]
            foreign = match_strata(frame, range(frame.shape[1]), self.levels, "X") < 0
            if foreign.any():
                found = frame[foreign].drop_duplicates().itertuples(False, None)
                raise ValueError(
                    f"{foreign.sum():,} rows of `X` are in a stratum not seen in training or "
                    "anywhere in the design, which has no baseline hazard: "
                    f"{examples([row if len(row) > 1 else row[0] for row in found])} in the "
                    f"columns {examples(frame.columns)}. Correct the values, or leave those rows "
                    "out."
                )
        return np.where(unseen, len(strata), stratum)


def _untransformed(
    frame: pd.DataFrame, candidates: list[int], levels: pd.DataFrame
) -> tuple[int, ...]:
    """For each matching variable, the column that has its values; or nothing, if one has none."""
    positions: list[int] = []
    for j, name in enumerate(levels.columns):
        values = levels.iloc[:, [j]]
        distinct = values.drop_duplicates()
        codes = match_strata(values, [0], distinct, "match")
        named = [k for k in candidates if _is_named(frame.columns[k], name)]
        for k in [*named, *candidates]:
            if k not in positions and np.array_equal(
                match_strata(frame, [k], distinct, "X"), codes
            ):
                positions.append(k)
                break
        else:
            return ()
    return tuple(positions)


def caliper_columns(
    frame: pd.DataFrame, matrix: Floats, covariates: ModelCovariates, sets: MatchedSetsView
) -> tuple[Bools, list[Any]]:
    """The columns made from matching variables alone, a caliper variable among them.

    Also returns the names of the caliper variables that have no such column. A product with any
    other covariate varies freely within the sets, and is not chosen.
    """
    if sets.matching is None or not sets.matching.calipers:
        return np.zeros(matrix.shape[1], dtype=bool), []
    found = _from_calipers_alone(matrix, sets)
    # A rare level, or a spline's last piece, is recognised by the column of `X` that it comes from.
    positions = covariates.input_positions
    if covariates.inputs is covariates:
        positions = np.flatnonzero([not is_numeric(dtype) for dtype in frame.dtypes])
    if len(positions):
        values = np.column_stack([_as_numbers(frame.iloc[:, j]) for j in positions])
        sources, uses = _from_calipers_alone(values, sets), covariates.uses
        others = np.ones(frame.shape[1], dtype=bool)
        others[positions] = ~(sources.any(axis=0) | _is_matched(values, sets))
        found = np.where(sources @ uses[:, positions].T, ~uses[:, others].any(axis=1), found)
    is_absent = ~found.any(axis=1) & (np.ptp(sets.measures, axis=0) > 0)
    return np.asarray(found.any(axis=0)), list(compress(sets.matching.calipers, is_absent))


def _from_calipers_alone(matrix: Floats, sets: MatchedSetsView) -> Bools:
    """Which columns follow each caliper variable, and are no product with another covariate.

    Age times a marker that is far from 0 follows age closely, yet its coefficient is decided by how
    the marker varies within the sets.
    """
    found = np.logical_or(*functions_of_calipers(matrix, sets))
    chosen = np.flatnonzero(found.any(axis=0))
    is_other = ~found.any(axis=0) & ~_is_matched(matrix, sets)
    if not (len(chosen) and 0 < 4 * np.count_nonzero(is_other) < len(matrix)):
        return found
    own, others, measures = (
        Scaling.standardise(part)[1]
        for part in (matrix[:, chosen], matrix[:, is_other], sets.measures)
    )
    for factor in (*measures.T, *own.T):
        unexplained = 1 - np.square(factor @ own / len(own))  # as the columns are standardised
        if (is_open := unexplained > 1e-12).any():
            basis = np.column_stack([np.ones(len(own)), factor, others, by_row(factor, others)])
            left = own - basis @ np.linalg.lstsq(basis, own)[0]
            found[:, chosen[is_open & (np.square(left).mean(axis=0) < 1e-8 * unexplained)]] = False
    return found


def _as_numbers(column: pd.Series) -> Floats:
    return np.asarray(column if is_numeric(column.dtype) else pd.factorize(column)[0], dtype=float)


def functions_of_calipers(matrix: Floats, sets: MatchedSetsView) -> Bools:
    """Whether each column follows each caliper variable: overall, and within the matching strata.

    The shape is (2, n_calipers, n_columns). The second finds products with matching variables,
    and those of two caliper variables.
    """
    found = np.zeros((2, sets.measures.shape[1], matrix.shape[1]), dtype=bool)
    if not found.size:
        return found
    # One row for each person, shuffled, so that the order of the table cannot look like a trend.
    rows = np.lexsort((sets.outcome.follow_up.time, sets.person))
    rows = np.random.default_rng(0).permutation(rows[run_starts(sets.person[rows])])
    ranks, stratum = rankdata(matrix[rows], axis=0), sets.stratum[rows]
    for k, measure in enumerate(sets.measures[rows].T):
        order = np.argsort(measure, kind="stable")
        found[0, k] = _is_function(ranks[order], measure[order])
        if stratum.any():
            order = order[np.argsort(stratum[order], kind="stable")]
            found[1, k] = _is_function(ranks[order], measure[order], stratum[order])
    if found.shape[1] > 1:
        found[1] |= _is_quadratic(matrix[rows], sets.measures[rows]) & ~found.any(axis=(0, 1))
    return found


def _is_quadratic(columns: Floats, measures: Floats) -> Bools:
    """Which columns are polynomials of the second degree in the measures, but for a little."""
    factors = [np.ones(len(measures)), *Scaling.standardise(measures)[1].T]
    basis = np.column_stack([a * b for a, b in combinations_with_replacement(factors, 2)])
    left = columns - basis @ np.linalg.lstsq(basis, columns)[0]
    return left.var(axis=0) < _SMOOTH / 2 * columns.var(axis=0)


def _is_function(ranks: Floats, measure: Floats, stratum: Ints | None = None) -> Bools:
    """Which columns follow `measure`, by which the rows are sorted within `stratum`."""
    stratum = np.zeros(len(measure), dtype=np.intp) if stratum is None else stratum
    neighbours = np.diff(stratum) == 0
    tied = neighbours & (np.diff(measure) == 0)
    steps = np.diff(ranks, axis=0) ** 2
    # Differences between strata must not count as variation that the measure explains.
    within = ranks - pd.DataFrame(ranks).groupby(stratum).transform("mean").to_numpy()
    spread = np.einsum("ij,ij->j", within, within)
    follows = neighbours @ steps < _SMOOTH * spread
    if tied.sum() > len(measure) / 2:
        follows |= (tied @ steps == 0) & (spread > 0)
    return follows
