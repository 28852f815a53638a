"""What other packages of sknccs may import from `sknccs.models`, besides its public names."""

from sknccs.models._competing.joint_hazards import RiskInfluence
from sknccs.models._cox.ipw_cox_cv import penalty_path
from sknccs.models._formula.factors import column_names
from sknccs.models._formula.parsing import Factor, parse, term_name
from sknccs.models._formula.population import Population
from sknccs.models._hazards.model import FittedHazards
from sknccs.models._imputation.pooling import t_quantile
from sknccs.models._intervals import coefficient_table, interval_from_hazard
from sknccs.models._scores import (
    FittedLikelihood,
    NoScoreTestError,
    Score,
    has_scores,
    read_test,
)
from sknccs.models._small_study import FEW_AT_RISK, FEW_PEOPLE
from sknccs.models._terms.covariates import plain_name
from sknccs.models._terms.wald import chi_squared

__all__ = [
    "FEW_AT_RISK",
    "FEW_PEOPLE",
    "Factor",
    "FittedHazards",
    "FittedLikelihood",
    "NoScoreTestError",
    "Population",
    "RiskInfluence",
    "Score",
    "chi_squared",
    "coefficient_table",
    "column_names",
    "has_scores",
    "interval_from_hazard",
    "parse",
    "penalty_path",
    "plain_name",
    "read_test",
    "t_quantile",
    "term_name",
]
