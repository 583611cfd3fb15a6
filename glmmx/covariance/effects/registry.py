"""The structures of random terms, by the names that a formula calls them."""

from glmmx.covariance.effects.base import EffectStructure
from glmmx.covariance.effects.diagonal import HomogeneousDiagonal
from glmmx.covariance.effects.exchangeable import Exchangeable, HomogeneousExchangeable
from glmmx.covariance.effects.factors import FactorAnalytic, ReducedRank
from glmmx.covariance.effects.lagged import (
    Autoregressive,
    Banded,
    HomogeneousAutoregressive,
    HomogeneousBanded,
)

#: Beside these, ``us`` and ``diag`` spell a plain bar and a double one.
STRUCTURES: dict[str, type[EffectStructure]] = {
    "homdiag": HomogeneousDiagonal,
    "cs": Exchangeable,
    "homcs": HomogeneousExchangeable,
    "toep": Banded,
    "homtoep": HomogeneousBanded,
    "ar1": HomogeneousAutoregressive,
    "hetar1": Autoregressive,
    "rr": ReducedRank,
    "fa": FactorAnalytic,
}
