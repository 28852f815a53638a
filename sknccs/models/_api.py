"""What other packages of sknccs may import from `sknccs.models`, besides its public names."""

from sknccs.models._hazards.model import FittedHazards, ProportionalHazardsModel
from sknccs.models._intervals import normal_quantile
from sknccs.models._matched.fit import MatchedFit

__all__ = [
    "FittedHazards",
    "MatchedFit",
    "ProportionalHazardsModel",
    "normal_quantile",
]
