"""Reading a table that has blank cells: those that are missing, and those that do not apply."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from sknccs._tables import Covariates, as_column, examples, match_strata, missing_cells
from sknccs._typing import Array, Bools, Floats, Ints
from sknccs._warnings import silenced, warn
from sknccs.exceptions import DesignWarning

_MIN_OBSERVED = 5
_FALSE_ALARMS = 0.001  # the chance that random gaps in a column are taken for a blank group


@dataclass(frozen=True, eq=False)
class BlankGroup:
    """The people for whom a column does not apply, such as non-smokers for pack-years.

    Attributes
    ----------
    position, by : int
        The positions in `X` of that column, and of the one that defines the group.
    levels : DataFrame
        One column, with the group's values of `by`.
    value : object
        What the blank cells count as: 0, or the reference level.
    """

    position: int
    by: int
    levels: pd.DataFrame
    value: Any

    def members(self, frame: pd.DataFrame, by: int) -> Bools:
        """Which rows are in the group, for a table that has the defining column at `by`."""
        members = ~blank_cells(frame, by)
        if members.any():
            members[members] = match_strata(frame.iloc[members, [by]], [0], self.levels, "X") >= 0
        return members


@dataclass(frozen=True, eq=False)
class Gaps:
    """A table, and which cells of its incomplete columns are missing.

    Attributes
    ----------
    frame : DataFrame
    missing : dict
        A mask of rows for the position of each incomplete column.
    groups : tuple of BlankGroup
        Their cells are filled in `frame`, and are not among the `missing`.
    inapplicable : dict
        Those cells, as a mask of rows for the position of each column that has any.
    """

    frame: pd.DataFrame
    missing: dict[int, Bools]
    groups: tuple[BlankGroup, ...] = ()
    inapplicable: dict[int, Bools] = field(default_factory=dict)

    @classmethod
    def find(cls, frame: pd.DataFrame, positions: Ints | None = None) -> Gaps:
        """The gaps in the columns at these positions, or in all."""
        masks = {
            j: blank_cells(frame, j)
            for j in (range(frame.shape[1]) if positions is None else positions.tolist())
        }
        gaps = cls(frame, {j: mask for j, mask in masks.items() if mask.any()})
        if empty := [j for j, mask in gaps.missing.items() if mask.all()]:
            raise ValueError(
                f"`X` has no value at all in {gaps.names(empty)}. Check how the measurements were "
                "joined to the table, or drop the column."
            )
        return gaps

    def names(self, positions: Sequence[int]) -> str:
        return examples(self.frame.columns[list(positions)], 10)

    def applies(self, position: int) -> Bools:
        """The rows to which a column applies."""
        return ~self.inapplicable.get(position, np.zeros(len(self.frame), dtype=bool))

    def require_complete(self, positions: Sequence[int], argument: str, way_out: str) -> None:
        if incomplete := [j for j in positions if j in self.missing]:
            raise ValueError(
                f"The columns in {argument} must be known for everyone, but "
                f"{self.names(incomplete)} has missing values. {way_out}"
            )

    def require_observed(self, positions: Sequence[int], event: Bools) -> None:
        """Refuse incomplete columns that too few of the cases, or of the others, have all of.

        Their hazard ratios would then come from the starting values alone.
        """
        observed = ~np.any([self.missing[j] for j in positions], axis=0)
        applies = np.any([self.applies(j) for j in positions], axis=0)
        for group, noun in ((event & applies, "with"), (~event & applies, "without")):
            n = np.count_nonzero(observed & group)
            if n < _MIN_OBSERVED and n < np.count_nonzero(group):
                raise ValueError(
                    f"Only {n} rows {noun} the event have {self.names(positions)}, and at least "
                    f"{_MIN_OBSERVED} are needed to estimate an effect. Check how the measurements "
                    "were joined to `X`, or drop a column."
                )

    def filled(self, fills: dict[int, Array] | None = None) -> pd.DataFrame:
        """A copy with no gaps.

        `fills` has an array for each incomplete column: of integers, the row whose value each row
        takes, or of floats, the values themselves. By default a missing cell gets the column's
        median, or its first value if it is no number.
        """
        frame = self.frame.copy(deep=False)
        for j, mask in self.missing.items():
            fill = fills[j] if fills else np.where(mask, self._typical(j), np.arange(len(mask)))
            if fill.dtype.kind == "f":
                set_cells(frame, j, mask, fill[mask])
            else:
                frame.isetitem(j, frame.iloc[:, j].array.take(fill))
        return frame

    def _typical(self, position: int) -> int:
        observed = np.flatnonzero(~self.missing[position])
        values = self.frame.iloc[observed, position]
        if values.dtype.kind not in "iuf":
            return int(observed[0])
        return int(observed[values.array.argsort()[len(observed) // 2]])

    def without_blank_groups(
        self, witnesses: Ints, event: Bools, has_term: Callable[[Bools, int], bool]
    ) -> Gaps:
        """These gaps, less the cells of any group that a column does not apply to.

        Such cells count as 0. If the model gives the group a term or a stratum, the choice of 0
        changes no risk and no other coefficient. If not, it would, so they stay missing. Both
        cases warn.

        Parameters
        ----------
        witnesses : array of int
            The rows that show whether a blank group is more than chance: one for each person.
        event : array of bool
        has_term : callable
            Takes the group's rows and the position of the column that defines it.
        """
        gaps = self
        for j in self.missing:
            unmodelled = None
            for by, rows in sorted(gaps._blank_groups(j, witnesses, event), key=_largest_first):
                if j not in gaps.missing or not (rows & gaps.missing[j]).any():
                    continue
                if has_term(rows, by):
                    gaps = gaps._filling(j, by, rows)
                elif unmodelled is None:
                    unmodelled = by, rows
            if unmodelled and j in gaps.missing and gaps.missing[j][unmodelled[1]].any():
                gaps._warn_of_blank_group(
                    j,
                    *unmodelled,
                    "The model has no term for that group, so its values are taken to be like "
                    "other people's. If the column does not apply to them, give the model a yes/no "
                    "term for the group, or fill their cells, as with 0.",
                )
        for group in gaps.groups:
            j, by = group.position, group.by
            if n := np.count_nonzero(gaps.missing.get(j, False) & gaps.missing.get(by, False)):
                raise ValueError(
                    f"{gaps.names([j])} applies only to some values of {gaps.names([by])}, and "
                    f"{n:,} rows lack both, so it is not known whether it applies to them. "
                    f'Give them a level of {gaps.names([by])} such as "unknown".'
                )
        return gaps

    def _blank_groups(self, j: int, witnesses: Ints, event: Bools) -> Iterator[tuple[int, Bools]]:
        """Each column with levels at which column j is always blank, and the rows at those levels.

        The chance that a level is blank by luck is hypergeometric, among the cases and the others.
        """
        missing, n_columns = self.missing[j], self.frame.shape[1]
        blank, status = missing[witnesses], event[witnesses]
        for by in np.delete(np.arange(n_columns), j).tolist():
            try:
                codes, levels = pd.factorize(self.frame.iloc[witnesses, by])
            except TypeError:  # cells such as lists, which define no groups
                continue
            codes, size = codes + 1, len(levels) + 1  # code 0 is for rows with no level
            is_blank = np.bincount(codes, ~blank, size) == 0
            log_chance = np.zeros(size)
            for own in (status, ~status):
                n = np.bincount(codes, own, size) * is_blank
                log_chance += _log_falling(blank[own].sum(), n) - _log_falling(own.sum(), n)
            found = levels[log_chance[1:] < np.log(_FALSE_ALARMS / (size * n_columns))]
            rows = np.zeros(len(missing), dtype=bool)
            for level in found:
                own = self.frame.iloc[:, by].isin([level]).to_numpy()
                rows |= own & missing[own].all()
            if len(found) and (rows := rows & ~blank_cells(self.frame, by)).any():
                yield by, rows

    def _filling(self, j: int, by: int, rows: Bools) -> Gaps:
        """These gaps, with column j filled in one blank group."""
        observed = self.frame.iloc[~self.missing[j], [j]]
        with silenced():
            reader, encoded = Covariates.learn(observed)
        is_number = reader.encodings[0].kind in ("number", "binary")
        value = 0 if is_number else observed.iloc[encoded.any(axis=1).argmin(), 0]
        self._warn_of_blank_group(
            j,
            by,
            rows,
            f"It is taken not to apply to them, and counts as {examples([value])} there, so their "
            "hazard ratio compares them with others who have that value. To choose another value, "
            "or to avoid this warning, fill those cells yourself.",
        )
        frame, missing = self.frame.copy(deep=False), self.missing | {j: self.missing[j] & ~rows}
        set_cells(frame, j, rows, value)
        return replace(
            self,
            frame=frame,
            missing={k: mask for k, mask in missing.items() if mask.any()},
            groups=(*self.groups, BlankGroup(j, by, self._levels(by, rows), value)),
            inapplicable=self.inapplicable | {j: rows | ~self.applies(j)},
        )

    def _levels(self, by: int, rows: Bools) -> pd.DataFrame:
        return self.frame.iloc[rows, [by]].drop_duplicates().reset_index(drop=True)

    def _warn_of_blank_group(self, j: int, by: int, rows: Bools, consequence: str) -> None:
        warn(
            f"{self.names([j])} is blank in all {np.count_nonzero(rows):,} rows where "
            f"{self.names([by])} is {examples(self._levels(by, rows).iloc[:, 0])}. {consequence}",
            DesignWarning,
            key=("blank group", self.names([j, by])),
        )


def _largest_first(group: tuple[int, Bools]) -> int:
    return -int(np.count_nonzero(group[1]))


def _log_falling(total: float, n: Array) -> Floats:
    """The log of ``total * (total - 1) * ...``, with n factors."""
    return gammaln(total + 1) - gammaln(total - n + 1)


def is_modelled(group: Bools, columns: Floats) -> bool:
    """Whether the indicator of a group is a linear function of these columns."""
    centered, target = columns - columns.mean(axis=0), group - group.mean()
    return bool(np.abs(target - centered @ np.linalg.lstsq(centered, target)[0]).max() < 1e-6)


def blank_cells(frame: pd.DataFrame, position: int) -> Bools:
    """Which cells of a column are NaN, or text that spells a missing value."""
    column = as_column(frame.iloc[:, position], f"`X` column {frame.columns[position]!r}")[0]
    try:
        return missing_cells(column)
    except TypeError:  # cells that are neither numbers nor text; encoding them gives the error
        return column.isna().to_numpy()


def set_cells(frame: pd.DataFrame, position: int, rows: Bools | Ints, values: Any) -> None:
    """Replace a column by a copy with these cells set, of the same type if that holds them."""
    cells = frame.iloc[:, position].array.copy()
    try:
        cells[rows] = values
    except (TypeError, ValueError):
        are_numbers = cells.dtype.kind in "iuf" and np.asarray(values).dtype.kind in "iuf"
        cells = cells.to_numpy(float if are_numbers else object, copy=True, na_value=np.nan)
        cells[rows] = values
    frame.isetitem(position, cells)
