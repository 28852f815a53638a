"""A real cohort, and two simulated cohorts whose true coefficients and risks are known."""

from sknccs.datasets._flchain import load_flchain
from sknccs.datasets._simulated import (
    make_salim_cohort,
    make_zhou_cohort,
    salim_coefficients,
    salim_risk,
    zhou_coefficients,
    zhou_risk,
)

__all__ = [
    "load_flchain",
    "make_salim_cohort",
    "make_zhou_cohort",
    "salim_coefficients",
    "salim_risk",
    "zhou_coefficients",
    "zhou_risk",
]
