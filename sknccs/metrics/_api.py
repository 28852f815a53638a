"""What other packages of sknccs may import from `sknccs.metrics`, besides its public names."""

from sknccs.metrics._auc import roc_curve
from sknccs.metrics._calibration_curve import calibration_curve_at
from sknccs.metrics._calibration_table import calibration_at
from sknccs.metrics._concordance import check_concordance_options
from sknccs.metrics._inputs import read_at_horizon, read_cutoffs, read_risk
from sknccs.metrics._measure import Measure, MeasureTable, Predictions, Scores
from sknccs.metrics._net_benefit import benefit_at
from sknccs.metrics._nri import reclassify
from sknccs.metrics._scorer_classes import (
    Entries,
    HorizonScorer,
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
    "calibration_curve_at",
    "check_concordance_options",
    "is_model",
    "read_at_horizon",
    "read_cutoffs",
    "read_risk",
    "reclassify",
    "roc_curve",
    "select_columns",
]
