"""The report of `incremental_value`: its scores, tests, tables and figure."""
