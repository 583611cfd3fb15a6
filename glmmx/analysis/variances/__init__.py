"""The variance parameters and the random effects, on the user's scale."""
