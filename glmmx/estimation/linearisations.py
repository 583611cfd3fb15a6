"""Ways to replace a generalised model by a linear one. Sections are Trottier's (1998).

Each gives a working response z, and variances W for Var(e) = φW, from the current estimates.
Where the estimates give no valid mean or variance, the results are not finite and positive.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from glmmx._typing import Floats
from glmmx.families import Family
from glmmx.families.links import normal_moment


@dataclass(frozen=True)
class Predictor:
    """The current linear predictor, row by row."""

    fixed: Floats  # Xβ and the offset
    random: Floats  # Zb
    variance: Floats  # a², the variance of Zb


class Linearisation(ABC):
    """A working response and its variances, for prior weights of one."""

    title: ClassVar[str]
    uses_variance: ClassVar[bool] = False

    def __init__(self, family: Family) -> None:
        self.family = family
        self.link = family.link

    @abstractmethod
    def response(self, y: Floats, eta: Predictor) -> Floats:
        """Return z."""

    @abstractmethod
    def variances(self, extra: Floats, eta: Predictor) -> Floats:
        """Return W."""

    def strain(self, eta: Predictor) -> float:
        """Return how far the approximation is stretched; it holds up to about one."""
        return 0.0

    def _tangent(self, y: Floats, at: Floats) -> Floats:
        return at + (y - self.link.mean(at)) / self.link.slope(at)

    def _variances_at(self, extra: Floats, at: Floats) -> Floats:
        return self.family.variance_function(extra, at) / self.link.slope(at) ** 2


class Schall(Linearisation):
    """Expand about the predicted random effects (2.4.2.2)."""

    title = "Schall's linearisation"

    def response(self, y: Floats, eta: Predictor) -> Floats:
        return self._tangent(y, eta.fixed + eta.random)

    def variances(self, extra: Floats, eta: Predictor) -> Floats:
        return self._variances_at(extra, eta.fixed + eta.random)


class Marginal(Schall):
    """Schall's response, with his variances averaged over the random effects (2.4.1)."""

    title = "Marginal linearisation"
    uses_variance = True

    def variances(self, extra: Floats, eta: Predictor) -> Floats:
        polynomial = self.family.polynomial(extra)
        return self.link.average_working_variance(polynomial, eta.fixed, eta.variance)


class MarginalQuasiLikelihood(Linearisation):
    """Expand about random effects of zero (3.5.3)."""

    title = "Marginal quasi-likelihood"

    def response(self, y: Floats, eta: Predictor) -> Floats:
        return self._tangent(y, eta.fixed)

    def variances(self, extra: Floats, eta: Predictor) -> Floats:
        return self._variances_at(extra, eta.fixed)


class GilmourAndersonRae(Linearisation):
    """Expand about the marginal mean (3.5, 3.6)."""

    title = "Gilmour–Anderson–Rae"
    uses_variance = True

    def _line(self, eta: Predictor) -> tuple[Floats, Floats]:
        """Return the marginal mean μ, and its slope L."""
        shifted, shrinkage = self.link.attenuate(eta.fixed, eta.variance)
        return self.link.mean(shifted), shrinkage * self.link.slope(shifted)

    def response(self, y: Floats, eta: Predictor) -> Floats:
        mean, slope = self._line(eta)
        return eta.fixed + (y - mean) / slope

    def variances(self, extra: Floats, eta: Predictor) -> Floats:
        mean, slope = self._line(eta)
        mean = np.where(mean >= self.family.mean_range[0], mean, np.nan)
        terms = enumerate(self.family.polynomial(extra))
        expected = sum(c * normal_moment(k, mean, slope**2 * eta.variance) for k, c in terms)
        return expected / slope**2

    def strain(self, eta: Predictor) -> float:
        if self.link.keeps_positive:  # then η has no unit
            return float(eta.variance.max())
        return (
            0.0 if self.link.name == "identity" else float((4 * eta.variance / eta.fixed**2).max())
        )


LINEARISATIONS: dict[str, type[Linearisation]] = {
    "schall": Schall,
    "marginal": Marginal,
    "gar": GilmourAndersonRae,
    "mql": MarginalQuasiLikelihood,
}
