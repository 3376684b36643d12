"""Moving runs between the levels: the one L-BFGS descent, `refine`, and rounding to the factors' steps."""
