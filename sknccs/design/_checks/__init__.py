"""Checks that a study fits its description, and the diagnostics of `Design.summary`."""
