"""The plots of a fit. Each returns its figure."""
