"""Readers of users' tables: the one place where each kind of fault in them is handled.

Every reader gives the result that a clean table would give, or an error that names the column and
the cause. A `name` argument is a phrase ready for a message, such as "`time`" or "column 'bmi'".
"""

from sknccs._tables._codes import codes_by_column, warn_if_column_has_codes, warn_if_table_has_codes
from sknccs._tables._containers import as_column, as_frame, column_positions, is_numeric, name_words
from sknccs._tables._covariates import Covariates, Encoding, MissingCovariatesError
from sknccs._tables._events import read_causes, read_flags
from sknccs._tables._files import replacing
from sknccs._tables._labels import (
    check_labels,
    check_same_order,
    differing_columns,
    find_labels,
    has_row_numbers,
    is_numbered,
    is_reordered,
    locate,
)
from sknccs._tables._levels import match_levels, match_strata, read_groups, read_strata
from sknccs._tables._limits import read_assay, read_assays
from sknccs._tables._messages import examples
from sknccs._tables._numbers import read_numbers
from sknccs._tables._pairing import (
    CONFIRMED,
    NO_EVIDENCE,
    Evidence,
    MatchingColumn,
    compare_columns,
    rank_correlation,
)
from sknccs._tables._source import Checksums, ColumnSums, SourceTable, may_identify
from sknccs._tables._text import as_text, missing_cells
from sknccs._tables._times import (
    DAY_NUMBER_HINT,
    HOURS_IN,
    in_days,
    is_dated,
    read_measure,
    read_times,
)

__all__ = [
    "CONFIRMED",
    "DAY_NUMBER_HINT",
    "HOURS_IN",
    "NO_EVIDENCE",
    "Checksums",
    "ColumnSums",
    "Covariates",
    "Encoding",
    "Evidence",
    "MatchingColumn",
    "MissingCovariatesError",
    "SourceTable",
    "as_column",
    "as_frame",
    "as_text",
    "check_labels",
    "check_same_order",
    "codes_by_column",
    "column_positions",
    "compare_columns",
    "differing_columns",
    "examples",
    "find_labels",
    "has_row_numbers",
    "in_days",
    "is_dated",
    "is_numbered",
    "is_numeric",
    "is_reordered",
    "locate",
    "match_levels",
    "match_strata",
    "may_identify",
    "missing_cells",
    "name_words",
    "rank_correlation",
    "read_assay",
    "read_assays",
    "read_causes",
    "read_flags",
    "read_groups",
    "read_measure",
    "read_numbers",
    "read_strata",
    "read_times",
    "replacing",
    "warn_if_column_has_codes",
    "warn_if_table_has_codes",
]
