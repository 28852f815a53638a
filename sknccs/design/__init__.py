"""Designs: who was sampled from a cohort, and how."""

from sknccs.design._case_cohort import CaseCohortDesign
from sknccs.design._checks.summary import DesignSummary
from sknccs.design._design import Design, combine_designs
from sknccs.design._known_weights import full_cohort, with_weights
from sknccs.design._ncc import NCCDesign
from sknccs.design._storage.load import load_design

__all__ = [
    "CaseCohortDesign",
    "Design",
    "DesignSummary",
    "NCCDesign",
    "combine_designs",
    "full_cohort",
    "load_design",
    "with_weights",
]
