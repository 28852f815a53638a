"""Cox models fitted to weighted rows."""
