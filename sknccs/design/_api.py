"""What other packages of sknccs may import from `sknccs.design`, besides its public names."""

from sknccs.design._design import follow_up_grid, new_design, subject_positions
from sknccs.design._known_weights import KnownWeights
from sknccs.design._reading.case_arguments import (
    EventGroups,
    events_of,
    per_stratum,
    read_n_controls,
)
from sknccs.design._reading.cohort_table import CohortTable
from sknccs.design._reading.raking_variables import RakingModel
from sknccs.design._studies.matching import CasePools
from sknccs.design._studies.nested import NestedStudy
from sknccs.design._studies.stratified import SubcohortStudy
from sknccs.design._views.cohort import (
    CohortView,
    EarlyEvents,
    cohort_entries,
    early_events,
    unperturbed_weights,
)
from sknccs.design._views.matched_sets import MatchedSetsView
from sknccs.design._views.subcohort import SubcohortView, is_full_cohort, require_case_cohort

__all__ = [
    "CasePools",
    "CohortTable",
    "CohortView",
    "EarlyEvents",
    "EventGroups",
    "KnownWeights",
    "MatchedSetsView",
    "NestedStudy",
    "RakingModel",
    "SubcohortStudy",
    "SubcohortView",
    "cohort_entries",
    "early_events",
    "events_of",
    "follow_up_grid",
    "is_full_cohort",
    "new_design",
    "per_stratum",
    "read_n_controls",
    "require_case_cohort",
    "subject_positions",
    "unperturbed_weights",
]
