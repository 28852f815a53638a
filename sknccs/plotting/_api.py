"""What other packages of sknccs may import from `sknccs.plotting`, besides its public names."""

from sknccs.plotting._schoenfeld import ResidualPanel, SchoenfeldDisplay
from sknccs.plotting._style import plain, pyplot

__all__ = [
    "ResidualPanel",
    "SchoenfeldDisplay",
    "plain",
    "pyplot",
]
