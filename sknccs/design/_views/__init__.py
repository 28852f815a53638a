"""The matched sets, the subcohort and the cohort of a design, as models read them."""
