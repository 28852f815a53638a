"""What other packages of sknccs may import from `sknccs.metrics`, besides its public names."""

from sknccs._protocol import cause_specific, predicted_cause
from sknccs.metrics._auc import roc_curve
from sknccs.metrics._calibration_table import calibration_at
from sknccs.metrics._concordance import check_concordance_options
from sknccs.metrics._inputs import read_cutoffs, read_risk
from sknccs.metrics._measure import Measure, MeasureTable, Predictions, Scores
from sknccs.metrics._net_benefit import benefit_at
from sknccs.metrics._nri import reclassify
from sknccs.metrics._scoring.classes import HorizonScorer
from sknccs.metrics._scoring.model_risks import (
    Entries,
    is_model,
    select_columns,
)

__all__ = [
    "Entries",
    "HorizonScorer",
    "Measure",
    "MeasureTable",
    "Predictions",
    "Scores",
    "benefit_at",
    "calibration_at",
    "cause_specific",
    "check_concordance_options",
    "is_model",
    "predicted_cause",
    "read_cutoffs",
    "read_risk",
    "reclassify",
    "roc_curve",
    "select_columns",
]
