"""Sparse symmetric equations, by a direct or an iterative factor. Knows no statistics."""

from glmmx.linalg.direct.common_factors import SiteFactor, SitePattern
from glmmx.linalg.direct.dense import NotPositiveDefiniteError
from glmmx.linalg.direct.factor import Factor, ReducedFactor
from glmmx.linalg.direct.ordering import CrowdedError
from glmmx.linalg.direct.pattern import Pattern
from glmmx.linalg.iterative.factor import COMPLETE, FEWEST_PROBES, IterativeFactor, Probes
from glmmx.linalg.iterative.gradients import UnsolvedError
from glmmx.linalg.iterative.pattern import IterativePattern
from glmmx.linalg.threads import single_thread

AnyFactor = Factor | SiteFactor

__all__ = [
    "COMPLETE",
    "FEWEST_PROBES",
    "AnyFactor",
    "CrowdedError",
    "Factor",
    "IterativeFactor",
    "IterativePattern",
    "NotPositiveDefiniteError",
    "Pattern",
    "Probes",
    "ReducedFactor",
    "SiteFactor",
    "SitePattern",
    "UnsolvedError",
    "single_thread",
]
