"""What it takes to travel inside a `y`."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np

from sknccs._frozen import digest
from sknccs._numerics.censoring import CensoringCurve
from sknccs._typing import Array, Floats
from sknccs.outcome._follow_up import FollowUp
from sknccs.outcome._make import pack


class Carrier(ABC):
    """A design that is equal to another when their content is, since pickling loses identity."""

    @abstractmethod
    def _content(self) -> tuple[Any, ...]:
        """The constructor's arguments."""

    @property
    @abstractmethod
    def _row_follow_up(self) -> FollowUp: ...

    @property
    @abstractmethod
    def _row_weights(self) -> Floats: ...

    @abstractmethod
    def _fit_censoring_curve(self, since_entry: bool) -> CensoringCurve | None: ...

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
        if not isinstance(other, Carrier):
            return NotImplemented
        return self is other or self._digest == other._digest

    def __hash__(self) -> int:
        return int.from_bytes(self._digest[:7], "little")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._content()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self
