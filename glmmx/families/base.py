"""What every family provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from glmmx._typing import Bools, Floats, Ints
from glmmx.families.links import Jet, Link, Powers, compose
from glmmx.families.parameter import Parameter
from glmmx.families.special import NEARLY_ZERO

Scores = tuple[Floats, Floats, Floats]  # derivatives in a parameter of l, of l' and of l''

# Where the link does not keep the mean in range, a response at the end of the range puts no
# barrier in the way. Moving it in by this much supplies one, and changes nothing else.
BARRIER = 1e-9
CATEGORICAL = ("ordinal", "nominal")  # the kinds of response whose numbers stand for labels
_ENDLESS = 1e5  # a larger α counts as infinite: the likelihood has no maximum
SETTLED = 1e-5  # a record with a smaller deviance counts as fitted perfectly
_MOST_NEWTON_STEPS = 60  # for a saturated fit; a row whose best η is infinite never stops by itself
_NO_GAIN = 1e-13  # a gain in one record's log-density that is only rounding
_EDGE_MARGIN = 1e-5  # a mean this near to the end of its range is held there only by `BARRIER`


@dataclass(frozen=True)
class Given:
    """The rows, and all parameters of their distribution other than η."""

    y: Floats
    weights: Floats
    dispersion: Floats | float = 1.0
    extra: Floats = field(default_factory=lambda: np.empty(0))  # the family's own parameters
    frequencies: Floats | None = None  # the equal records in each row, which `weights` include

    def of(self, rows: slice | Bools | Ints) -> "Given":
        """Return the values of some of the rows."""
        dispersion = self.dispersion
        if isinstance(dispersion, np.ndarray):
            dispersion = dispersion[rows]
        frequencies = None if self.frequencies is None else self.frequencies[rows]
        return Given(self.y[rows], self.weights[rows], dispersion, self.extra, frequencies)

    @property
    def precision(self) -> Floats:
        """Each row's weight over its dispersion."""
        return self.weights / self.dispersion

    @property
    def single(self) -> "Given":
        """One record of each row."""
        if self.frequencies is None:
            return self
        return Given(self.y, self.weights / self.frequencies, self.dispersion, self.extra)


class Family(ABC):
    """A response distribution with its link.

    Functions of η broadcast over leading axes, and are NaN where η gives no valid mean. A family
    may have several predictors a row. Then η and l' hold all rows of the first, then all of the
    second, and so on; and l'' and any weights hold the rows of each pair of predictors.

    Parameters
    ----------
    link : Link
    known : float, optional
        The value at which the family's `own` parameter is held.
    """

    name: str
    links: tuple[str, ...]  # the default first; "power" stands for every power
    support: str
    own: Parameter | None = None
    response_kind = "numeric"
    is_discrete = True
    has_density = True
    has_scale = False  # a dispersion is estimated by default
    takes_dispersion = False  # the density depends on Given.dispersion
    mean_range = (0.0, np.inf)
    least_mean = 0.0  # of the response, where that is above the range of h(η)
    mean_is_link = True  # the mean of the response is h(η)
    on_false_peak = ""  # advice when Laplace's approximation has a spurious maximum
    no_linearisation = ""  # why the family cannot be linearised, if it cannot

    def __init__(self, link: Link, known: float | None = None) -> None:
        self.link = link
        self.known = known

    @property
    def title(self) -> str:
        """What the family is called in a summary."""
        return self.name

    @property
    def conditional(self) -> "Family":
        """The family without its zero part, if it has one."""
        return self

    @property
    def has_alpha(self) -> bool:
        """Whether the dispersion is the family's own parameter, and so inside its deviance."""
        return self.own is not None and self.own.is_dispersion

    @property
    def extra_is_known(self) -> bool:
        """Whether the family's own parameter is held."""
        return self.known is not None

    @property
    def extra_limits(self) -> tuple[float, float]:
        """The lower bound of each own parameter, and its largest step."""
        return (self.own.lower, self.own.largest_step) if self.own else (-np.inf, np.inf)

    def extra_to_user(self, extra: Floats) -> Floats:
        """Return the family's own parameters as they are reported and saved."""
        return self.own.to_user(extra) if self.own else extra

    def extra_from_user(self, values: Floats) -> Floats:
        """Undo `extra_to_user`."""
        return self.own.from_user(values) if self.own else values

    def boundary(self, extra: Floats) -> str:
        """Return a message if the family's own parameter is on its boundary, or else nothing."""
        if self.own and self.has_run_off(extra):
            return self.own.at_infinity
        is_at_end = self.own and not self.extra_is_known and extra[0] <= self.own.lower
        return self.own.at_lower if self.own and is_at_end else ""

    def has_run_off(self, extra: Floats) -> bool:
        """Say whether the family's own parameter is so large that it counts as infinite."""
        can = self.own is not None and bool(self.own.at_infinity) and not self.extra_is_known
        return can and bool(self.extra_to_user(extra)[0] > _ENDLESS)

    def advice(self, y: Floats) -> str:
        """Say what to do about responses that cannot occur."""
        return "Correct it, or choose another family."

    def why_not_converged(self, given: Given, kernel: Jet) -> str:
        """Name a likely cause of a likelihood that would not reach its maximum."""
        if kernel[2].max() <= 0:
            return ""
        return (
            f"under the {self.link.name} link the density is not log-concave, which can give "
            "Laplace's approximation false peaks; try method='schall', or the log link"
        )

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
    def polynomial(self, extra: Floats) -> Powers:
        """Return the variance function, as the coefficient of each power of the mean."""

    @abstractmethod
    def kernel(self, given: Given, eta: Floats) -> Jet:
        """Return the part l of each row's log-density that depends on η, and its derivatives."""

    @abstractmethod
    def constant(self, given: Given) -> float:
        """Return the rest of the log-density, summed over rows."""

    def bend(self, given: Given, kernel: Jet, variances: Floats) -> Floats:
        """Return the derivative in η of l'' × ``variances``, for Laplace's gradient."""
        return kernel[3] * variances

    def dispersion_scores(self, given: Given, eta: Floats, kernel: Jet) -> Scores:
        """Return the derivatives in each row's log dispersion, the constant's included."""
        raise NotImplementedError

    def extra_start(self, y: Floats, weights: Floats) -> Floats:
        """Return starting values of the family's own parameters."""
        if self.own is None:
            return np.empty(0)
        return self.own.from_user(np.array([self.own.start if self.known is None else self.known]))

    def extra_scores(self, given: Given, eta: Floats, kernel: Jet) -> list[Scores]:
        """Return the derivatives in each of the family's own parameters."""
        if not self.has_alpha:
            return []
        alpha = max(given.extra[0], NEARLY_ZERO)
        value, first, second = self.dispersion_scores(given, eta, kernel)
        return [(value / alpha, first / alpha, second / alpha)]

    @abstractmethod
    def sample(self, given: Given, eta: Floats, rng: np.random.Generator) -> Floats:
        """Draw a response at each η."""

    @abstractmethod
    def cdf(self, given: Given, eta: Floats) -> tuple[Floats, Floats]:
        """Return P(Y < y) and P(Y ≤ y)."""

    def deviances(self, given: Given, eta: Floats) -> Floats:
        """Return each row's deviance, not divided by the scale."""
        shortfall = np.maximum(self.saturated(given) - self.kernel(given, eta)[0], 0.0)
        return 2 * shortfall * (given.dispersion if self.has_scale else 1.0)

    def saturated(self, given: Given) -> Floats:
        """Return the most that each row's l can be, by Newton's method."""
        eta = self.start_predictor(given.y, given.weights)
        kernel, reach = np.array(self.kernel(given, eta)), np.ones(len(eta))
        for _ in range(_MOST_NEWTON_STEPS):
            step = np.clip(np.nan_to_num(kernel[1] / np.abs(kernel[2])), -reach, reach)
            if not (step * kernel[1] > _NO_GAIN * given.weights).any():
                break
            trial = np.array(self.kernel(given, eta + step))
            rose = trial[0] >= kernel[0]
            eta, kernel = eta + step * rose, np.where(rose, trial, kernel)
            reach = np.where(rose, 2 * reach, np.abs(step) / 2)
        return kernel[0]

    def start_predictor(self, y: Floats, weights: Floats) -> Floats:
        """Return a valid η near the data."""
        return self.link.start((y + np.average(y, weights=weights)) / 2)

    def mean(self, given: Given, eta: Floats) -> Floats:
        """Return the mean of the response."""
        return self.link.mean(eta)

    def errors(self, given: Given, eta: Floats) -> Floats:
        """Return the response less its mean."""
        return given.y - self.mean(given, eta)

    def in_range(self, eta: Floats) -> Bools:
        """Mark the η that give a valid mean."""
        mean, (low, high) = self.link.mean(eta), self.mean_range
        return np.isfinite(mean) & (mean >= low) & (mean <= high)

    def curve(self, extra: Floats, eta: Floats) -> Floats:
        """Return the mean at a dispersion of one, as a linearisation needs it."""
        return self.link.mean(eta)

    def slope(self, extra: Floats, eta: Floats) -> Floats:
        """Return the derivative of `curve` in η."""
        return self.link.slope(eta)

    def zero_probability(self, given: Given, eta: Floats) -> Floats:
        """Return P(Y = 0)."""
        below, through = self.cdf(replace(given, y=np.zeros(len(given.y))), eta)
        return through - below

    def variance(self, given: Given, eta: Floats) -> Floats:
        """Return the variance of the response."""
        factor = given.dispersion * self.inflation(given) / given.weights
        return factor * self.variance_function(given.extra, eta)

    def variance_function(self, extra: Floats, eta: Floats) -> Floats:
        """Return v(h(η))."""
        mean = self.link.mean(eta)
        valid = np.where(mean >= self.mean_range[0], mean, np.nan)
        terms = [c * valid**k if k else c + 0 * valid for k, c in self.polynomial(extra).items()]
        return sum(terms[1:], terms[0])

    def variance_bend(self, extra: Floats, mean: Floats) -> Floats | float:
        """Return v''(μ)."""
        powers = self.polynomial(extra).items()
        return sum(c * k * (k - 1) * mean ** (k - 2) for k, c in powers if k not in (0, 1))

    def inflation(self, given: Given) -> Floats | float:
        """Return the variance over the usual dispersion × v(μ) / weight."""
        return 1.0

    def latent_variance(self, given: Given, centre: Floats) -> Floats | float:
        """Return what overdispersion adds to the latent variance of a binomial's link."""
        return 0.0

    def fisher_weights(self, given: Given, eta: Floats) -> Floats:
        """Return the expectation of −l'', or a positive stand-in that costs less."""
        return self.link.slope(eta) ** 2 / self.variance(given, eta)

    def expected_weights(self, given: Given, eta: Floats) -> Floats:
        """Return the expectation of −l'' itself, which does not depend on the response."""
        return self.fisher_weights(given, eta)

    def open_ends(self, y: Floats) -> tuple[Bools, Bools]:
        """Mark the rows whose likelihood never stops rising as η falls, and as η rises."""
        return (y <= self.mean_range[0]) & self.link.keeps_positive, np.zeros(len(y), dtype=bool)

    def settled(self, given: Given, eta: Floats) -> Bools:
        """Mark the η that have diverged so far that the likelihood no longer depends on them."""
        is_open = np.logical_or(*self.open_ends(given.y))
        if is_open.any():
            is_open &= self.deviances(given, eta) < SETTLED * given.weights
        return is_open

    def informed(self, given: Given, eta: Floats) -> Floats:
        """Return weights that are zero for the `settled` η, and about one for the others."""
        return 1.0 - self.settled(given, eta)

    def informative(self, y: Floats) -> Bools | None:
        """Mark the η that the likelihood can depend on at all, if that is not every one."""
        return None

    @property
    def has_barrier(self) -> bool:
        """Whether the likelihood can rise up to an end of the mean's range that the link passes."""
        is_open_above = np.isfinite(self.mean_range[1]) and not self.link.keeps_below_one
        return self.is_discrete and (is_open_above or not self.link.keeps_positive)

    def at_edge(self, eta: Floats) -> Bools:
        """Mark the rows whose mean is out of range, or is held in range only by the barrier."""
        mean, (low, high) = self.link.mean(eta), self.mean_range
        margin = _EDGE_MARGIN if self.is_discrete else 0.0  # a continuous mean may have any unit
        too_low = ~(mean - low > margin) & (not self.link.keeps_positive)
        return too_low | ((high - mean < margin) & (not self.link.keeps_below_one))


def scaled(factor: Floats, jet: Jet) -> Jet:
    """Multiply a function and its derivatives."""
    return factor * jet[0], factor * jet[1], factor * jet[2], factor * jet[3]


def summed(first: Jet, second: Jet) -> Jet:
    """Add two functions and their derivatives."""
    a, b, c, d = (x + y for x, y in zip(first, second, strict=True))
    return a, b, c, d


def scores_in_eta(scores: Scores, inner: Jet) -> Scores:
    """Turn scores whose derivatives are in some function of η into those in η."""
    return compose((*scores, scores[2]), inner)[:3]


def composed_scores(outer: Jet, inner: Jet, scores: Scores) -> Scores:
    """Return the scores of a function of l, given its derivatives, and l with its own scores."""
    (_, a, b, c), (_, first, second, _), (s, t, u) = outer, inner, scores
    bend = c * s * first**2 + b * (2 * t * first + s * second) + a * u
    return a * s, b * s * first + a * t, bend
