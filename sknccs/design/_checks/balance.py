"""Score tests of whether the people who were drawn resemble the pool that they were drawn from.

For any variable z, the sum of ``z * (drawn - chance)`` has the mean 0 if the chances are right.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sknccs._numerics.indexing import EVERYONE, mask_of
from sknccs._tables import examples, in_days
from sknccs._typing import Floats, Ints
from sknccs.design._studies.study import Study
from sknccs.outcome._api import FollowUp

_LEVEL = 1e-3  # for all of a pool's score tests together
_LEVEL_OF_ONE = 1e-4
_MOST_LEVELS = 20
# Larger groups are thinned at random, which bounds the cost and still shows a tenth of an SD.
_MOST_DRAWN, _MOST_UNDRAWN = 2000, 6000
_PROBE = 60  # rows that tell whether a column is worth reading

# A table's columns by name, taken out once because pandas is slow to do that.
Columns = list[tuple[Any, pd.Series]]
_MOST_COLUMNS = 100


@dataclass(frozen=True)
class Imbalance:
    """A sentence on how those drawn differ, and the column in which; None for the follow-up."""

    finding: str
    column: Any = None


@dataclass(frozen=True)
class _Test:
    """One variable's z score. For a level of a column, `level_row` is a row that has it."""

    z: float
    difference: float  # in SDs; 0 for a level
    level_row: int | None = None


class _Scores:
    """Score tests over `rows`: the people drawn, and then the others, each thinned if many."""

    def __init__(self, drawn: Ints, chance: Floats) -> None:
        n, step = len(chance), -(-len(drawn) // _MOST_DRAWN)
        size = int(np.clip(8 * len(drawn), _MOST_UNDRAWN // 3, _MOST_UNDRAWN))
        # A fixed seed gives the same verdict in every run.
        others = np.arange(n) if n <= size else np.random.default_rng(0).integers(n, size=size)
        others = others[(chance[others] > 0) & ~mask_of(drawn, n)[others]]
        self.rows, self.n_drawn = np.concatenate([drawn[::step], others]), len(drawn[::step])
        p, k = chance[self.rows], max(n / size, 1)
        stands_for = np.repeat([step, k], [self.n_drawn, len(others)])
        self._expected = stands_for * p
        self._surplus = -self._expected
        self._surplus[: self.n_drawn] += step
        # The variance under the null is too small where a rare group is drawn by chance, and the
        # observed one where it is missed by chance. The larger keeps both tails conservative.
        null = self._expected * (1 - p) * (step * (1 - p) + k * p)
        self._weights = np.array([self._surplus, null, self._surplus**2])
        self._totals = self._weights.sum(axis=1)
        self._share = null / max(self._totals[1], 1e-300)

    def trend(self, values: Floats) -> _Test:
        """The test of a number, which is clipped at 3 SD lest a few values decide."""
        centred = values - self._share @ values
        spread = np.sqrt(self._share @ centred**2)
        if not spread > 1e-9 * abs(values[0]):
            return _Test(0.0, 0.0)
        centred.clip(-3 * spread, 3 * spread, out=centred)
        centred -= self._share @ centred
        score, variance = self._surplus @ centred, (self._weights[1:] @ centred**2).max()
        return _Test(score / np.sqrt(variance), score / spread / self._expected.sum())

    def levels(self, code: Ints) -> tuple[_Test, int]:
        """The strongest test of one level against the rest, and the number of tests."""
        surplus, *variances = sums = np.array([np.bincount(code, w) for w in self._weights])
        share = variances[0] / max(self._totals[1], 1e-300)
        variance = (sums[1:] * (1 - 2 * share) + np.outer(self._totals[1:], share**2)).max(axis=0)
        z = (surplus - share * self._totals[0]) / np.sqrt(np.maximum(variance, 1e-6))
        n_levels = int(np.count_nonzero(share))
        # Two levels give the same test with opposite signs. Report the under-represented one.
        level = int(z.argmin() if n_levels == 2 else np.abs(z).argmax())
        return _Test(z[level], 0.0, int((code == level).argmax())), n_levels - (n_levels == 2)


@dataclass(frozen=True, eq=False)
class Pool:
    """Who was drawn, and each person's chance of it under the description.

    `chance` is 0 for the people who are left out of the comparison. `follow_up` and `columns` have
    a row for each entry of `chance`, or are None if they are not to be compared. `others` are
    sampled in another role: cases in a pool of controls, and controls in a pool of cases.
    """

    drawn: Ints
    chance: Floats
    follow_up: FollowUp | None
    columns: Columns | None
    noun: str
    others: Ints

    @classmethod
    def of_controls(cls, study: Study, frame: pd.DataFrame, noun: str = "controls") -> Pool:
        """The controls who are not cases, among the cohort's people who are not cases."""
        follow_up, register, case = study.follow_up, study.register, study.case
        is_drawn = mask_of(study.control, len(follow_up))
        if register is None:
            chance = study.control_probability(False).copy()
            is_drawn[case], chance[case] = False, 0.0
            return cls(
                np.flatnonzero(is_drawn), chance, follow_up, first_columns(frame), noun, case
            )
        # An unlinked register cannot tell the cases from other events, so all are left out. The
        # controls become further rows after the register's, with the chance 0.
        causes, whole = follow_up.cause[case], register.follow_up
        own = follow_up.take(is_drawn & ~np.isin(follow_up.cause, causes))
        chance = study.register_probability() * ~np.isin(whole.cause, causes)
        both = FollowUp(
            *(np.r_[getattr(whole, k), getattr(own, k)] for k in ("entry", "time", "cause"))
        )
        drawn = len(whole) + np.arange(len(own))
        left_out = np.flatnonzero(np.isin(whole.cause, causes))
        return cls(drawn, np.r_[chance, np.zeros(len(own))], both, None, noun, left_out)

    @classmethod
    def of_cases(cls, study: Study, frame: pd.DataFrame) -> Pool:
        """The cases among the events, in the groups where only some were picked."""
        chance = study.selection.probability(EVERYONE)
        events = np.flatnonzero((chance > 0) & (chance < 1))
        drawn = np.flatnonzero(np.isin(events, study.case))
        columns = [(name, column.take(events)) for name, column in first_columns(frame)]
        others = np.setdiff1d(np.flatnonzero(np.isin(events, study.control)), drawn)
        return cls(drawn, chance[events], None, columns, "cases", others)

    @property
    def is_implausibly_exhausted(self) -> bool:
        """Whether everyone who is not a case was drawn, although that was most unlikely."""
        n_rows = len(self.chance) - (len(self.drawn) if self.columns is None else 0)
        if len(self.drawn) < n_rows - len(self.others):
            return False
        chance = np.delete(self.chance[:n_rows], self.others)
        return bool(np.log(chance + 1e-300).sum() < np.log(_LEVEL_OF_ONE))

    def no_early_exits(self) -> str | None:
        """A message if the earliest exit among those drawn is too late to be chance."""
        if self.follow_up is None or not len(self.drawn):
            return None
        time = self.follow_up.time
        first = time[self.drawn].min()
        expected = self.chance[time < first].sum()
        # Scaled to the number drawn, so that a shortfall of all kinds does not count.
        expected *= min(len(self.drawn) / max(self.chance.sum(), 1e-300), 1)
        if expected < -np.log(_LEVEL_OF_ONE):
            return None
        return (
            f"None of the {self.noun} leaves before time {first:.4g}, where about {expected:,.0f} "
            "would under the described sampling. If they had to be event-free until then, nobody "
            "stands for those who left earlier, and any weights are wrong: `FullLikelihoodCox` "
            "needs none. If the cases too had to be followed that long, restrict the cohort and "
            "start its follow-up there."
        )

    def imbalance(self) -> Imbalance | None:
        """The strongest difference between those drawn and their pool, if it is beyond chance."""
        if not len(self.drawn) or len(self._scores.rows) == self._scores.n_drawn:
            return None
        of_follow_up, of_columns = list(self._follow_up_tests()), list(self._column_tests())
        n_tests = len(of_follow_up) + sum(n for *_, n in of_columns)

        def is_significant(test: _Test) -> bool:
            return bool(2 * ndtr(-abs(test.z)) * n_tests < _LEVEL)

        found = [
            # Prefer to report the follow-up itself, rather than a column that copies it.
            (1.25 * abs(test.z), Imbalance(self._describe_trend(test, what)))
            for what, test in of_follow_up
            if is_significant(test)
        ]
        for name, column, test, _ in of_columns:
            if is_significant(test) and not self._records_the_sampling(column):
                if test.level_row is None:
                    finding = self._describe_trend(test, f"mean {name!r}")
                else:
                    finding = self._describe_level(name, column, test.level_row)
                found.append((abs(test.z), Imbalance(finding, name)))
        return max(found, key=lambda pair: pair[0])[1] if found else None

    @cached_property
    def _scores(self) -> _Scores:
        return _Scores(self.drawn, self.chance)

    def _follow_up_tests(self) -> Iterator[tuple[str, _Test]]:
        if self.follow_up is None:
            return
        rows, trend = self.follow_up.take(self._scores.rows), self._scores.trend
        yield "mean exit time", trend(rows.time)
        if rows.entry.max() > rows.entry.min():
            yield "mean entry time", trend(rows.start)
            yield "mean length of follow-up", trend(rows.time - rows.start)
        if rows.event.any():
            yield "share with another event", trend(rows.event.astype(float))

    def _column_tests(self) -> Iterator[tuple[Any, pd.Series, _Test, int]]:
        """Each column that is known for the cohort, its strongest test and its number of tests."""
        if self.columns is None:
            return
        scores = self._scores
        probed = slice(scores.n_drawn, None, max((len(scores.rows) - scores.n_drawn) // _PROBE, 1))
        for name, column in self.columns:
            # Text is slow to read, so a few rows first tell whether it has few levels.
            numbers = values_at(column, scores.rows) if column.dtype.kind in "biuf" else None
            probe = values_at(column, scores.rows[probed]) if numbers is None else numbers[probed]
            is_few = len(set(probe.tolist())) <= _MOST_LEVELS
            if np.isnan(probe).mean() > 0.25 or not (is_few or is_ordered(column)):
                continue
            values = values_at(column, scores.rows) if numbers is None else numbers
            if (gap := np.isnan(values)).any():
                # Gaps that were filled in for the sample alone would bias the comparison.
                if abs(gap[: scores.n_drawn].mean() - gap[scores.n_drawn :].mean()) > 0.05:
                    continue
                values[gap] = values[~gap].mean() if is_ordered(column) else -1
            low, high = values.min(), values.max()
            if is_ordered(column) and not (is_few and high - low == 1):
                yield name, column, scores.trend(values), 1
            if is_few and 0 < high - low <= 10 * _MOST_LEVELS:
                yield name, column, *scores.levels(np.rint(values - low).astype(np.intp))

    def _records_the_sampling(self, column: pd.Series) -> bool:
        """Whether the column looks like a result of the draw: a flag, a batch or a filled marker.

        Most people who were not drawn then share one value, and nearly all who were lack it.
        """
        pool = np.flatnonzero(
            (self.chance > 0) & ~mask_of(np.r_[self.drawn, self.others], len(self.chance))
        )
        if not len(pool):
            return True
        code = pd.factorize(values_at(column, np.r_[pool, self.drawn, self.others]))[0] + 1
        unusual = code != np.bincount(code[: len(pool)]).argmax()
        undrawn, drawn, others = np.split(unusual, np.cumsum([len(pool), len(self.drawn)]))
        if undrawn.mean() < 0.1 and undrawn.sum() < 0.5 * drawn.sum():
            return True
        # A flag for this and earlier studies marks many who were not drawn, but every case too.
        marks_sample = len(others) and min(drawn.mean(), others.mean()) > 0.95
        return bool(marks_sample and undrawn.mean() < 0.4)

    def _describe_trend(self, test: _Test, what: str) -> str:
        return (
            f"Among the {self.noun}, the {what} is {abs(test.difference):.2f} SD "
            f"{'higher' if test.z > 0 else 'lower'} than the described sampling gives "
            f"(z = {abs(test.z):.1f})."
        )

    def _describe_level(self, name: Any, column: pd.Series, level_row: int) -> str:
        row = self._scores.rows[level_row]
        values = values_at(column, np.arange(len(column)))
        has_it = np.isnan(values) if np.isnan(values[row]) else values == values[row]
        seen = np.count_nonzero(has_it[self.drawn])
        return (
            f"{f'{seen:,}' if seen else 'None'} of the {len(self.drawn):,} {self.noun} have "
            f"{name!r} equal to {examples(column.iloc[[row]].tolist())}, where the described "
            f"sampling gives about {self.chance @ has_it:,.0f}."
        )


def first_columns(frame: pd.DataFrame) -> Columns:
    """As many columns as are compared between a sample and its pool."""
    return list(islice(frame.items(), _MOST_COLUMNS))


def is_ordered(column: pd.Series) -> bool:
    """Whether differences between the column's values mean something: numbers and dates."""
    return column.dtype.kind in "iufM"


def values_at(column: pd.Series, rows: Ints) -> Floats:
    """These rows as numbers, days, or codes that are equal where the values are; NaN for a gap."""
    kind = column.dtype.kind
    if kind in "biuf":
        if isinstance(column.dtype, np.dtype):
            values = np.asarray(column.values).take(rows).astype(float, copy=False)
        else:
            values = column.take(rows).to_numpy(float, na_value=np.nan, copy=True)
        values[np.isinf(values)] = np.nan
        return values
    taken = column.take(rows)
    if kind == "M":
        return in_days(taken)
    try:
        codes = pd.factorize(taken)[0]
    except (TypeError, NotImplementedError):  # unhashable values, such as lists
        return np.full(len(rows), np.nan)
    return np.where(codes < 0, np.nan, codes)
