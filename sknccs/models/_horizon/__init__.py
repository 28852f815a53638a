"""Binary regression on the status at fixed horizons."""
