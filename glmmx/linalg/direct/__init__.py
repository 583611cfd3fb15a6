"""The direct solver: sparse Cholesky factors by rounds, and their selected inverses."""
