"""Response distributions and links: log-densities, their derivatives in η, marginal moments."""

from glmmx.families.base import CATEGORICAL, Family, Given
from glmmx.families.continuous import Gaussian
from glmmx.families.discrete import Binomial
from glmmx.families.multinomial import Multinomial
from glmmx.families.negative_binomial import NegativeBinomial
from glmmx.families.ordinal import Ordinal
from glmmx.families.parameter import Parameter
from glmmx.families.records import Records
from glmmx.families.registry import resolve_family
from glmmx.families.zeros import Hurdle, WithZeros, ZeroInflated

__all__ = [
    "CATEGORICAL",
    "Binomial",
    "Family",
    "Gaussian",
    "Given",
    "Hurdle",
    "Multinomial",
    "NegativeBinomial",
    "Ordinal",
    "Parameter",
    "Records",
    "WithZeros",
    "ZeroInflated",
    "resolve_family",
]
