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
from sknccs.design._reading.earlier_study import (
    EarlierStudy,
    read_unavailable,
    warn_of_unavailable_cases,
)
from sknccs.design._reading.raking_variables import RakingModel
from sknccs.design._studies.matching import CasePools, KeptControls
from sknccs.design._studies.nested import NestedStudy, labels_by_time
from sknccs.design._studies.stratified import SubcohortStudy
from sknccs.design._views.cohort import (
    CohortView,
    EarlyEvents,
    cohort_entries,
    early_events,
    unperturbed_weights,
)
from sknccs.design._views.matched_sets import MatchedSetsView
from sknccs.design._views.measured_rows import measured_rows
from sknccs.design._views.subcohort import SubcohortView, is_full_cohort, require_case_cohort

__all__ = [
    "CasePools",
    "CohortTable",
    "CohortView",
    "EarlierStudy",
    "EarlyEvents",
    "EventGroups",
    "KeptControls",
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
    "labels_by_time",
    "measured_rows",
    "new_design",
    "per_stratum",
    "read_n_controls",
    "read_unavailable",
    "require_case_cohort",
    "subject_positions",
    "unperturbed_weights",
    "warn_of_unavailable_cases",
]
