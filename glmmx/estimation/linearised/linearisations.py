"""Ways to replace a generalised model by a linear one. Sections are Trottier's (1998).

Each gives a working response z, and variances W for Var(e) = φW, from the current estimates.
Where the estimates give no valid mean or variance, the results are not finite and positive.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NoReturn

import numpy as np

from glmmx._typing import Floats
from glmmx.families import Family
from glmmx.families.links import NoFiniteAnswerError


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
    def origin(self, eta: Predictor) -> Floats:
        """Return the η at which the inverse link is replaced by its tangent."""

    def response(self, y: Floats, extra: Floats, eta: Predictor) -> Floats:
        """Return z."""
        origin = self.origin(eta)
        return origin + self._rise(y, extra, origin)

    def variances(self, extra: Floats, eta: Predictor) -> Floats:
        """Return W."""
        origin = self.origin(eta)
        return self.family.variance_function(extra, origin) / self.family.slope(extra, origin) ** 2

    def latent(self, eta: Predictor) -> tuple[Floats, Floats | float, Floats | float]:
        """Return, for ordered categories, the η to expand about, its factor m, and the a² in W."""
        return self.origin(eta), 1.0, 0.0

    @property
    def variance_limit(self) -> float:
        """The variance of Zb from which the working variance W is infinite."""
        return np.inf

    def carry(self, fixed: Floats, before: Floats, after: Floats) -> Floats:
        """Restate a fixed part that was estimated under one random variance, under another."""
        return fixed

    def strains(self, eta: Predictor) -> Floats:
        """Return how far the approximation is stretched in each row; it holds up to about one."""
        return np.zeros(1)

    def strain(self, eta: Predictor) -> float:
        """Return the largest of `strains`."""
        return float(self.strains(eta).max())

    def _rise(self, y: Floats, extra: Floats, origin: Floats) -> Floats:
        return (y - self.family.curve(extra, origin)) / self.family.slope(extra, origin)


class Schall(Linearisation):
    """Expand about the predicted random effects (2.4.2.2)."""

    title = "Schall's linearisation"

    def origin(self, eta: Predictor) -> Floats:
        return eta.fixed + eta.random


class Marginal(Schall):
    """Schall's response, with his variances averaged over the random effects (2.4.1)."""

    title = "Marginal linearisation"
    uses_variance = True

    def variances(self, extra: Floats, eta: Predictor) -> Floats:
        polynomial = self.family.polynomial(extra)
        return self.link.average_working_variance(polynomial, eta.fixed, eta.variance)

    def latent(self, eta: Predictor) -> NoReturn:
        raise NoFiniteAnswerError("the expected working covariance of the categories")

    @property
    def variance_limit(self) -> float:
        return self.link.averaging_limit


class MarginalQuasiLikelihood(Linearisation):
    """Expand about random effects of zero (3.5.3)."""

    title = "Marginal quasi-likelihood"

    def origin(self, eta: Predictor) -> Floats:
        return eta.fixed


class GilmourAndersonRae(Linearisation):
    """Expand about the marginal mean μ = h(η*), with the slope L = m h'(η*) (3.5, 3.6)."""

    title = "Gilmour–Anderson–Rae"
    uses_variance = True

    def origin(self, eta: Predictor) -> Floats:
        return self.link.attenuate(eta.fixed, eta.variance)[0]

    def response(self, y: Floats, extra: Floats, eta: Predictor) -> Floats:
        origin, shrinkage = self.link.attenuate(eta.fixed, eta.variance)
        return eta.fixed + self._rise(y, extra, origin) / shrinkage

    def variances(self, extra: Floats, eta: Predictor) -> Floats:
        # E v(μ + L z'u) = v(μ) + v''(μ) L²a² / 2, which is exact if v is at most cubic.
        origin, shrinkage = self.link.attenuate(eta.fixed, eta.variance)
        bend = self.family.variance_bend(extra, self.link.mean(origin))
        return super().variances(extra, eta) / shrinkage**2 + bend * eta.variance / 2

    def latent(self, eta: Predictor) -> tuple[Floats, Floats | float, Floats | float]:
        return eta.fixed, self.link.attenuate(eta.fixed, eta.variance)[1], eta.variance

    def carry(self, fixed: Floats, before: Floats, after: Floats) -> Floats:
        # The data determine the marginal mean. Were Xβ kept instead, each change of the variance
        # would throw that mean off, and the iteration would swing between the two.
        if not self.link.keeps_positive:  # η* is then Xβ itself, or not linear in it
            return fixed
        moved, shrinkage = self.link.attenuate(fixed, after)
        return fixed + (self.link.attenuate(fixed, before)[0] - moved) / shrinkage

    def strains(self, eta: Predictor) -> Floats:
        if self.link.keeps_positive:  # then η has no unit
            return eta.variance
        if self.link.name == "identity":
            return np.zeros(1)
        return 4 * eta.variance / eta.fixed**2  # one when zero is two deviations away


LINEARISATIONS: dict[str, type[Linearisation]] = {
    "schall": Schall,
    "marginal": Marginal,
    "gar": GilmourAndersonRae,
    "mql": MarginalQuasiLikelihood,
}
