"""What other packages of sknccs may import from `sknccs.plotting`, besides its public names."""

from sknccs.plotting._style import pyplot

__all__ = [
    "pyplot",
]
