"""A file for each covariance structure."""
