"""What other packages of sknccs may import from `sknccs.sampling`, besides its public names."""

from sknccs.sampling._base import Sampler

__all__ = [
    "Sampler",
]
