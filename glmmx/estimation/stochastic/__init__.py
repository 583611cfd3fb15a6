"""Generalised models by stochastic EM."""
