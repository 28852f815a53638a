"""Risk prediction from nested case-control and case-cohort studies."""
