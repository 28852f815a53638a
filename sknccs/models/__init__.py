"""The estimators."""

from sknccs.models._intervals import RiskInterval
from sknccs.models._ipw_cox import IPWCoxRegressor

__all__ = ["IPWCoxRegressor", "RiskInterval"]
