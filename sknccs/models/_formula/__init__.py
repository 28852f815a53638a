"""Model formulas: parsed by formulaic, learned from the cohort, and evaluated as data."""
