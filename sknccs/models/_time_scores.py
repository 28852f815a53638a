"""Names that `_api` still imports."""

from __future__ import annotations

TimeScores = time_scores = None
