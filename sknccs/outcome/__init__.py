"""Outcomes: `make_outcome` builds a `y`, and this package is the one place that reads one."""

from sknccs.outcome._make import make_outcome

__all__ = ["make_outcome"]
