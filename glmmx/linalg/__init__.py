"""Sparse Cholesky factorisation by vectorised rounds. Knows no statistics."""

from glmmx.linalg.direct.common_factors import SiteFactor, SitePattern
from glmmx.linalg.direct.dense import NotPositiveDefiniteError
from glmmx.linalg.direct.factor import Factor, ReducedFactor
from glmmx.linalg.direct.pattern import Pattern
from glmmx.linalg.threads import single_thread

AnyFactor = Factor | SiteFactor

__all__ = [
    "AnyFactor",
    "Factor",
    "NotPositiveDefiniteError",
    "Pattern",
    "ReducedFactor",
    "SiteFactor",
    "SitePattern",
    "single_thread",
]
