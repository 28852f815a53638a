"""Outcomes whose weights come from the user: a full cohort, or weights worked out elsewhere."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._frozen import Frozen
from sknccs._numerics.kaplan_meier import SurvivalCurve
from sknccs._tables import as_column, read_strata
from sknccs._typing import Array, Floats, Ints
from sknccs.outcome._api import (
    DesignBase,
    FollowUp,
    Outcome,
    Units,
    check_aligned,
    read_outcome,
    read_weights,
    with_provenance_of,
)


def full_cohort(y: Array, *, subject: ArrayLike | None = None) -> Array:
    """Say that `y` is a whole cohort, so that estimators fit it without a warning.

    Parameters
    ----------
    y : structured array of shape (n,)
        From `make_outcome`, or any scikit-survival outcome.
    subject : array-like of shape (n,), optional
        Whose each row is, when a person has several (paired organs, time-varying covariates).

    Returns
    -------
    y : structured array of shape (n,)
        With the fields of ``design.y`` and every weight 1.

    Examples
    --------
    >>> from sknccs import full_cohort, make_outcome
    >>> full_cohort(make_outcome([1, 0], [2.5, 4.0]))["weight"]
    array([1., 1.])
    """
    outcome = _read_unweighted(y, "full_cohort")
    return _attach(y, outcome, np.ones(len(outcome)), subject, is_cohort=True)


def with_weights(y: Array, weights: ArrayLike, *, subject: ArrayLike | None = None) -> Array:
    """Attach sampling weights that were worked out elsewhere to `y`.

    Unlike `sample_weight`, they then reach every fit and every scorer. Nothing is known of how
    they arose, so the variance is the robust one, with the models' allowance for small studies.

    Parameters
    ----------
    y : structured array of shape (n,)
        From `make_outcome`, or any scikit-survival outcome.
    weights : array-like of shape (n,)
        How many people of the cohort each row stands for.
    subject : array-like of shape (n,), optional
        Whose each row is, when a person has several.

    Returns
    -------
    y : structured array of shape (n,)
        With the fields of ``design.y``.

    Examples
    --------
    >>> from sknccs import make_outcome, with_weights
    >>> with_weights(make_outcome([1, 0], [2.5, 4.0]), [1, 20])["weight"]
    array([ 1., 20.])
    """
    outcome = _read_unweighted(y, "with_weights")
    values = read_weights(weights, len(outcome), "`weights`").copy()
    check_aligned(weights, y, outcome, "weights")
    return _attach(y, outcome, values, subject, is_cohort=False)


def _attach(y: Array, outcome: Outcome, weight: Floats, subject: Any, *, is_cohort: bool) -> Array:
    design = KnownWeights.build(outcome, weight, subject, is_cohort=is_cohort)
    if isinstance(subject, pd.Series):
        check_aligned(subject, y, outcome, "subject")
    return with_provenance_of(y, design.y)


def _read_unweighted(y: Array, function: str) -> Outcome:
    outcome = read_outcome(y)
    if outcome.is_sample:
        raise ValueError(
            f"`y` already carries weights, which `{function}` would discard. Use `y` as it is, "
            "or pass the plain outcome."
        )
    return outcome


@dataclass(frozen=True, eq=False)
class _Rows(Frozen):
    follow_up: FollowUp
    person: Ints
    weight: Floats
    is_cohort: bool

    @cached_property
    def units(self) -> Units:
        several = self.person.max() + 1 < len(self.person)
        return Units.join(self.follow_up, self.person if several else None)


class KnownWeights(DesignBase):
    """The design of independent people with given weights."""

    _labels = None

    def __init__(self, rows: _Rows, multiplier: Floats | None = None) -> None:
        self._rows, self._multiplier = rows, multiplier

    @classmethod
    def build(
        cls, outcome: Outcome, weight: Floats, subject: Any, *, is_cohort: bool
    ) -> KnownWeights:
        person = np.arange(len(outcome))
        if subject is not None:
            column = as_column(subject, "`subject`")[0]
            if len(column) != len(outcome):
                raise ValueError(
                    f"`subject` has {len(column):,} labels but `y` has {len(outcome):,} rows."
                )
            person = read_strata(pd.DataFrame({"subject": column.array}), [0], "subject")[0]
        elif outcome.person is not None:
            person = np.unique(outcome.person, return_inverse=True)[1]
        return cls(_Rows(outcome.follow_up, person, weight, is_cohort))

    def _content(self) -> tuple[Any, ...]:
        return self._rows, self._multiplier

    def __repr__(self) -> str:
        kind = "full cohort" if self._rows.is_cohort else "given weights"
        return f"<{kind}: {len(self._row_person):,} rows>"

    @property
    def y(self) -> Array:
        return self._pack(self._row_person)

    @property
    def _is_everyone(self) -> bool:
        return self._rows.is_cohort and self._multiplier is None

    @property
    def _row_person(self) -> Ints:
        return self._rows.person

    @property
    def _row_follow_up(self) -> FollowUp:
        return self._rows.follow_up

    @cached_property
    def _row_weights(self) -> Floats:
        if self._multiplier is None:
            return self._rows.weight
        return self._rows.weight * self._multiplier[self._row_person]

    @property
    def _unperturbed_row_weights(self) -> Floats:
        return self._rows.weight

    def _require_weights(self) -> None:
        """This design always has weights."""

    def _covariance(self, contributions: Floats) -> Floats:
        return contributions.T @ contributions

    def _fit_censoring_curve(self, since_entry: bool) -> SurvivalCurve | None:
        if not self._rows.is_cohort:
            return None
        units = self._rows.units
        return units.follow_up.censoring(since_entry).curve(self._row_weights[units.first])

    @property
    def _is_replicate(self) -> bool:
        return self._multiplier is not None

    def _replicate(self, rng: np.random.Generator) -> KnownWeights:
        return KnownWeights(self._rows, rng.standard_exponential(self._row_person.max() + 1))
