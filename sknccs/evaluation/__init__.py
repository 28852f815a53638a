"""Resampling, cross-validation, goodness of fit, and comparisons of models and of designs."""

from sknccs.evaluation._compare_designs import DesignComparison, compare_designs
from sknccs.evaluation._compare_models import ModelComparison, compare_models
from sknccs.evaluation._gronnesby_borgan import GronnesbyBorganResult, gronnesby_borgan_test
from sknccs.evaluation._incremental_value import IncrementalValueReport, incremental_value
from sknccs.evaluation._out_of_fold import cross_val_predict_risk
from sknccs.evaluation._perturb import PerturbationResult, perturb
from sknccs.evaluation._standardized_risk import standardized_risk
from sknccs.evaluation._validate import validate
from sknccs.outcome._api import DesignKFold

__all__ = [
    "DesignComparison",
    "DesignKFold",
    "GronnesbyBorganResult",
    "IncrementalValueReport",
    "ModelComparison",
    "PerturbationResult",
    "compare_designs",
    "compare_models",
    "cross_val_predict_risk",
    "gronnesby_borgan_test",
    "incremental_value",
    "perturb",
    "standardized_risk",
    "validate",
]
