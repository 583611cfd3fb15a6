"""Families whose log-density is minus a deviance over twice the dispersion, plus a constant."""

from abc import abstractmethod

import numpy as np
from scipy import special, stats

from glmmx._typing import Bools, Floats
from glmmx.families.base import Family, Given, Scores, scaled
from glmmx.families.links import Jet, Powers, compose
from glmmx.families.special import stirling_error, stirling_slope

# of the mean absolute response, so that the starting mean is in the link's domain
_LEAST_START = 1e-3


class _Dispersed(Family):
    """A continuous family. A row's precision is its weight over the dispersion."""

    is_discrete = False
    has_scale = True
    takes_dispersion = True
    support = "positive"

    @abstractmethod
    def _unit_kernel(self, y: Floats, eta: Floats) -> Jet:
        """Return minus half the unit deviance, and its derivatives."""

    @abstractmethod
    def _constants(self, y: Floats, precision: Floats) -> Floats:
        """Return each row's log-density at a mean of y."""

    def _constant_slopes(self, precision: Floats) -> Floats | float:
        """Return the derivative of `_constants` in the log dispersion."""
        return -0.5

    def outside_support(self, y: Floats) -> Bools:
        return y <= 0

    def advice(self, y: Floats) -> str:
        if y.min() != 0:
            return super().advice(y)
        return "To model the zeros, add hurdle='~ 1', or use the tweedie family."

    def kernel(self, given: Given, eta: Floats) -> Jet:
        return scaled(given.precision, self._unit_kernel(given.y, eta))

    def constant(self, given: Given) -> float:
        return float(self._constants(given.y, given.precision).sum())

    def dispersion_scores(self, given: Given, eta: Floats, kernel: Jet) -> Scores:
        return self._constant_slopes(given.precision) - kernel[0], -kernel[1], -kernel[2]

    def deviances(self, given: Given, eta: Floats) -> Floats:
        return -2 * given.weights * self._unit_kernel(given.y, eta)[0]


class Gaussian(_Dispersed):
    """The normal distribution."""

    name = "gaussian"
    links = ("identity", "log", "power")
    support = "finite"
    mean_range = (-np.inf, np.inf)

    def outside_support(self, y: Floats) -> Bools:
        return ~np.isfinite(y)

    def polynomial(self, extra: Floats) -> Powers:
        return {0: 1.0}

    def start_predictor(self, y: Floats, weights: Floats) -> Floats:
        if self.link.name == "identity":
            return y
        sign = -1.0 if self.link.name == "inverse" and y.mean() < 0 else 1.0
        return super().start_predictor(
            sign * np.maximum(sign * y, _LEAST_START * np.abs(y).mean()), weights
        )

    def _unit_kernel(self, y: Floats, eta: Floats) -> Jet:
        mean = self.link.mean_jet(eta)
        error = y - mean[0]
        return compose((-(error**2) / 2, error, -np.ones_like(error), np.zeros_like(error)), mean)

    def _constants(self, y: Floats, precision: Floats) -> Floats:
        return np.log(precision / (2 * np.pi)) / 2

    def sample(self, given: Given, eta: Floats, rng: np.random.Generator) -> Floats:
        return rng.normal(self.link.mean(eta), given.precision**-0.5)

    def cdf(self, given: Given, eta: Floats) -> tuple[Floats, Floats]:
        below = special.ndtr((given.y - self.link.mean(eta)) * np.sqrt(given.precision))
        return below, below


class Gamma(_Dispersed):
    """The gamma distribution, whose shape is a row's precision."""

    name = "gamma"
    links = ("inverse", "log", "power")

    def polynomial(self, extra: Floats) -> Powers:
        return {2: 1.0}

    def _unit_kernel(self, y: Floats, eta: Floats) -> Jet:
        log_mean = self.link.log_mean(eta)
        log_ratio = np.log(y) - log_mean[0]
        excess = np.expm1(log_ratio)
        return self.link.in_log_mean(
            (log_ratio - excess, excess, -1 - excess, 1 + excess), log_mean
        )

    def _constants(self, y: Floats, precision: Floats) -> Floats:
        return np.log(precision / (2 * np.pi)) / 2 - stirling_error(precision) - np.log(y)

    def _constant_slopes(self, precision: Floats) -> Floats | float:
        return precision * stirling_slope(precision) - 0.5

    def sample(self, given: Given, eta: Floats, rng: np.random.Generator) -> Floats:
        shape = given.precision
        return np.maximum(rng.gamma(shape, self.link.mean(eta) / shape), np.finfo(float).tiny)

    def cdf(self, given: Given, eta: Floats) -> tuple[Floats, Floats]:
        shape = given.precision
        below = special.gammainc(shape, shape * given.y / self.link.mean(eta))
        return below, below


class Exponential(Gamma):
    """The gamma distribution with a dispersion of one."""

    name = "exponential"
    has_scale = False
    takes_dispersion = False


class InverseGaussian(_Dispersed):
    """The inverse Gaussian distribution."""

    name = "inverse_gaussian"
    links = ("inverse_squared", "log", "power")

    def polynomial(self, extra: Floats) -> Powers:
        return {3: 1.0}

    def _unit_kernel(self, y: Floats, eta: Floats) -> Jet:
        log_mean = self.link.log_mean(eta)
        rate = np.exp(-log_mean[0])
        r = y * rate
        outer = -((r - 1) ** 2) / (2 * y), rate * (r - 1), rate * (1 - 2 * r), rate * (4 * r - 1)
        return self.link.in_log_mean(outer, log_mean)

    def _constants(self, y: Floats, precision: Floats) -> Floats:
        return np.log(precision / (2 * np.pi)) / 2 - 1.5 * np.log(y)

    def sample(self, given: Given, eta: Floats, rng: np.random.Generator) -> Floats:
        return rng.wald(self.link.mean(eta), given.precision)

    def cdf(self, given: Given, eta: Floats) -> tuple[Floats, Floats]:
        precision = given.precision
        below = stats.invgauss.cdf(given.y, self.link.mean(eta) / precision, scale=precision)
        return below, below
