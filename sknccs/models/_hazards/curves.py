"""An old import path."""

from __future__ import annotations

from sknccs.models._hazards.baseline import as_curves as as_curves
