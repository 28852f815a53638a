"""Issuing, silencing and collecting warnings, safely in threads.

`warnings.catch_warnings` swaps process-wide state, so two threads that use it can leave every later
warning silenced. Here the state is a context variable, which each thread has to itself, and the
user's filters are never changed.
"""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Lock
from types import FrameType
from typing import Any, ClassVar

from sknccs.exceptions import SknccsWarning

# A warning's category, and its message without the numbers.
Kind = tuple[type[Warning], str]

# Each handler returns whether it has taken the warning. The innermost comes last.
_Handler = Callable[[str, type[Warning]], bool]
_handlers: ContextVar[tuple[_Handler, ...]] = ContextVar("sknccs_warning_handlers", default=())


def warn(message: str, category: type[Warning] = SknccsWarning) -> None:
    """Warn at the first caller outside this package, unless an enclosing context takes it."""
    if _handled(message, category):
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and _package(frame) in ("sknccs", "contextlib", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """Drop this thread's warnings of these categories; by default, all of them."""
    with _handling(lambda _, category: issubclass(category, categories or Warning)):
        yield


@contextmanager
def collected() -> Iterator[dict[Kind, str]]:
    """Keep this thread's warnings instead of issuing them: the first message of each kind.

    Warnings that differ only in their numbers are of one kind.
    """
    messages: dict[Kind, str] = {}

    def keep(message: str, category: type[Warning]) -> bool:
        text = re.sub(r"[\d.,]+| \(In [\d,]+ of the [\d,]+ .+\.\)$", "", message)
        messages.setdefault((category, text), message)
        return True

    with _handling(keep):
        yield messages


@contextmanager
def warn_once() -> Iterator[None]:
    """Hold this thread's warnings back, and at the end issue one of each kind."""
    with collected() as messages:
        yield
    for (category, _), message in messages.items():
        warn(message, category)


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


def _handled(message: str, category: type[Warning]) -> bool:
    return any(handler(message, category) for handler in reversed(_handlers.get()))


@contextmanager
def _handling(handler: _Handler) -> Iterator[None]:
    token = _handlers.set((*_handlers.get(), handler))
    try:
        with _Relay.installed():
            yield
    finally:
        _handlers.reset(token)


class _Relay:
    """A `warnings.showwarning` that offers other packages' warnings to this thread's handlers.

    It sees only those that the user's filters let through. What no handler takes goes to the
    function that it replaced, so it does no harm in other threads.
    """

    _lock: ClassVar = Lock()
    _n_users: ClassVar = 0

    def __init__(self, show: Callable[..., None]) -> None:
        self.show = show

    def __call__(self, message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if not _handled(str(message), category):
            self.show(message, category, *args, **kwargs)

    @classmethod
    @contextmanager
    def installed(cls) -> Iterator[None]:
        with cls._lock:
            cls._n_users += 1
            if not isinstance(warnings.showwarning, cls):
                warnings.showwarning = cls(warnings.showwarning)
        try:
            yield
        finally:
            with cls._lock:
                cls._n_users -= 1
                if not cls._n_users and isinstance(warnings.showwarning, cls):
                    warnings.showwarning = warnings.showwarning.show
