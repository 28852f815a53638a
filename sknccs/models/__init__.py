"""The estimators."""

from sknccs.models._case_cohort_cox import CaseCohortCox
from sknccs.models._competing_risks import CompetingRisks
from sknccs.models._equation import RiskEquation
from sknccs.models._intervals import RiskInterval
from sknccs.models._ipw_cox import IPWCoxRegressor
from sknccs.models._ipw_estimator import IPWEstimator
from sknccs.models._langholz_borgan import LangholzBorgan
from sknccs.models._pair import ModelPair
from sknccs.models._time_specific import TimeSpecificGLM

__all__ = [
    "CaseCohortCox",
    "CompetingRisks",
    "IPWCoxRegressor",
    "IPWEstimator",
    "LangholzBorgan",
    "ModelPair",
    "RiskEquation",
    "RiskInterval",
    "TimeSpecificGLM",
]
