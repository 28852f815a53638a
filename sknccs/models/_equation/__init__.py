"""Risk equations: fitted models exported without anyone's data."""
