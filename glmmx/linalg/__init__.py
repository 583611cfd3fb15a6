"""Sparse Cholesky factorisation by vectorised rounds. Knows no statistics."""

from glmmx.linalg.factor import Factor, NotPositiveDefiniteError
from glmmx.linalg.pattern import Pattern
from glmmx.linalg.threads import single_thread

__all__ = ["Factor", "NotPositiveDefiniteError", "Pattern", "single_thread"]
