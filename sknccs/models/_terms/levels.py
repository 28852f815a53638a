"""Reference levels, and the cases and controls at each level, for a table of coefficients."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from sknccs._typing import Bools, Floats, Ints
from sknccs.models._terms.covariates import Term


def count_people(rows: Ints, event: Bools, person: Ints | None, members: Bools) -> tuple[int, int]:
    """The numbers of cases and of controls among the training rows that are `members`.

    Parameters
    ----------
    rows : array of int
        The training rows to count.
    event : array of bool
        Whether each of those has the event.
    person : array of int, or None
        The person of every training row. A control is a person who has no event. With None, each
        entry of `rows` counts, even if it is there twice.
    """
    person = np.arange(len(rows)) if person is None else person[rows]
    is_control = np.bincount(person, event)[person] == 0
    cases, controls = (len(np.unique(person[members[rows] & kind])) for kind in (event, is_control))
    return cases, controls


class Levels:
    """Which training rows are at each level of a model's categorical and yes/no terms.

    A row that has NaN in a term is at none of its levels.
    """

    def __init__(self, terms: list[Term], matrix: Floats) -> None:
        self._terms = [term for term in terms if term.is_indicator]
        self._blocks = [matrix[:, term.columns] for term in self._terms]
        self._width = matrix.shape[1]

    def add_to(
        self, table: pd.DataFrame, rows: Ints, event: Bools, person: Ints | None
    ) -> pd.DataFrame:
        """A summary with the counts, and each reference level's row ahead of its term.

        The last rows of `table` are those of the matrix's columns. The other arguments are as in
        `count_people`.
        """
        counts = partial(count_people, rows, event, person)
        first = len(table) - self._width
        records = table.to_dict("records")
        names, references = list(table.index), []
        for term, block in zip(self._terms, self._blocks, strict=True):
            for column, of_level in zip(first + term.columns, block.T == 1, strict=True):
                records[column] |= dict(zip(_COUNTS, counts(of_level), strict=True))
            if term.reference is not None:
                row: dict[str, float] = dict(
                    zip(_COUNTS, counts((block == 0).all(axis=1)), strict=True)
                )
                if table["coefficient"].iloc[first + term.columns].notna().any():
                    row |= {"coefficient": 0.0, "hazard_ratio": 1.0, "odds_ratio": 1.0}
                references.append((first + term.columns[0], term.reference, row))
        for position, name, row in reversed(references):
            names.insert(position, name)
            records.insert(position, row | {"note": "reference"})
        numbers = table.columns.drop("note", errors="ignore")
        index = pd.Index(names, name=table.index.name)
        table = pd.DataFrame(records, index).reindex(columns=[*_COUNTS, *numbers, "note"])
        table["note"] = [record.get("note", "") for record in records]
        return table.astype(dict.fromkeys(_COUNTS, "Int64"))


_COUNTS = ("n_cases", "n_controls")
