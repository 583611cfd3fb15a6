"""Sparse Cholesky factorisation by vectorised rounds. Knows no statistics."""

from glmmx.linalg.direct.dense import NotPositiveDefiniteError
from glmmx.linalg.direct.factor import Factor, ReducedFactor
from glmmx.linalg.direct.pattern import Pattern
from glmmx.linalg.threads import single_thread

__all__ = ["Factor", "NotPositiveDefiniteError", "Pattern", "ReducedFactor", "single_thread"]
