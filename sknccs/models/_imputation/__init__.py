"""Multiple imputation of missing covariates in a sample."""
