"""Structures for the covariance of the effects within a level of a random term."""
