"""What the runs are made on: blocks, strata, covariates and networks."""
