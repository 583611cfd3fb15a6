"""Counts whose Poisson mean has a gamma distribution."""

from typing import Any

import numpy as np
from scipy import special, stats

from glmmx._typing import Bools, Floats
from glmmx.families.base import SETTLED, Family, Given, Scores, scaled
from glmmx.families.discrete import Poisson
from glmmx.families.links import Jet, Powers
from glmmx.families.parameter import overdispersion
from glmmx.families.special import (
    BELOW_ONE,
    NEARLY_ZERO,
    TINY,
    log1p_gap,
    log1p_ratio,
    log_rising,
    stirling_error,
    stirling_slope,
)

# beyond it the counts are Poisson, and shape / (shape + mean) loses its digits
_LARGEST_SHAPE = 1e9


def alphas(given: Given) -> Floats:
    """Return each row's α: the family's own parameter times its dispersion."""
    return np.asarray(max(given.extra[0], NEARLY_ZERO) * given.dispersion)


class NegativeBinomial(Poisson):
    """Counts with variance μ + αμ²."""

    name = "negative_binomial"
    takes_dispersion = True
    own = overdispersion(0.3, "poisson", "Poisson")

    def polynomial(self, extra: Floats) -> Powers:
        return {1: 1.0, 2: float(extra[0])}

    def _shape(self, given: Given, mean: Floats) -> Floats:
        """Return the shape of the gamma distribution."""
        return 1 / alphas(given)

    def variance(self, given: Given, eta: Floats) -> Floats:
        mean = self.link.mean(eta)
        return (mean + mean**2 * alphas(given)) / given.weights

    def kernel(self, given: Given, eta: Floats) -> Jet:
        y, size, log_mean = self.barred(given.y), 1 / alphas(given), self.link.log_mean(eta)
        mean = np.exp(log_mean[0])
        ratio = mean / size
        second = -mean * (1 + y / size) / (1 + ratio) ** 2
        value = y * log_mean[0] - (y + size) * np.log1p(ratio)
        outer = value, (y - mean) / (1 + ratio), second, second * (1 - ratio) / (1 + ratio)
        return scaled(given.weights, self.link.in_log_mean(outer, log_mean))

    def constant(self, given: Given) -> float:
        y, size = given.y, 1 / alphas(given)
        rising = (y + size - 0.5) * np.log1p(y / size) - y  # log Γ(y + k) − log Γ(k) − y log k
        rising += stirling_error(y + size) - stirling_error(size)
        return float(given.weights @ rising) + super().constant(given)

    def dispersion_scores(self, given: Given, eta: Floats, kernel: Jet) -> Scores:
        y, size, log_mean = given.y, 1 / alphas(given), self.link.log_mean(eta)
        mean = np.exp(log_mean[0])
        ratio = mean / size
        value = size * (
            log1p_gap((y - mean) / (size + mean)) - stirling_slope(y + size) + stirling_slope(size)
        ) - y / (2 * (y + size))
        first = -(y - mean) * ratio / (1 + ratio) ** 2
        second = ratio * (2 * mean - y + y * ratio) / (1 + ratio) ** 3
        jet = self.link.in_log_mean((value, first, second, second), log_mean)
        return scaled(given.weights, jet)[:3]

    def deviances(self, given: Given, eta: Floats) -> Floats:
        y, size, mean = given.y, 1 / alphas(given), self.link.mean(eta)
        half = special.rel_entr(y, mean) - (y + size) * np.log1p((y - mean) / (size + mean))
        return 2 * given.weights * half

    def sample(self, given: Given, eta: Floats, rng: np.random.Generator) -> Floats:
        shape = self._shape(given, mean := self.link.mean(eta))
        return rng.poisson(rng.gamma(shape, mean / np.maximum(shape, TINY))).astype(float)

    def sample_after(
        self, given: Given, eta: Floats, rest: Floats, rng: np.random.Generator
    ) -> Floats:
        # Events come in a Poisson process, each with a log-series count (Quenouille 1949).
        shape = self._shape(given, mean := self.link.mean(eta))
        first = rng.logseries(np.clip(mean / (mean + shape), TINY, BELOW_ONE))
        return first + rng.poisson(rng.gamma(rest * shape, mean / shape)).astype(float)

    def law(self, given: Given, eta: Floats) -> tuple[Any, tuple[Floats, ...]]:
        mean = self.link.mean(eta)
        shape = np.clip(self._shape(given, mean), TINY, _LARGEST_SHAPE * np.minimum(mean, 1) + TINY)
        return stats.nbinom, (shape, shape / (shape + mean))


class LinearNegativeBinomial(NegativeBinomial):
    """Counts with variance (1 + α)μ."""

    name = "nbinom1"
    own = overdispersion(1.0, "poisson", "Poisson")

    def polynomial(self, extra: Floats) -> Powers:
        return {1: 1.0 + float(extra[0])}

    def _shape(self, given: Given, mean: Floats) -> Floats:
        return mean / alphas(given)

    def variance(self, given: Given, eta: Floats) -> Floats:
        return self.link.mean(eta) * (1 + alphas(given)) / given.weights

    def kernel(self, given: Given, eta: Floats) -> Jet:
        y, alpha, log_mean = self.barred(given.y), alphas(given), self.link.log_mean(eta)
        mean = np.exp(log_mean[0])
        a, b, c, d = log_rising(mean / alpha, y)
        rate = mean * log1p_ratio(alpha)[0]
        outer = y * (log_mean[0] - np.log1p(alpha)) + a - rate, y + b - rate, c - rate, d - rate
        return scaled(given.weights, self.link.in_log_mean(outer, log_mean))

    def constant(self, given: Given) -> float:
        return Poisson.constant(self, given)

    def dispersion_scores(self, given: Given, eta: Floats, kernel: Jet) -> Scores:
        y, alpha, log_mean = given.y, alphas(given), self.link.log_mean(eta)
        mean = np.exp(log_mean[0])
        _, b, c, d = log_rising(mean / alpha, y)
        rate = mean * alpha * log1p_ratio(alpha)[1]
        outer = -b - rate - y * alpha / (1 + alpha), -c - rate, -d - rate, d
        return scaled(given.weights, self.link.in_log_mean(outer, log_mean))[:3]

    def deviances(self, given: Given, eta: Floats) -> Floats:
        return Family.deviances(self, given, eta)

    def settled(self, given: Given, eta: Floats) -> Bools:
        return self.open_ends(given.y)[0] & (self.link.mean(eta) < SETTLED)
