"""What other packages of sknccs may import from `sknccs.metrics`, besides its public names."""

from sknccs._protocol import cause_specific, predicted_cause
from sknccs.metrics._auc import auc_at, auc_gradient, roc_curve
from sknccs.metrics._brier import brier_at, brier_gradient
from sknccs.metrics._calibration_slope import Recalibration
from sknccs.metrics._calibration_table import calibration_at
from sknccs.metrics._concordance import ComparablePairs, check_concordance_options
from sknccs.metrics._inputs import read_cutoffs, read_risk
from sknccs.metrics._measure import Measure, MeasureTable, Predictions, Scores
from sknccs.metrics._net_benefit import benefit_at, benefit_gradient
from sknccs.metrics._nri import idi_at, reclassify
from sknccs.metrics._observed_expected import ratio_at, ratio_gradient
from sknccs.metrics._scoring.classes import HorizonScorer
from sknccs.metrics._scoring.model_risks import (
    Entries,
    is_model,
    select_columns,
)

__all__ = [
    "ComparablePairs",
    "Entries",
    "HorizonScorer",
    "Measure",
    "MeasureTable",
    "Predictions",
    "Recalibration",
    "Scores",
    "auc_at",
    "auc_gradient",
    "benefit_at",
    "benefit_gradient",
    "brier_at",
    "brier_gradient",
    "calibration_at",
    "cause_specific",
    "check_concordance_options",
    "idi_at",
    "is_model",
    "predicted_cause",
    "ratio_at",
    "ratio_gradient",
    "read_cutoffs",
    "read_risk",
    "reclassify",
    "roc_curve",
    "select_columns",
]
