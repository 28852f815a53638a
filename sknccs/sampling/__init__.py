"""Samplers: scikit-learn transformers that draw a study from a cohort."""

from sknccs.sampling._case_cohort import CaseCohortSampler
from sknccs.sampling._ncc import NCCSampler

__all__ = ["CaseCohortSampler", "NCCSampler"]
