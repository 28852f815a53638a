"""scikit-learn estimators for risk prediction from nested case-control and case-cohort studies."""

from sknccs.exceptions import DesignWarning, ExtrapolationWarning, NoDesignWarning, SknccsWarning
from sknccs.outcome import make_outcome

__version__ = "0.1.0"

__all__ = [
    "DesignWarning",
    "ExtrapolationWarning",
    "NoDesignWarning",
    "SknccsWarning",
    "make_outcome",
]
