"""The distribution of one covariate given the others, for covariates with missing values."""
