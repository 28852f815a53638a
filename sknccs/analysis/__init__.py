"""The tables, curves and tests of a paper, from a sample and its design."""

from sknccs.analysis._baseline_table import baseline_table
from sknccs.analysis._incidence import cumulative_incidence
from sknccs.analysis._power import solve_power

__all__ = [
    "baseline_table",
    "cumulative_incidence",
    "solve_power",
]
