"""Issuing, silencing and collecting this package's warnings, safely in threads.

`warnings.catch_warnings` swaps process-wide state, so two threads that use it can leave every later
warning silenced. Here the state is a context variable, which each thread has to itself, and the
user's filters are never changed. Other libraries' warnings pass untouched.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import NamedTuple

from sknccs.exceptions import SknccsWarning


class Kind(NamedTuple):
    """Warnings with the same category and key are one warning, whatever their messages."""

    category: type[Warning]
    key: Hashable


# Each handler returns "kept" or "dropped", or None to pass the warning on.
# The innermost comes last.
_Handler = Callable[[Kind, str], str | None]
_handlers: ContextVar[tuple[_Handler, ...]] = ContextVar("sknccs_warning_handlers", default=())


def warn(
    message: str,
    category: type[Warning] = SknccsWarning,
    key: Hashable = None,
    *,
    given: set[Kind] | None = None,
) -> None:
    """Warn at the first caller outside this package, unless an enclosing context takes it.

    A message with counts or estimates, which differ between folds or replicates, needs a `key`: its
    topic and what it is about, such as ``("codes", column)``. The default is the message.

    `given` is kept by a fit whose later calls would repeat a warning about the fit itself. A kind
    that is in it is not given again; one that was silenced does not count as given.
    """
    kind = Kind(category, message if key is None else key)
    if given is not None and kind in given:
        return
    answers = (handler(kind, message) for handler in reversed(_handlers.get()))
    fate = next(filter(None, answers), None)
    if given is not None and fate != "dropped":
        given.add(kind)
    if fate:
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and _package(frame) in ("sknccs", "contextlib", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """Drop this thread's warnings of these categories; by default, all of them."""

    def drop(kind: Kind, message: str) -> str | None:
        return "dropped" if issubclass(kind.category, categories or Warning) else None

    with _handling(drop):
        yield


@contextmanager
def collected() -> Iterator[dict[Kind, str]]:
    """Keep this thread's warnings instead of issuing them: the first message of each kind."""
    messages: dict[Kind, str] = {}

    def keep(kind: Kind, message: str) -> str:
        messages.setdefault(kind, message)
        return "kept"

    with _handling(keep):
        yield messages


@contextmanager
def warn_once() -> Iterator[None]:
    """Hold this thread's warnings back, and at the end issue one of each kind."""
    with collected() as messages:
        yield
    for kind, message in messages.items():
        warn(message, *kind)


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


@contextmanager
def _handling(handler: _Handler) -> Iterator[None]:
    token = _handlers.set((*_handlers.get(), handler))
    try:
        yield
    finally:
        _handlers.reset(token)
