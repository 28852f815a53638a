"""Assigning people to cross-validation folds, balanced by cause and time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sknccs._numerics.indexing import place_in_run
from sknccs._typing import Array, Floats, Ints


@dataclass(frozen=True)
class Groups:
    """Groups of rows that must share a fold, with each group's highest cause and last time."""

    of_row: Ints
    cause: Ints
    time: Floats

    @classmethod
    def of(cls, group: Ints, cause: Array, time: Floats) -> Groups:
        """From the rows' values; the groups are numbered from 0, with none left out."""
        n = int(group.max()) + 1
        highest, last = np.zeros(n, dtype=np.intp), np.full(n, -np.inf)
        np.maximum.at(highest, group, cause)
        np.fmax.at(last, group, time)
        return cls(group, highest, last)

    def deal(self, n_folds: int, rng: np.random.Generator | None = None) -> Ints:
        """Each row's fold.

        The groups are sorted by cause and time, and each run of `n_folds` gives one to every
        fold. With `rng`, the order within each run is random.
        """
        cause, n = self.cause, len(self.cause)
        if rng is None:
            order = np.lexsort((self.time, cause))
        else:
            order = np.lexsort((rng.random(n), self.time, cause))
            turn = place_in_run(cause[order]) // n_folds
            order = order[np.lexsort((rng.random(n), turn, cause[order]))]
        fold = np.empty(n, dtype=np.intp)
        fold[order] = np.arange(n) % n_folds
        return fold[self.of_row]
