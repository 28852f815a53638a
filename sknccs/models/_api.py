"""What other packages of sknccs may import from `sknccs.models`, besides its public names."""

from sknccs.models._formula.learning import formula_columns
from sknccs.models._hazards.model import FittedHazards, ProportionalHazardsModel
from sknccs.models._intervals import interval_from_hazard, normal_quantile
from sknccs.models._matched.fit import MatchedFit
from sknccs.models._terms.covariates import ModelCovariates, Term
from sknccs.models._terms.model import RegressionModel
from sknccs.models._terms.wald import chi_squared

__all__ = [
    "FittedHazards",
    "MatchedFit",
    "ModelCovariates",
    "ProportionalHazardsModel",
    "RegressionModel",
    "Term",
    "chi_squared",
    "formula_columns",
    "interval_from_hazard",
    "normal_quantile",
]
