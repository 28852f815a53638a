"""Keeping people's data out of an estimator's repr and notebook HTML.

scikit-learn prints every parameter and fitted attribute. For an estimator inside a pipeline it
does so without calling that estimator's `__repr__`, so the data are withheld where it reads them.
"""

from __future__ import annotations

from typing import Any

from sklearn.base import BaseEstimator

from sknccs.models._callers import library_callers

# These are exit times, or ages at exit, of individual people.
_PERSONAL = ("unique_times_", "reference_time_")


class DiscreetEstimator(BaseEstimator):
    """An estimator that shows only the size of a parameter that is a table, and no event time."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        params = super().get_params(deep)
        if not _is_being_printed():
            return params
        return {
            name: _Outline(value) if len(getattr(value, "shape", ())) == 2 else value
            for name, value in params.items()
        }

    def __dir__(self) -> list[str]:
        hidden = _PERSONAL if _is_being_printed() else ()
        return [name for name in object.__dir__(self) if name not in hidden and self._has(name)]

    def _has(self, name: str) -> bool:
        """As `hasattr`, but False also where this fit explains why it lacks the attribute."""
        try:
            return hasattr(self, name)
        except ValueError:
            return False


class _Outline:
    def __init__(self, table: Any) -> None:
        self._text = f"<table of {table.shape[0]:,} x {table.shape[1]:,}>"

    def __repr__(self) -> str:
        return self._text


def _is_being_printed() -> bool:
    """Whether the method that calls this is serving a repr, or a notebook's HTML."""
    printers = (".__repr__", "estimator_html_repr")
    return any(function.endswith(printers) for _, function in library_callers())
