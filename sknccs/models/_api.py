"""What other packages of sknccs may import from `sknccs.models`, besides its public names."""

from sknccs._protocol import SmallSampleNoise as UnseenError  # TEMPORARY
from sknccs.models._cox.fit import CoxFit
from sknccs.models._cox.scan import WeightedScan
from sknccs.models._formula.population import Population
from sknccs.models._hazards.model import FittedHazards, ProportionalHazardsModel
from sknccs.models._intervals import coefficient_table, interval_from_hazard
from sknccs.models._matched.fit import MatchedFit
from sknccs.models._matched.scan import ConditionalScan
from sknccs.models._terms.wald import chi_squared
from sknccs.models._time_scores import TimeScores, time_scores

__all__ = [
    "ConditionalScan",
    "CoxFit",
    "FittedHazards",
    "MatchedFit",
    "Population",
    "ProportionalHazardsModel",
    "TimeScores",
    "UnseenError",
    "WeightedScan",
    "chi_squared",
    "coefficient_table",
    "interval_from_hazard",
    "time_scores",
]
