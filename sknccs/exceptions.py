"""The warnings that sknccs gives. Bad input raises `ValueError` or `TypeError`."""

__all__ = ["DesignWarning", "ExtrapolationWarning", "NoDesignWarning", "SknccsWarning"]


class SknccsWarning(UserWarning):
    """Base class of every warning from sknccs.

    Examples
    --------
    To make them all errors:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", SknccsWarning)
    """


class NoDesignWarning(SknccsWarning):
    """A model or a scorer got a `y` that does not say how its rows were sampled."""


class DesignWarning(SknccsWarning):
    """The sample cannot support everything asked of it: short sets, very fine matching."""


class ExtrapolationWarning(SknccsWarning):
    """A prediction reaches times, strata or values that the training data say nothing about."""
