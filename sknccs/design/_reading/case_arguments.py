"""Reading the arguments that say which events are cases, and how many controls each gets."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sknccs._tables import column_positions, examples, match_strata, read_numbers, read_strata
from sknccs._typing import Floats, Ints
from sknccs.design._reading.labelled_rows import in_order_of
from sknccs.design._studies.draws import CaseSelection, event_groups
from sknccs.outcome._api import FollowUp


@dataclass(frozen=True)
class EventGroups:
    """A table's events by cause and by stratum of case selection."""

    group: Ints
    levels: pd.DataFrame
    n_groups: int

    @classmethod
    def read(cls, frame: pd.DataFrame, follow_up: FollowUp, case_strata: Any) -> EventGroups:
        events = _events(follow_up)
        positions = column_positions(frame.columns, case_strata, "case_strata")
        if positions:
            # Only events are read, since a tumour's stage, say, exists for nobody else.
            rows = frame.iloc[events, positions]
            stratum, levels = read_strata(rows, range(len(positions)), "case_strata")
        else:
            stratum, levels = np.zeros_like(events), pd.DataFrame(index=pd.RangeIndex(1))
        return cls._of(follow_up, stratum, levels, int(follow_up.cause.max()) * len(levels))

    def in_sample(self, frame: pd.DataFrame, follow_up: FollowUp, spec: Any) -> EventGroups:
        """The same groups in another table."""
        positions = column_positions(frame.columns, spec, "case_strata")
        rows = frame.iloc[_events(follow_up), positions]
        stratum = match_strata(rows, range(len(positions)), self.levels, "case_strata")
        if (stratum < 0).any() or follow_up.cause.max() * len(self.levels) > self.n_groups:
            raise ValueError(
                "The sample has events of a cause, or in a stratum of `case_strata`, for which "
                "the cohort has none. Code both outcomes alike."
            )
        return self._of(follow_up, stratum, self.levels, self.n_groups)

    @classmethod
    def _of(cls, follow_up: FollowUp, stratum: Ints, levels: pd.DataFrame, n: int) -> EventGroups:
        group, events = np.full(len(follow_up), -1), follow_up.event
        group[events] = event_groups(follow_up.cause[events], stratum, len(levels))
        return cls(group, levels, n)

    def set_apart(self, people: Ints) -> EventGroups:
        """The groups with one more, for these events that had no chance of being cases."""
        if not len(people):
            return self
        group = self.group.copy()
        group[people] = self.n_groups
        return EventGroups(group, self.levels, self.n_groups + 1)

    def count(self, people: Ints | None = None) -> Floats:
        group = self.group[self.group >= 0] if people is None else self.group[people]
        return np.bincount(group, minlength=self.n_groups).astype(float)

    def fractions(self, case_fraction: Any) -> Floats:
        """The fraction for each group, from a number or from a dict by stratum."""
        fraction = per_stratum(case_fraction, self.levels, "case_fraction", "case_strata")
        if not ((fraction > 0) & (fraction <= 1)).all():
            raise ValueError(f"`case_fraction` must be above 0 and at most 1, not {case_fraction}.")
        return np.tile(fraction, self.n_groups // len(self.levels))

    def selection(self, case: Ints, n_events: Floats | None = None) -> CaseSelection:
        """The selection in which `case` was picked from each group's `n_events`, or from all."""
        n_events, n_cases = self.count() if n_events is None else n_events, self.count(case)
        if (n_cases > n_events).any():
            raise ValueError(
                f"The sample has {n_cases[n_cases > n_events].sum():,.0f} cases where the cohort "
                f"has {n_events[n_cases > n_events].sum():,.0f} such events. The cohort must hold "
                "everyone, the sampled included, with the outcome that the cases were drawn for."
            )
        return CaseSelection(self.group, n_events, n_cases)


def _events(follow_up: FollowUp) -> Ints:
    events = np.flatnonzero(follow_up.event)
    if not len(events):
        raise ValueError(
            f"`y` has no events in its {len(follow_up):,} rows, so there are no cases. Check how "
            "the event is coded."
        )
    return events


def events_of(follow_up: FollowUp, cause: Any) -> Ints:
    """The people with an event of this cause, of these causes, or with None of any."""
    events = _events(follow_up)
    if cause is None:
        return events
    causes, found = np.atleast_1d(cause), np.unique(follow_up.cause[events])
    if not len(causes) or causes.dtype.kind not in "iu" or not np.isin(causes, found).all():
        raise ValueError(f"`cause` is {cause!r}, but `y` has the causes {found.tolist()}.")
    return events[np.isin(follow_up.cause[events], causes)]


def per_stratum(value: Any, levels: pd.DataFrame, name: str, columns: str) -> Floats:
    """A number for each row of `levels`: one for all, or from a dict or Series by stratum."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return np.full(len(levels), float(value))
    if not isinstance(value, Mapping | pd.Series):
        raise TypeError(f"`{name}` must be a number or a dict by stratum, not {value!r}.")
    keys = [key if isinstance(key, tuple) else (key,) for key in value.keys()]  # noqa: SIM118
    if not keys or any(len(key) != levels.shape[1] for key in keys):
        raise ValueError(
            f"`{name}` is given by stratum, so each key needs one value for each column of "
            f"`{columns}`, which has {examples(levels.columns)}."
        )
    stratum = match_strata(pd.DataFrame(keys), range(levels.shape[1]), levels, name)
    numbers = np.full(len(levels), np.nan)
    given = read_numbers([value[key] for key in value.keys()], f"`{name}`")  # noqa: SIM118
    numbers[stratum[stratum >= 0]] = given[stratum >= 0]
    if np.isnan(numbers).any():
        rows = levels[np.isnan(numbers)].itertuples(index=False, name=None)
        absent = [row if len(row) > 1 else row[0] for row in rows]
        raise ValueError(f"`{name}` has no entry for the strata {examples(absent)}. Add them.")
    return numbers


def read_n_controls(n_controls: Any, labels: pd.Index, case: Ints) -> Ints:
    """The number wanted for each of `case`, from one number or from one for each, in row order."""
    if np.ndim(n_controls) == 0:
        numbers, lowest = np.full(len(case), n_controls), 1
    elif len(n_controls) == len(labels) > len(case):
        numbers, lowest = np.asarray(in_order_of(n_controls, labels, "`n_controls`"))[case], 0
    else:
        by_row = np.sort(case)
        numbers, lowest = np.asarray(in_order_of(n_controls, labels[by_row], "`n_controls`")), 0
        numbers = numbers[np.searchsorted(by_row, case)]
    whole = (
        numbers.dtype.kind in "iuf" and (np.isfinite(numbers) & (numbers == np.rint(numbers))).all()
    )
    if not whole or numbers.min() < lowest:
        raise ValueError(
            "`n_controls` must be a whole number of at least 1, or one for each case, not "
            f"{examples(np.ravel(n_controls).tolist())}."
        )
    return numbers.astype(np.intp)
