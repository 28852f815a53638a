"""What other packages of sknccs may import from `sknccs.plotting`, besides its public names."""

from sknccs.plotting._hazard_ratios import ForestRow, draw_forest, ratio_in_words
from sknccs.plotting._schoenfeld import ResidualPanel, SchoenfeldDisplay
from sknccs.plotting._style import plain, pyplot

__all__ = [
    "ForestRow",
    "ResidualPanel",
    "SchoenfeldDisplay",
    "draw_forest",
    "plain",
    "pyplot",
    "ratio_in_words",
]
