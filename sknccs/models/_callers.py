"""Which of scikit-learn's functions led to a call, for the cases where it offers no hook."""

from __future__ import annotations

import inspect

# scikit-learn, the packages through which it prints and loops, and the methods that it recurses by.
_PACKAGES = ("sklearn", "pprint", "inspect", "joblib")
_METHODS = ("get_params", "__sklearn_clone__")


def library_callers() -> list[tuple[str, str]]:
    """The module and qualified name of the callers of the method that is being checked.

    Call this from a function that the method calls directly. The list starts with the nearest
    caller, and ends before the first that is not scikit-learn's, so it is empty when a user or
    one of our own functions called the method.
    """
    frame, callers = inspect.currentframe(), []
    for _ in range(3):  # this function, the check, and the method
        frame = frame and frame.f_back
    while frame is not None:
        module, code = frame.f_globals.get("__name__", ""), frame.f_code
        if module.partition(".")[0] not in _PACKAGES and code.co_name not in _METHODS:
            break
        callers.append((module, code.co_qualname))
        frame = frame.f_back
    return callers
