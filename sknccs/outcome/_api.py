"""What other packages of sknccs may import from `sknccs.outcome`, besides its public names."""

from sknccs._tables import check_same_order
from sknccs.outcome._alignment import (
    DESIGN_LEVEL,
    check_aligned,
    check_new_outcome,
    remember_table,
    warn_if_rows_were_dropped,
)
from sknccs.outcome._censoring.dependent import ImputedStatus
from sknccs.outcome._censoring.status import Gradient, Horizon, Status
from sknccs.outcome._folds import DesignKFold, Folds, read_folds
from sknccs.outcome._follow_up import FollowUp, Units
from sknccs.outcome._horizon import (
    CensoringCovariates,
    allow_for_censoring,
    check_censoring,
    choose_cause,
    inverse_weights,
    read_horizon,
    read_horizons,
    status_at,
)
from sknccs.outcome._make import format_time, in_unit, pack, time_axis_label
from sknccs.outcome._outcome import DesignBase, Outcome
from sknccs.outcome._provenance import with_provenance_of
from sknccs.outcome._read import (
    carries_design,
    carry_design,
    read_outcome,
    read_weights,
    rewrite,
    training_outcome,
    warn_if_no_design,
)

__all__ = [
    "DESIGN_LEVEL",
    "CensoringCovariates",
    "DesignBase",
    "DesignKFold",
    "Folds",
    "FollowUp",
    "Gradient",
    "Horizon",
    "ImputedStatus",
    "Outcome",
    "Status",
    "Units",
    "allow_for_censoring",
    "carries_design",
    "carry_design",
    "check_aligned",
    "check_censoring",
    "check_new_outcome",
    "check_same_order",
    "choose_cause",
    "format_time",
    "in_unit",
    "inverse_weights",
    "pack",
    "read_folds",
    "read_horizon",
    "read_horizons",
    "read_outcome",
    "read_weights",
    "remember_table",
    "rewrite",
    "status_at",
    "time_axis_label",
    "training_outcome",
    "warn_if_no_design",
    "warn_if_rows_were_dropped",
    "with_provenance_of",
]
