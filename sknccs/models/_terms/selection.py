"""An old import path."""

from __future__ import annotations

from sknccs._compat import withhold_from_selectors as withhold_from_selectors
