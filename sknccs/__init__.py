"""scikit-learn estimators for risk prediction from nested case-control and case-cohort studies."""

from sknccs import metrics, plotting
from sknccs._predict import predict_cumulative_risk, predict_risk_interval
from sknccs.design import (
    CaseCohortDesign,
    Design,
    NCCDesign,
    combine_designs,
    full_cohort,
    with_weights,
)
from sknccs.evaluation import gronnesby_borgan_test, perturb
from sknccs.exceptions import DesignWarning, ExtrapolationWarning, NoDesignWarning, SknccsWarning
from sknccs.models import IPWCoxRegressor, ModelPair, RiskEquation, RiskInterval
from sknccs.outcome import make_outcome
from sknccs.sampling import CaseCohortSampler, NCCSampler

__version__ = "0.1.0"

__all__ = [
    "CaseCohortDesign",
    "CaseCohortSampler",
    "Design",
    "DesignWarning",
    "ExtrapolationWarning",
    "IPWCoxRegressor",
    "ModelPair",
    "NCCDesign",
    "NCCSampler",
    "NoDesignWarning",
    "RiskEquation",
    "RiskInterval",
    "SknccsWarning",
    "combine_designs",
    "full_cohort",
    "gronnesby_borgan_test",
    "make_outcome",
    "metrics",
    "perturb",
    "plotting",
    "predict_cumulative_risk",
    "predict_risk_interval",
    "with_weights",
]
