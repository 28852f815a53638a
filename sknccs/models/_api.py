"""What other packages of sknccs may import from `sknccs.models`, besides its public names."""

from sknccs.models._formula.learning import formula_columns
from sknccs.models._hazards.model import FittedHazards, ProportionalHazardsModel
from sknccs.models._intervals import interval_from_hazard, normal_quantile
from sknccs.models._matched.fit import MatchedFit
from sknccs.models._matched.scan import ConditionalScan
from sknccs.models._terms.covariates import ModelCovariates, Term
from sknccs.models._terms.model import RegressionModel
from sknccs.models._terms.wald import chi_squared
from sknccs.models._time_scores import TimeScores, time_scores

__all__ = [
    "ConditionalScan",
    "FittedHazards",
    "MatchedFit",
    "ModelCovariates",
    "ProportionalHazardsModel",
    "RegressionModel",
    "Term",
    "TimeScores",
    "chi_squared",
    "formula_columns",
    "interval_from_hazard",
    "normal_quantile",
    "time_scores",
]
