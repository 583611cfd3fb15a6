"""Generalised models by a sequence of linear ones."""
