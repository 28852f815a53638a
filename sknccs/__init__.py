"""scikit-learn estimators for risk prediction from nested case-control and case-cohort studies."""

from sknccs import datasets, metrics, plotting
from sknccs._predict import predict_cumulative_risk, predict_risk_interval
from sknccs.analysis import (
    baseline_table,
    cumulative_incidence,
    proportional_hazards_test,
    scan_markers,
    solve_power,
)
from sknccs.design import (
    CaseCohortDesign,
    Design,
    NCCDesign,
    TwoPhaseDesign,
    combine_designs,
    full_cohort,
    load_design,
    with_weights,
)
from sknccs.evaluation import (
    DesignKFold,
    compare_designs,
    cross_val_predict_risk,
    gronnesby_borgan_test,
    incremental_value,
    perturb,
    standardized_risk,
    validate,
)
from sknccs.exceptions import DesignWarning, ExtrapolationWarning, NoDesignWarning, SknccsWarning
from sknccs.models import (
    BatchCorrector,
    CaseCohortCox,
    CompetingRisks,
    DetectionLimitImputer,
    FullLikelihoodCox,
    IPWCoxRegressor,
    IPWEstimator,
    IPWTransformer,
    LangholzBorgan,
    ModelPair,
    MultipleImputation,
    RiskEquation,
    RiskInterval,
    TimeSpecificClassifier,
    TimeSpecificGLM,
)
from sknccs.outcome import make_outcome
from sknccs.sampling import CaseCohortSampler, NCCSampler

__version__ = "0.2.0"

__all__ = [
    "BatchCorrector",
    "CaseCohortCox",
    "CaseCohortDesign",
    "CaseCohortSampler",
    "CompetingRisks",
    "Design",
    "DesignKFold",
    "DesignWarning",
    "DetectionLimitImputer",
    "ExtrapolationWarning",
    "FullLikelihoodCox",
    "IPWCoxRegressor",
    "IPWEstimator",
    "IPWTransformer",
    "LangholzBorgan",
    "ModelPair",
    "MultipleImputation",
    "NCCDesign",
    "NCCSampler",
    "NoDesignWarning",
    "RiskEquation",
    "RiskInterval",
    "SknccsWarning",
    "TimeSpecificClassifier",
    "TimeSpecificGLM",
    "TwoPhaseDesign",
    "baseline_table",
    "combine_designs",
    "compare_designs",
    "cross_val_predict_risk",
    "cumulative_incidence",
    "datasets",
    "full_cohort",
    "gronnesby_borgan_test",
    "incremental_value",
    "load_design",
    "make_outcome",
    "metrics",
    "perturb",
    "plotting",
    "predict_cumulative_risk",
    "predict_risk_interval",
    "proportional_hazards_test",
    "scan_markers",
    "solve_power",
    "standardized_risk",
    "validate",
    "with_weights",
]
