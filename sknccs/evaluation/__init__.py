"""Resampling, cross-validation, goodness of fit, and comparisons of models and of designs."""

from sknccs.evaluation._gronnesby_borgan import GronnesbyBorganResult, gronnesby_borgan_test
from sknccs.evaluation._perturb import PerturbationResult, perturb

__all__ = ["GronnesbyBorganResult", "PerturbationResult", "gronnesby_borgan_test", "perturb"]
