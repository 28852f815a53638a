"""Ways to allow for people who are censored before a horizon."""
