"""The Cox model fitted to a whole cohort, in which some markers are partly measured."""
