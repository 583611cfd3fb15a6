"""Tests and intervals. Takes a `Fit` and contrasts in the solver's basis; returns arrays."""
