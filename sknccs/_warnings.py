"""Issuing warnings."""

from __future__ import annotations

import sys
import warnings
from types import FrameType

from sknccs.exceptions import SknccsWarning


def warn(message: str, category: type[Warning] = SknccsWarning) -> None:
    """Warn at the first caller outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "sknccs":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
