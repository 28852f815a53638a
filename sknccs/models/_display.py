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
        return {name: _for_display(value) for name, value in params.items()}

    def __dir__(self) -> list[str]:
        hidden = _PERSONAL if _is_being_printed() else ()
        return [name for name in object.__dir__(self) if name not in hidden and self._has(name)]

    def _has(self, name: str) -> bool:
        """As `hasattr`, but False also where this fit explains why it lacks the attribute."""
        try:
            return hasattr(self, name)
        except ValueError:
            return False


class _Text:
    """A stand-in for a parameter, which prints as the given text."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __repr__(self) -> str:
        return self._text


def _for_display(value: Any) -> Any:
    if len(getattr(value, "shape", ())) == 2:
        return _Text(f"<table of {value.shape[0]:,} x {value.shape[1]:,}>")
    try:
        dir(value)
    except NotImplementedError:  # scikit-survival's forests, whose HTML would fail on this
        return _Text(repr(value))
    return value


def _is_being_printed() -> bool:
    """Whether the method that calls this is serving a repr, or a notebook's HTML."""
    printers = (".__repr__", "estimator_html_repr")
    return any(function.endswith(printers) for _, function in library_callers())
