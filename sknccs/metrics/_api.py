"""What other packages of sknccs may import from `sknccs.metrics`, besides its public names."""

from sknccs.metrics._auc import weights_by_risk
from sknccs.metrics._concordance import check_concordance_options
from sknccs.metrics._inputs import read_cutoffs, read_risk
from sknccs.metrics._scoring.classes import HorizonScorer
from sknccs.metrics._scoring.model_risks import Entries, is_model, predicted_cause, select_columns

__all__ = [
    "Entries",
    "HorizonScorer",
    "check_concordance_options",
    "is_model",
    "predicted_cause",
    "read_cutoffs",
    "read_risk",
    "select_columns",
    "weights_by_risk",
]
