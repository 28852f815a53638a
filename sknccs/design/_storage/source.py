"""A design's `SourceTable` in a manifest, so that it pairs tables alike before and after saving."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd

from sknccs._tables import Checksums, ColumnSums, SourceTable
from sknccs.design._storage.archive import ArchiveReader, ArchiveWriter, Damaged
from sknccs.design._storage.columns import Entry, read_column, write_column
from sknccs.design._storage.scalars import read_scalar, write_scalar


def write_source(out: ArchiveWriter, source: SourceTable | None) -> Entry | None:
    """Names and identifiers of a type that the format lacks are left out: they are only aids."""
    if source is None:
        return None
    checksums, names, sums, identifiers = source.checksums, [], [], []
    for name in checksums.names:
        with suppress(TypeError):
            names.append(write_scalar(name))
    for name, values in checksums.sums.items():
        with suppress(TypeError):
            sums.append([write_scalar(name), *values])
    for column in source.identifiers.values():
        with suppress(TypeError):
            if column.is_unique and not column.hasnans:
                identifiers.append(write_column(out, column))
    person = source.person
    return {
        "n_rows": checksums.n_rows,
        "names": sorted(names, key=repr),
        "checksums": sums,
        "identifiers": identifiers,
        "row_labels": None if person is None else write_column(out, person.index),
        "person": None if person is None else out.add(person.to_numpy(dtype=np.int64)),
    }


def read_source(file: ArchiveReader, entry: Entry | None, n_people: int) -> SourceTable | None:
    if entry is None:
        return None
    n_rows, person = entry["n_rows"], None
    names = frozenset(map(read_scalar, entry["names"]))
    sums = {read_scalar(name): ColumnSums(*map(float, rest)) for name, *rest in entry["checksums"]}
    identifiers = [read_column(file, column) for column in entry["identifiers"]]
    fits = type(n_rows) is int and all(len(column) == n_rows for column in identifiers)
    if entry["person"] is None:
        fits = fits and n_rows <= n_people
    else:
        person = pd.Series(file.array(entry["person"]), read_column(file, entry["row_labels"]))
        fits = fits and person.dtype == np.int64 and person.between(0, n_people - 1).all()
    if not fits:
        raise Damaged("its record of the source table does not fit its people")
    by_name = {column.name: column for column in identifiers}
    return SourceTable(Checksums(n_rows, names, sums), by_name, person)
