"""The tables, curves and tests of a paper, from a sample and its design."""

from sknccs.analysis._association import association_table
from sknccs.analysis._baseline_table import baseline_table
from sknccs.analysis._incidence import cumulative_incidence
from sknccs.analysis._power import solve_power
from sknccs.analysis._proportional_hazards import proportional_hazards_test
from sknccs.analysis._scan import scan_markers

__all__ = [
    "association_table",
    "baseline_table",
    "cumulative_incidence",
    "proportional_hazards_test",
    "scan_markers",
    "solve_power",
]
