"""What other packages of sknccs may import from `sknccs.models`, besides its public names."""

from sknccs.models._cox.fit import CoxFit
from sknccs.models._cox.scan import WeightedScan
from sknccs.models._formula.population import Population
from sknccs.models._hazards.model import FittedHazards, ProportionalHazardsModel
from sknccs.models._intervals import coefficient_table, interval_from_hazard
from sknccs.models._matched.fit import MatchedFit
from sknccs.models._matched.scan import ConditionalScan
from sknccs.models._terms.wald import chi_squared
from sknccs.models._time_scores import TimeScores, time_scores
from sknccs.models._unseen_error import UnseenError, is_penalised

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
    "is_penalised",
    "time_scores",
]
