"""Generalised models by Laplace's approximation or quadrature."""
