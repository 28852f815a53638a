"""Readers of users' tables: the one place where each kind of fault in them is handled.

Every reader gives the result that a clean table would give, or an error that names the column and
the cause. A `name` argument is a phrase ready for a message, such as "`time`" or "column 'bmi'".
"""

from sknccs._tables._codes import codes_by_column, warn_if_column_has_codes, warn_if_table_has_codes
from sknccs._tables._containers import as_column, as_frame, is_numeric
from sknccs._tables._covariates import Covariates, MissingCovariatesError
from sknccs._tables._dates import DAY_NUMBER_HINT
from sknccs._tables._encoding import Encoding
from sknccs._tables._events import read_causes, read_flags
from sknccs._tables._labels import (
    check_labels,
    differing_columns,
    find_labels,
    is_reordered,
    locate,
)
from sknccs._tables._levels import read_groups
from sknccs._tables._messages import examples
from sknccs._tables._names import column_positions, name_words
from sknccs._tables._numbers import read_numbers
from sknccs._tables._pairing.checksums import Checksums, ColumnSums
from sknccs._tables._pairing.evidence import (
    CONFIRMED,
    NO_EVIDENCE,
    Evidence,
    has_row_numbers,
    is_numbered,
    rank_correlation,
)
from sknccs._tables._pairing.follow_up_columns import compare_follow_up
from sknccs._tables._pairing.matching_columns import MatchingColumn, compare_matching
from sknccs._tables._pairing.source import SourceTable
from sknccs._tables._strata import match_strata, read_strata
from sknccs._tables._text import as_text, missing_cells
from sknccs._tables._times import HOURS_IN, is_dated, read_measure, read_times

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
    "codes_by_column",
    "column_positions",
    "compare_follow_up",
    "compare_matching",
    "differing_columns",
    "examples",
    "find_labels",
    "has_row_numbers",
    "is_dated",
    "is_numbered",
    "is_numeric",
    "is_reordered",
    "locate",
    "match_strata",
    "missing_cells",
    "name_words",
    "rank_correlation",
    "read_causes",
    "read_flags",
    "read_groups",
    "read_measure",
    "read_numbers",
    "read_strata",
    "read_times",
    "warn_if_column_has_codes",
    "warn_if_table_has_codes",
]
