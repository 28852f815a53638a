"""Writing a file without ever leaving a part of it in place of an older one."""

from __future__ import annotations

import contextlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import IO


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete and on disk."""
    target, shown = Path(os.path.realpath(Path(path).expanduser())), repr(os.fspath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {shown} does not exist. Create it first.")
    mode = None
    if target.exists():
        if not target.is_file():
            error = IsADirectoryError if target.is_dir() else OSError
            raise error(f"{shown} is not an ordinary file. Give the name of a file.")
        if not os.access(target, os.W_OK):
            raise PermissionError(f"{shown} is read-only. Save under another name.")
        mode = stat.S_IMODE(target.stat().st_mode)
    draft = target.with_name(f".sknccs-{secrets.token_hex(8)}.tmp")

    def create(name: str, flags: int) -> int:
        return os.open(name, flags, 0o666 if mode is None else 0o600)

    try:
        with open(draft, "x+b", opener=create) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if mode is not None:
            draft.chmod(mode)
        os.replace(draft, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        if isinstance(error, OSError) and error.filename is not None:
            error.filename = os.fspath(path)
        raise
    # This makes the new name last; Windows and some network drives cannot do it.
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
