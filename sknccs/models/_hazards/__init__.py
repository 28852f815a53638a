"""What all proportional hazards models share: the base class, baselines, strata and penalties."""
