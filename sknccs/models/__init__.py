"""The estimators."""

from sknccs.models._competing.competing_risks import CompetingRisks
from sknccs.models._cox.case_cohort_cox import CaseCohortCox
from sknccs.models._cox.ipw_cox import IPWCoxRegressor
from sknccs.models._cox.ipw_cox_cv import IPWCoxRegressorCV
from sknccs.models._equation.risk_equation import RiskEquation
from sknccs.models._horizon.time_specific_classifier import TimeSpecificClassifier
from sknccs.models._horizon.time_specific_glm import TimeSpecificGLM
from sknccs.models._imputation.multiple_imputation import MultipleImputation
from sknccs.models._intervals import RiskInterval
from sknccs.models._laboratory.batches import BatchCorrector
from sknccs.models._laboratory.limits import DetectionLimitImputer
from sknccs.models._likelihood.full_likelihood_cox import FullLikelihoodCox
from sknccs.models._matched.langholz_borgan import LangholzBorgan
from sknccs.models._pair import ModelPair
from sknccs.models._wrapped.ipw_estimator import IPWEstimator
from sknccs.models._wrapped.ipw_transformer import IPWTransformer

__all__ = [
    "BatchCorrector",
    "CaseCohortCox",
    "CompetingRisks",
    "DetectionLimitImputer",
    "FullLikelihoodCox",
    "IPWCoxRegressor",
    "IPWCoxRegressorCV",
    "IPWEstimator",
    "IPWTransformer",
    "LangholzBorgan",
    "ModelPair",
    "MultipleImputation",
    "RiskEquation",
    "RiskInterval",
    "TimeSpecificClassifier",
    "TimeSpecificGLM",
]
