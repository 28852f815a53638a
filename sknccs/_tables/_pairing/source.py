"""What a design remembers of the table that it was made from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from sknccs._tables._names import name_words
from sknccs._tables._pairing.checksums import Checksums
from sknccs._tables._pairing.evidence import is_numbered

_IDENTIFIER_WORDS = frozenset(
    {"id", "eid", "pid", "iid", "idno", "patid", "subjid", "usubjid", "studyid", "seqno", "seqn"}
    | {"subject", "participant", "patient", "person", "lopnr", "pnr"}
)


@dataclass(frozen=True, eq=False)
class SourceTable:
    """Evidence for pairing later tables with a design whose people have only row numbers.

    Attributes
    ----------
    checksums : Checksums
    identifiers : dict
        The columns that are named as subjects' identifiers.
    person : Series or None
        For a file of matched sets, with a row for each member of each set: the position of each
        row's person, under the file's own index.
    """

    checksums: Checksums
    identifiers: dict[Any, pd.Index]
    person: pd.Series | None = None

    @classmethod
    def of_cohort(cls, frame: pd.DataFrame) -> SourceTable | None:
        """None for a table whose index holds labels, which pair its rows without help."""
        if not is_numbered(frame.index):
            return None
        identifiers = {
            name: pd.Index(frame[name], copy=True)
            for name in frame.columns.tolist()[:200]
            if _IDENTIFIER_WORDS.intersection(name_words(name))
        }
        return cls(Checksums.of(frame), identifiers)

    @classmethod
    def of_matched_file(cls, frame: pd.DataFrame, person: Any) -> SourceTable:
        return cls(Checksums.of(frame), {}, pd.Series(person, index=frame.index.copy()))
