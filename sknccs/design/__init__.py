"""Designs: who was sampled from a cohort, and how."""

from sknccs.design._case_cohort import CaseCohortDesign
from sknccs.design._checks.summary import DesignSummary
from sknccs.design._design import Design, combine_designs
from sknccs.design._known_weights import full_cohort, with_weights
from sknccs.design._ncc import NCCDesign
from sknccs.design._storage.load import load_design
from sknccs.design._two_phase import TwoPhaseDesign

__all__ = [
    "CaseCohortDesign",
    "Design",
    "DesignSummary",
    "NCCDesign",
    "TwoPhaseDesign",
    "combine_designs",
    "full_cohort",
    "load_design",
    "with_weights",
]
