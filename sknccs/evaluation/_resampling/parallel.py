"""Names that `perturb` and the goodness-of-fit test import from here."""

from __future__ import annotations

from sknccs._parallel import read_count
from sknccs._warnings import warn_once as WarnOnce

__all__ = ["WarnOnce", "read_count"]
