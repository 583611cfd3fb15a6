"""The residual covariance of all rows, and the three ways to compute with a correlated one."""
