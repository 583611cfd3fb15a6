"""What every family provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from glmmx._typing import Bools, Floats
from glmmx.families.links import Jet, Link

Scores = tuple[Floats, Floats, Floats]  # derivatives in a parameter of l, of l' and of l''

# Where the link does not keep the mean in range, a response at the end of the range puts no
# barrier in the way. Moving it in by this much supplies one, and changes nothing else.
BARRIER = 1e-9


@dataclass(frozen=True)
class Given:
    """The rows, and all parameters of their distribution other than η."""

    y: Floats
    weights: Floats
    dispersion: Floats | float = 1.0
    extra: Floats = field(default_factory=lambda: np.empty(0))  # the family's own parameters
    frequencies: Floats | None = None  # the equal records in each row, which `weights` include

    def of(self, rows: slice) -> "Given":
        """Return the same for some of the rows."""
        dispersion = self.dispersion
        if isinstance(dispersion, np.ndarray):
            dispersion = dispersion[rows]
        frequencies = None if self.frequencies is None else self.frequencies[rows]
        return Given(self.y[rows], self.weights[rows], dispersion, self.extra, frequencies)

    @property
    def single(self) -> "Given":
        """One record of each row."""
        if self.frequencies is None:
            return self
        return Given(self.y, self.weights / self.frequencies, self.dispersion, self.extra)


class Family(ABC):
    """A response distribution with its link.

    Functions of η broadcast over leading axes, and are NaN where η gives no valid mean.
    """

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the default first; "power" stands for every power
    support: ClassVar[str]
    response_kind: ClassVar[str] = "numeric"
    is_discrete: ClassVar[bool] = True
    has_scale: ClassVar[bool] = False  # a dispersion is estimated by default
    takes_dispersion: ClassVar[bool] = False  # the density depends on Given.dispersion
    mean_range: ClassVar[tuple[float, float]] = (0.0, np.inf)
    extra_lower: ClassVar[float] = -np.inf
    extra_largest_step: ClassVar[float] = np.inf
    extra_is_known = False

    def __init__(self, link: Link) -> None:
        self.link = link

    @abstractmethod
    def outside_support(self, y: Floats) -> Bools:
        """Mark the responses that cannot occur."""

    def counts(self, y: Floats, weights: Floats) -> Floats | None:
        """Return what should be whole numbers, if anything."""
        return None

    def barred(self, y: Floats) -> Floats:
        """Return the responses, moved in by `BARRIER` from any end that the link can cross."""
        return y

    @abstractmethod
    def polynomial(self, extra: Floats) -> Sequence[float]:
        """Return the coefficients of the variance function, from the constant up."""

    @abstractmethod
    def kernel(self, given: Given, eta: Floats) -> Jet:
        """Return the part l of each row's log-density that depends on η, and its derivatives."""

    @abstractmethod
    def constant(self, given: Given) -> float:
        """Return the rest of the log-density, summed over rows."""

    def dispersion_scores(self, given: Given, eta: Floats, kernel: Jet) -> Scores:
        """Return the derivatives in each row's log dispersion, the constant's included."""
        raise NotImplementedError

    def extra_start(self, y: Floats, weights: Floats) -> Floats:
        """Return starting values of the family's own parameters."""
        return np.empty(0)

    def extra_scores(self, given: Given, eta: Floats, kernel: Jet) -> list[Scores]:
        """Return the derivatives in each of the family's own parameters."""
        return []

    @abstractmethod
    def sample(self, given: Given, eta: Floats, rng: np.random.Generator) -> Floats:
        """Draw a response at each η."""

    @abstractmethod
    def cdf(self, given: Given, eta: Floats) -> tuple[Floats, Floats]:
        """Return P(Y < y) and P(Y ≤ y)."""

    @abstractmethod
    def deviances(self, given: Given, eta: Floats) -> Floats:
        """Return each row's deviance, not divided by the scale."""

    def start_predictor(self, y: Floats, weights: Floats) -> Floats:
        """Return a valid η near the data."""
        return self.link.predictor((y + np.average(y, weights=weights)) / 2)

    def mean(self, given: Given, eta: Floats) -> Floats:
        """Return the mean of the response."""
        return self.link.mean(eta)

    def variance(self, given: Given, eta: Floats) -> Floats:
        """Return the variance of the response."""
        return given.dispersion * self.variance_function(given.extra, eta) / given.weights

    def variance_function(self, extra: Floats, eta: Floats) -> Floats:
        """Return v(h(η))."""
        mean = self.link.mean(eta)
        valid = np.where(mean >= self.mean_range[0], mean, np.nan)
        return np.polynomial.polynomial.polyval(valid, self.polynomial(extra))

    def fisher_weights(self, given: Given, eta: Floats) -> Floats:
        """Return the expectation of −l'', or a positive stand-in that costs less."""
        return self.link.slope(eta) ** 2 / self.variance(given, eta)

    def expected_weights(self, given: Given, eta: Floats) -> Floats:
        """Return the expectation of −l'' itself, which does not depend on the response."""
        return self.fisher_weights(given, eta)

    def open_ends(self, y: Floats) -> tuple[Bools, Bools]:
        """Mark the rows whose likelihood never stops rising as η falls, and as η rises."""
        return (y <= self.mean_range[0]) & self.link.keeps_positive, np.zeros(len(y), dtype=bool)

    def at_edge(self, eta: Floats) -> Bools:
        """Mark the rows whose mean is out of range, or is held in range only by the barrier."""
        mean, (low, high) = self.link.mean(eta), self.mean_range
        margin = 1e-5 if self.is_discrete else 0.0  # a continuous mean may have any unit
        too_low = ~(mean - low > margin) & (not self.link.keeps_positive)
        return too_low | ((high - mean < margin) & (not self.link.keeps_below_one))


def scaled(factor: Floats, jet: Jet) -> Jet:
    """Multiply a function and its derivatives."""
    return factor * jet[0], factor * jet[1], factor * jet[2], factor * jet[3]
