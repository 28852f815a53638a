"""Measures of a risk prediction's accuracy in the cohort, estimated from a weighted sample.

Each function takes `y` first, and reads the sampling weights from it. A plain `y` with no
`sample_weight` is a full cohort. The risks may come from a model or from a published equation.
"""

from sknccs.metrics import (
    _auc,
    _brier,
    _calibration_curve,
    _calibration_slope,
    _concordance,
    _net_benefit,
    _nri,
    _observed_expected,
    _threshold,
)
from sknccs.metrics._auc import time_dependent_auc, time_dependent_roc
from sknccs.metrics._brier import brier_score
from sknccs.metrics._calibration_curve import integrated_calibration_index
from sknccs.metrics._calibration_slope import calibration_slope
from sknccs.metrics._calibration_table import calibration_table
from sknccs.metrics._concordance import weighted_concordance_index
from sknccs.metrics._net_benefit import net_benefit
from sknccs.metrics._nri import (
    integrated_discrimination_improvement,
    net_reclassification_improvement,
)
from sknccs.metrics._observed_expected import observed_expected_ratio
from sknccs.metrics._scorers import (
    make_auc_scorer,
    make_brier_scorer,
    make_concordance_scorer,
    make_log_likelihood_scorer,
    make_nri_scorer,
    make_risk_scorer,
)
from sknccs.metrics._threshold import threshold_accuracy

__all__ = [
    "brier_score",
    "calibration_slope",
    "calibration_table",
    "integrated_calibration_index",
    "integrated_discrimination_improvement",
    "make_auc_scorer",
    "make_brier_scorer",
    "make_concordance_scorer",
    "make_log_likelihood_scorer",
    "make_nri_scorer",
    "make_risk_scorer",
    "net_benefit",
    "net_reclassification_improvement",
    "observed_expected_ratio",
    "threshold_accuracy",
    "time_dependent_auc",
    "time_dependent_roc",
    "weighted_concordance_index",
]

# The rows of every report, in order.
_MEASURES = (
    _concordance.ConcordanceIndex,
    _auc.AUC,
    _brier.BrierScore,
    _brier.ScaledBrierScore,
    _observed_expected.ObservedExpectedRatio,
    _calibration_slope.CalibrationSlope,
    _calibration_curve.ICI,
    _net_benefit.NetBenefit,
    _threshold.RuleAccuracy,
    _nri.NRI,
    _nri.IDI,
)
