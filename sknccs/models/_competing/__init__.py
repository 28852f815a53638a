"""Cause-specific hazard models joined into cumulative incidences."""
