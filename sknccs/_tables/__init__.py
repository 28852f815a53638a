"""Readers of users' tables: the one place where each kind of fault in them is handled.

Every reader gives the result that a clean table would give, or an error that names the column and
the cause. A `name` argument is a phrase ready for a message, such as "`time`" or "column 'bmi'".
"""

from sknccs._tables._containers import as_column, as_frame, is_numeric
from sknccs._tables._covariates import Covariates
from sknccs._tables._encoding import Encoding
from sknccs._tables._events import read_causes, read_flags
from sknccs._tables._labels import check_labels, find_labels, locate
from sknccs._tables._levels import read_groups
from sknccs._tables._messages import examples
from sknccs._tables._names import column_positions, name_words
from sknccs._tables._numbers import read_numbers
from sknccs._tables._strata import match_strata, read_strata
from sknccs._tables._text import as_text, missing_cells
from sknccs._tables._times import HOURS_IN, is_dated, read_measure, read_times

__all__ = [
    "HOURS_IN",
    "Covariates",
    "Encoding",
    "as_column",
    "as_frame",
    "as_text",
    "check_labels",
    "column_positions",
    "examples",
    "find_labels",
    "is_dated",
    "is_numeric",
    "locate",
    "match_strata",
    "missing_cells",
    "name_words",
    "read_causes",
    "read_flags",
    "read_groups",
    "read_measure",
    "read_numbers",
    "read_strata",
    "read_times",
]
