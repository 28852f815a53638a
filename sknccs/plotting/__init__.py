"""Plots, as objects that hold their numbers and draw them on a matplotlib Axes.

Build a display from a fitted model with `from_estimator`, from risks with `from_predictions`, or
from numbers by calling the class and then `plot`. Pass one `ax` to several displays to compare
models: each gets its own colour, line style and marker, so the plots also read in grey.

Drawing needs matplotlib, which comes with the ``plot`` extra.
"""

from sknccs.plotting._calibration import CalibrationDisplay
from sknccs.plotting._decision_curve import DecisionCurveDisplay
from sknccs.plotting._design import DesignDisplay
from sknccs.plotting._design_comparison import DesignComparisonDisplay
from sknccs.plotting._dose_response import DoseResponseDisplay
from sknccs.plotting._hazard_ratios import HazardRatioDisplay
from sknccs.plotting._incidence import IncidenceDisplay
from sknccs.plotting._penalty_path import PenaltyPathDisplay
from sknccs.plotting._reclassification import ReclassificationDisplay
from sknccs.plotting._risk_curves import RiskCurveDisplay
from sknccs.plotting._roc import ROCCurveDisplay
from sknccs.plotting._volcano import VolcanoDisplay

__all__ = [
    "CalibrationDisplay",
    "DecisionCurveDisplay",
    "DesignComparisonDisplay",
    "DesignDisplay",
    "DoseResponseDisplay",
    "HazardRatioDisplay",
    "IncidenceDisplay",
    "PenaltyPathDisplay",
    "ROCCurveDisplay",
    "ReclassificationDisplay",
    "RiskCurveDisplay",
    "VolcanoDisplay",
]
