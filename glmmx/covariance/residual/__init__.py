"""The residual covariance of all rows, and the ways to compute with a correlated one."""
