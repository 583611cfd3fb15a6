"""Inverse links h, with derivatives up to the third and their averages over a normal η.

statsmodels' links stop at the second derivative and clip their tails, which Laplace's gradient
cannot afford; they are accepted as arguments and mapped to these.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from glmmx._typing import Floats

Jet = tuple[Floats, Floats, Floats, Floats]  # a function and its first three derivatives
Powers = Mapping[float, float]  # the coefficient of each power of the mean
_WHOLE = 1e-9  # rounding allowed in an exponent that should be a whole number


class NoFiniteAnswerError(ArithmeticError):
    """An expectation over the random effects is infinite, or has no known form."""


def compose(outer: Jet, inner: Jet) -> Jet:
    """Apply the chain rule."""
    _, a, b, c = inner
    return (
        outer[0],
        outer[1] * a,
        outer[2] * a**2 + outer[1] * b,
        outer[3] * a**3 + 3 * outer[2] * a * b + outer[1] * c,
    )


def _normal_moment(power: int, mean: Floats, variance: Floats) -> Floats:
    """Return the expectation of a power of a normal variable."""
    previous, moment = np.zeros_like(mean), np.ones_like(mean)
    for k in range(power):
        previous, moment = moment, mean * moment + k * variance * previous
    return moment


class Link(ABC):
    """A link. Outside its domain, every method gives NaN."""

    name: str
    keeps_positive = True  # the mean is positive for every η
    keeps_below_one = False
    averaging_limit = np.inf  # the variance from which `average_working_variance` is NaN

    @abstractmethod
    def predictor(self, mean: Floats) -> Floats:
        """Return the η that has this mean."""

    def start(self, mean: Floats) -> Floats:
        """Return an η to start from, whose mean is as near to this as the link allows."""
        return self.predictor(mean)

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """Return h(η)."""

    @abstractmethod
    def log_mean(self, eta: Floats) -> Jet:
        """Return log h(η) and its derivatives."""

    def mean_jet(self, eta: Floats) -> Jet:
        """Return h(η) and its derivatives."""
        mean = self.mean(eta)
        return compose((mean, mean, mean, mean), self.log_mean(eta))

    def slope(self, eta: Floats) -> Floats:
        """Return h'(η)."""
        return self.mean(eta) * self.log_mean(eta)[1]

    def log_complement(self, eta: Floats) -> Jet:
        """Return log(1 − h(η)) and its derivatives."""
        log_mean = self.log_mean(eta)
        rest = -np.expm1(log_mean[0])
        odds = (1 - rest) / rest
        return compose((np.log(rest), -odds, -odds / rest, -odds * (1 + 2 * odds) / rest), log_mean)

    def spread(self, eta: Floats) -> Floats:
        """Return h(1 − h)."""
        return np.exp(self.log_mean(eta)[0] + self.log_complement(eta)[0])

    def trial_information(self, eta: Floats) -> Floats:
        """Return h'²/(h(1 − h)), as a product that stays finite where both tails underflow."""
        return -self.log_mean(eta)[1] * self.log_complement(eta)[1]

    def in_log_mean(self, outer: Jet, log_mean: Jet) -> Jet:
        """Turn derivatives in log h(η) into derivatives in η."""
        return compose(outer, log_mean)

    def bernoulli(self, y: Floats, eta: Floats) -> Jet:
        """Return y log h(η) + (1 − y) log(1 − h(η)) and its derivatives."""
        success, failure = self.log_mean(eta), self.log_complement(eta)
        a, b, c, d = (y * s + (1 - y) * f for s, f in zip(success, failure, strict=True))
        return a, b, c, d

    def average_mean(self, centre: Floats, variance: Floats) -> Floats:
        """Return E h(η), for η ~ N(centre, variance)."""
        raise NoFiniteAnswerError(f"the mean over the random effects under the {self.name} link")

    def average_working_variance(
        self, polynomial: Powers, centre: Floats, variance: Floats
    ) -> Floats:
        """Return E[v(h(η)) / h'(η)²], for a variance function with these coefficients."""
        raise NoFiniteAnswerError(f"the expected working variance of the {self.name} link")

    def attenuate(self, centre: Floats, variance: Floats) -> tuple[Floats, Floats | float]:
        """Return the η* for which h(η*) is about E h(η), and its slope in the centre."""
        raise NoFiniteAnswerError(f"the marginal linear predictor of the {self.name} link")


class Log(Link):
    """h(η) = exp η."""

    name = "log"

    def predictor(self, mean: Floats) -> Floats:
        return np.log(mean)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def log_mean(self, eta: Floats) -> Jet:
        one, zero = (np.broadcast_to(value, np.shape(eta)) for value in (1.0, 0.0))
        return eta, one, zero, zero

    def in_log_mean(self, outer: Jet, log_mean: Jet) -> Jet:
        return outer

    def average_mean(self, centre: Floats, variance: Floats) -> Floats:
        return np.exp(centre + variance / 2)

    def average_working_variance(
        self, polynomial: Powers, centre: Floats, variance: Floats
    ) -> Floats:
        terms = [
            c * np.exp((k - 2) * centre + (k - 2) ** 2 * variance / 2)
            for k, c in polynomial.items()
            if c
        ]
        return np.sum(terms, axis=0)

    def attenuate(self, centre: Floats, variance: Floats) -> tuple[Floats, Floats | float]:
        return centre + variance / 2, 1.0


@dataclass(frozen=True)
class Power(Link):
    """η = μ to some power: identity, inverse, square root and so on."""

    power: float
    keeps_positive = False

    @property
    def name(self) -> str:  # type: ignore[override]
        known = {1: "identity", -1: "inverse", 0.5: "sqrt", -2: "inverse_squared"}
        return known.get(self.power, f"power({self.power:g})")

    def _domain(self, eta: Floats) -> Floats:
        return eta if abs(self.power) == 1 else np.where(eta > 0, eta, np.nan)

    def predictor(self, mean: Floats) -> Floats:
        return mean**self.power

    def mean(self, eta: Floats) -> Floats:
        return self._domain(eta) ** (1 / self.power)

    def slope(self, eta: Floats) -> Floats:
        return self._domain(eta) ** (1 / self.power - 1) / self.power

    def mean_jet(self, eta: Floats) -> Jet:
        eta, k = self._domain(eta), 1 / self.power
        factors = np.cumprod([1, k, k - 1, k - 2])
        a, b, c, d = (f * eta ** (k - j if f else 0) for j, f in enumerate(factors))
        return a, b, c, d

    def log_mean(self, eta: Floats) -> Jet:
        first = 1 / (self.power * eta)
        return np.log(eta) / self.power, first, -first / eta, 2 * first / eta**2

    def average_mean(self, centre: Floats, variance: Floats) -> Floats:
        if not _is_natural(1 / self.power):
            return super().average_mean(centre, variance)
        return _normal_moment(round(1 / self.power), centre, variance)

    def average_working_variance(
        self, polynomial: Powers, centre: Floats, variance: Floats
    ) -> Floats:
        powers = [((k - 2) / self.power + 2, c) for k, c in polynomial.items() if c]
        if not all(_is_natural(power) for power, _ in powers):
            return super().average_working_variance(polynomial, centre, variance)
        terms = [c * _normal_moment(round(power), centre, variance) for power, c in powers]
        return self.power**2 * np.sum(terms, axis=0)

    def attenuate(self, centre: Floats, variance: Floats) -> tuple[Floats, Floats | float]:
        if self.power == 1:
            return centre, 1.0
        if self.power == -1:  # to second order (Trottier 1998, 3.5.3)
            shrinkage = 1 / (1 + variance / centre**2)
            return shrinkage * centre, shrinkage
        return super().attenuate(centre, variance)


def _is_natural(number: float) -> bool:
    return number > -_WHOLE and abs(number - round(number)) < _WHOLE
