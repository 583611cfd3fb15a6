"""Sparse Cholesky factorisation by vectorised rounds. Knows no statistics."""

from glmmx.linalg.dense import NotPositiveDefiniteError
from glmmx.linalg.factor import Factor
from glmmx.linalg.pattern import Pattern
from glmmx.linalg.threads import single_thread

__all__ = ["Factor", "NotPositiveDefiniteError", "Pattern", "single_thread"]
