"""scikit-learn estimators for risk prediction from nested case-control and case-cohort studies."""

from sknccs import metrics
from sknccs._predict import predict_cumulative_risk, predict_risk_interval
from sknccs.exceptions import DesignWarning, ExtrapolationWarning, NoDesignWarning, SknccsWarning
from sknccs.models import IPWCoxRegressor, ModelPair, RiskEquation, RiskInterval
from sknccs.outcome import make_outcome

__version__ = "0.1.0"

__all__ = [
    "DesignWarning",
    "ExtrapolationWarning",
    "IPWCoxRegressor",
    "ModelPair",
    "NoDesignWarning",
    "RiskEquation",
    "RiskInterval",
    "SknccsWarning",
    "make_outcome",
    "metrics",
    "predict_cumulative_risk",
    "predict_risk_interval",
]
