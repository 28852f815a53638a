"""The interface of a design, as the reader of `y` sees it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from sknccs._frozen import digest
from sknccs._numerics.censoring import CensoringCurve
from sknccs._tables import MatchingColumn, SourceTable
from sknccs._typing import Array, Floats, Ints
from sknccs.outcome._follow_up import FollowUp
from sknccs.outcome._make import pack


class DesignBase(ABC):
    """Base class for designs stored in the `design` field of `y`: equality and hashing by content.

    The abstract members are all that a design must provide. Only `Outcome` calls them: models and
    metrics use its methods. A model that needs more than weights reads one of the views in
    `sknccs.design._views`. Equality is by content because pickling loses identity.
    """

    @property
    @abstractmethod
    def _row_weights(self) -> Floats:
        """The weight of each row of ``design.y``."""

    @abstractmethod
    def _covariance(self, contributions: Floats) -> Floats:
        """The covariance of estimates, from weight times influence for each subject."""

    @abstractmethod
    def _replicate(self, rng: np.random.Generator) -> DesignBase:
        """One perturbed copy."""

    @property
    @abstractmethod
    def _row_follow_up(self) -> FollowUp:
        """The follow-up of each row of ``design.y``."""

    @property
    @abstractmethod
    def _row_person(self) -> Ints:
        """For each row of ``design.y``, the position of its person among the subjects."""

    @property
    @abstractmethod
    def _labels(self) -> pd.Index | None:
        """The subjects' labels, if the design knows them."""

    @property
    @abstractmethod
    def _is_everyone(self) -> bool:
        """Whether the rows are a whole cohort, unweighted."""

    @abstractmethod
    def _require_weights(self) -> None:
        """Raise an error that says what is missing, if the design has no weights."""

    @abstractmethod
    def _fit_censoring_curve(self, since_entry: bool) -> CensoringCurve | None:
        """The cohort's curve of censoring, if the design has the cohort's follow-up."""

    @abstractmethod
    def _content(self) -> tuple[Any, ...]:
        """The constructor's arguments, for equality, hashing and pickling."""

    @property
    def _is_replicate(self) -> bool:
        """Whether this design came from `_replicate`."""
        return False

    @property
    def _matching_columns(self) -> list[MatchingColumn]:
        """The matching variables for each row of ``design.y``, against which tables are checked."""
        return []

    @property
    def _source(self) -> SourceTable | None:
        """What the design remembers of the table that it was made from."""
        return None

    def _was_drawn_from(self, follow_up: FollowUp) -> bool:
        """Whether this is the follow-up of the cohort from which a sampler drew the design."""
        return False

    @cached_property
    def _censoring_curves(self) -> dict[bool, CensoringCurve | None]:
        return {}

    def _censoring_curve(self, since_entry: bool) -> CensoringCurve | None:
        if since_entry not in self._censoring_curves:
            self._censoring_curves[since_entry] = self._fit_censoring_curve(since_entry)
        return self._censoring_curves[since_entry]

    def _pack(self, subject: Array) -> Array:
        rows = self._row_follow_up
        design = np.empty(1, dtype=object)
        design[0] = self
        return pack(
            {
                "event": rows.event,
                "time": rows.time,
                "entry": rows.entry,
                "cause": rows.cause,
                "weight": self._row_weights,
                "row": np.arange(len(rows)),
                "subject": subject,
                "design": design,
            }
        )

    @cached_property
    def _digest(self) -> bytes:
        return digest(self._content())

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, DesignBase):
            return NotImplemented
        return self is other or self._digest == other._digest

    def __hash__(self) -> int:
        return int.from_bytes(self._digest[:7], "little")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._content()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self
