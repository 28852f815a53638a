"""The container: a zip of one JSON manifest and some .npy arrays."""

from __future__ import annotations

import contextlib
import hashlib
import io
import json
import math
import stat
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from sknccs._typing import Array

MANIFEST = "sknccs-design.json"
MAX_BYTES = 4 << 30
_MAX_MANIFEST_BYTES = 16 << 20
_ZIP_MAGIC = b"PK\x03\x04"
_ZIP_HEADER_BYTES = 30  # what precedes the name of the first member


class Damaged(Exception):
    """The file is a design's, but not as the format says. The message is a clause."""


class Refused(Exception):
    """The file may be sound, but is not opened. The message follows the file's name."""


class ArchiveWriter:
    """Collects arrays, each distinct one once, and writes them with a manifest."""

    def __init__(self) -> None:
        self._members: dict[tuple[Any, ...], tuple[str, Array]] = {}

    def add(self, array: Array) -> str:
        """The name of the member that holds this array."""
        array = array.astype(array.dtype.newbyteorder("<"), copy=False)
        by_column = array.flags.f_contiguous and not array.flags.c_contiguous
        array = array if by_column else np.ascontiguousarray(array)
        content = hashlib.sha256(array.ravel("K").view(np.uint8).data).digest()
        key = (array.dtype.str, array.shape, by_column, content)
        return self._members.setdefault(key, (f"arrays/{len(self._members)}.npy", array))[0]

    def write(self, file: IO[bytes], manifest: dict[str, Any]) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            _put(archive, MANIFEST, json.dumps(manifest, indent=1, allow_nan=False).encode())
            for name, array in self._members.values():
                buffer = io.BytesIO()
                npy.write_array(buffer, array, version=(1, 0), allow_pickle=False)
                _put(archive, name, buffer.getbuffer())


def _put(archive: zipfile.ZipFile, name: str, content: Any) -> None:
    # No clock and no platform gets in, so one design always gives the same bytes.
    info = zipfile.ZipInfo(name, date_time=(1980, 1, 1, 0, 0, 0))
    info.create_system, info.external_attr = 3, (stat.S_IFREG | 0o600) << 16
    archive.writestr(info, content, zipfile.ZIP_DEFLATED, compresslevel=1)


class ArchiveReader:
    """Hands out the arrays of an open file, after checking the sizes that it declares."""

    def __init__(self, file: IO[bytes], max_bytes: float) -> None:
        self._zip, self._max_bytes, self._spent = _open_zip(file), max_bytes, 0
        self._arrays: dict[str, Array] = {}
        members = self._zip.infolist()
        self.spend(sum(info.file_size for info in members))
        if len({info.filename for info in members}) < len(members):
            raise Damaged("two of its members have the same name")
        if self._zip.getinfo(MANIFEST).file_size > _MAX_MANIFEST_BYTES:
            raise Damaged("its manifest is far larger than any design's")
        with self._open(MANIFEST) as member:
            self.manifest = json.loads(member.read(_MAX_MANIFEST_BYTES))

    def spend(self, n_bytes: int) -> None:
        """Count memory that is about to be used against the limit."""
        self._spent += n_bytes
        if self._spent > self._max_bytes:
            raise Refused(
                f"declares at least {self._spent:,} bytes of content, over the limit of "
                f"{self._max_bytes:,.0f}. If you trust it and have the memory, raise `max_bytes`."
            )

    def array(self, name: str) -> Array:
        if name not in self._arrays:
            self._check_header(name)
            with self._open(name) as member:
                array = npy.read_array(member, allow_pickle=False)
            self._arrays[name] = array.astype(array.dtype.newbyteorder("="), copy=False)
        return self._arrays[name]

    def _check_header(self, name: str) -> None:
        """NumPy allocates what a header says before it reads anything."""
        with self._open(name) as member:
            if npy.read_magic(member) != (1, 0):
                raise Damaged(f"{name!r} is not an .npy array of version 1.0")
            shape, _, dtype = npy.read_array_header_1_0(member)
            held = self._zip.getinfo(name).file_size - member.tell()
        if dtype.kind not in "biufmM":
            raise Damaged(f"{name!r} holds {dtype.name} values, and only numbers are ever read")
        declared = math.prod(shape) * dtype.itemsize
        if declared != held or min(shape, default=0) < 0:
            self.spend(max(declared - held, 0))
            raise Damaged(f"{name!r} declares {declared:,} bytes but holds {held:,}")

    @contextlib.contextmanager
    def _open(self, name: str) -> Iterator[IO[bytes]]:
        try:
            info = self._zip.getinfo(name)
        except KeyError:
            raise Damaged(f"it lacks the member {name!r}") from None
        # Other methods do not stop unpacking at the declared size.
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise Damaged(f"{name!r} is compressed by another method than deflate")
        try:
            with self._zip.open(info) as member:
                yield member
        except (Damaged, Refused, MemoryError):
            raise
        # Bad bytes surface as errors of zipfile, zlib, json, NumPy or Python's own parser.
        except Exception as error:
            raise Damaged(f"{name!r} cannot be read ({error})") from error


def _open_zip(file: IO[bytes]) -> zipfile.ZipFile:
    start = file.read(_ZIP_HEADER_BYTES + len(MANIFEST))
    if not start:
        raise Damaged("it is empty")
    foreign = Refused("is not a design file. `load_design` opens what `design.save` wrote.")
    try:
        archive = zipfile.ZipFile(file)
    except (zipfile.BadZipFile, zlib.error, NotImplementedError, ValueError, OSError) as error:
        ours = _ZIP_MAGIC.startswith(start[:4]) and MANIFEST.encode().startswith(
            start[_ZIP_HEADER_BYTES:]
        )
        if ours:
            raise Damaged("its end is missing or unreadable, so it may be truncated") from error
        raise foreign from None
    if MANIFEST not in archive.namelist():
        raise foreign
    return archive
