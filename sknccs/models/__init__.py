"""The estimators."""

from sknccs.models._equation import RiskEquation
from sknccs.models._intervals import RiskInterval
from sknccs.models._ipw_cox import IPWCoxRegressor
from sknccs.models._pair import ModelPair

__all__ = ["IPWCoxRegressor", "ModelPair", "RiskEquation", "RiskInterval"]
