"""What other packages of sknccs may import from `sknccs.models`, besides its public names."""

from sknccs.models._competing.joint_hazards import RiskInfluence
from sknccs.models._cox.fit import CoxFit
from sknccs.models._formula.population import Population
from sknccs.models._hazards.model import FittedHazards, ProportionalHazardsModel
from sknccs.models._imputation.pooling import t_quantile
from sknccs.models._intervals import coefficient_table, interval_from_hazard
from sknccs.models._matched.fit import MatchedFit
from sknccs.models._scores import FittedLikelihood, NoScoreTestError, Score, ScoreTest, has_scores
from sknccs.models._small_study import FEW_AT_RISK, FEW_PEOPLE
from sknccs.models._terms.wald import chi_squared

__all__ = [
    "FEW_AT_RISK",
    "FEW_PEOPLE",
    "CoxFit",
    "FittedHazards",
    "FittedLikelihood",
    "MatchedFit",
    "NoScoreTestError",
    "Population",
    "ProportionalHazardsModel",
    "RiskInfluence",
    "Score",
    "ScoreTest",
    "chi_squared",
    "coefficient_table",
    "has_scores",
    "interval_from_hazard",
    "t_quantile",
]
