"""Response distributions and links: log-densities, their derivatives in η, marginal moments."""

from glmmx.families.base import Family, Given
from glmmx.families.continuous import Gaussian
from glmmx.families.discrete import Binomial, NegativeBinomial
from glmmx.families.ordinal import Ordinal
from glmmx.families.records import Records
from glmmx.families.registry import resolve_family

__all__ = [
    "Binomial",
    "Family",
    "Gaussian",
    "Given",
    "NegativeBinomial",
    "Ordinal",
    "Records",
    "resolve_family",
]
