"""Zero inflation and hurdles: a second predictor ζ is the logit of an extra zero's probability π.

With L the family's own log-density, a zero has l = log(exp ζ + exp L) − log(1 + exp ζ). Every
derivative follows from q = exp L / (exp ζ + exp L), which is taken as one for a positive response.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from glmmx._typing import Bools, Floats
from glmmx.exceptions import ModelError
from glmmx.families.base import CATEGORICAL, SETTLED, Family, Given, Scores, composed_scores
from glmmx.families.links import Jet, NoFiniteAnswerError, Powers, compose
from glmmx.families.records import are_fractional
from glmmx.families.truncated import TRUNCATED

# over the Cauchy–Schwarz bound, so that a row's weights stay positive definite
_DEFINITE_MARGIN = 1.01
_OWN_SHARE = 0.25  # added to a zero's starting π, below one as the family explains zeros too
_MEAN_SHARE = 0.4  # of the proportion of zeros, in every row's starting π
_LEAST_CHANCE = 0.01  # keeps a starting logit finite


class WithZeros(Family):
    """A family with a zero part.

    Attributes
    ----------
    plain : Family
        The family that the user named.
    """

    argument: str  # of `glmmx.glmm`
    mean_is_link = False
    no_linearisation = (
        "A linearisation uses only the mean and the variance, which cannot tell the zero part from "
        "the rest. Use 'laplace' or 'agq'."
    )

    def __init__(self, plain: Family, conditional: Family) -> None:
        super().__init__(plain.link, plain.known)
        self.plain, self._family = plain, conditional
        self.name, self.own, self.response_kind = plain.name, conditional.own, plain.response_kind
        self.is_discrete, self.mean_range = plain.is_discrete, plain.mean_range
        self.has_scale, self.takes_dispersion = plain.has_scale, plain.takes_dispersion
        self.support = plain.support

    @property
    def conditional(self) -> Family:
        return self._family

    @abstractmethod
    def _conditional(self, given: Given) -> Given:
        """Return one record of each row, with a response that `conditional` can have."""

    @abstractmethod
    def _share(self, is_zero: Bools, own: Floats, logit: Floats) -> Jet:
        """Return log(exp ζ + exp L), and its derivatives in L."""

    def why_not_converged(self, given: Given, kernel: Jet) -> str:
        return "the data may say too little about the zero part; give it fewer terms"

    def polynomial(self, extra: Floats) -> Powers:
        raise NoFiniteAnswerError("the variance function of a model with a zero part")

    def _expand(self, given: Given, eta: Floats) -> tuple[Given, Floats, Floats, Jet, Jet]:
        (own, logit), inner = split(eta), self._conditional(given)
        jet = self.conditional.kernel(inner, own)
        return inner, own, logit, jet, self._share(given.y == 0, jet[0], logit)

    def kernel(self, given: Given, eta: Floats) -> Jet:
        """The last item stacks the third derivatives in ηηη, ηηζ, ηζζ and ζζζ."""
        _, _, logit, jet, share = self._expand(given, eta)
        chance, rest, (_, q, bend, twist) = special.expit(logit), special.expit(-logit), share
        value, first, second, third = compose(share, jet)
        mixed, spread = -bend * jet[1], chance * rest
        third_parts = third, -twist * jet[1] ** 2 - bend * jet[2], twist * jet[1]
        return (
            _by_records(given, value - np.logaddexp(0, logit)),
            _by_records(given, first, (1 - q) * rest - q * chance),
            _by_records(given, second, mixed, mixed, bend - spread),
            _by_records(given, *third_parts, -twist - spread * (rest - chance)),
        )

    def bend(self, given: Given, kernel: Jet, variances: Floats) -> Floats:
        third, (own, one, other, zero) = kernel[3].reshape(4, -1), variances.reshape(4, -1)
        return (third[:2] * own + third[1:3] * (one + other) + third[2:] * zero).ravel()

    def _scores(self, given: Given, eta: Floats, of: Callable[..., list[Scores]]) -> list[Scores]:
        inner, own, _, jet, share = self._expand(given, eta)
        found = []
        for scores in of(inner, own, jet):
            value, first, second = composed_scores(share, jet, scores)
            mixed = -share[3] * scores[0] * jet[1] - share[2] * scores[1]
            found.append(
                (
                    _by_records(given, value),
                    _by_records(given, first, -share[2] * scores[0]),
                    _by_records(given, second, mixed, mixed, share[3] * scores[0]),
                )
            )
        return found

    def dispersion_scores(self, given: Given, eta: Floats, kernel: Jet) -> Scores:
        return self._scores(given, eta, lambda *own: [self.conditional.dispersion_scores(*own)])[0]

    def extra_scores(self, given: Given, eta: Floats, kernel: Jet) -> list[Scores]:
        return self._scores(given, eta, self.conditional.extra_scores) if self.own else []

    def constant(self, given: Given) -> float:
        return self.conditional.constant(given.of(given.y > 0))  # at zero, l is the whole density

    def saturated(self, given: Given) -> Floats:
        best, own = np.zeros(len(given.y)), given.y > 0
        best[own] = self.conditional.saturated(given.of(own))
        return best

    def start_predictor(self, y: Floats, weights: Floats) -> Floats:
        typical = np.average(y, weights=weights * (y > 0))
        own = self.conditional.start_predictor(np.where(y > 0, y, typical), weights)
        share = np.average(y == 0, weights=weights if self.is_discrete else None)
        return np.concatenate([own, special.logit(self._first_chances(y == 0, share))])

    @abstractmethod
    def _first_chances(self, is_zero: Bools, share: float) -> Floats:
        """Return a π near the data, given the share of zeros."""

    def mean(self, given: Given, eta: Floats) -> Floats:
        own, logit = split(eta)
        return special.expit(-logit) * self.conditional.mean(given, own)

    def variance(self, given: Given, eta: Floats) -> Floats:
        (own, logit), single = split(eta), given.single
        between = special.expit(logit) * self.conditional.mean(single, own) ** 2
        variance = special.expit(-logit) * (self.conditional.variance(single, own) + between)
        return variance * single.weights / given.weights

    def sample(self, given: Given, eta: Floats, rng: np.random.Generator) -> Floats:
        own, logit = split(eta)
        draws = self.conditional.sample(given, own, rng)
        return np.where(rng.random(own.shape) < special.expit(logit), 0.0, draws)

    def cdf(self, given: Given, eta: Floats) -> tuple[Floats, Floats]:
        own, logit = split(eta)
        chance, y = special.expit(logit), given.y
        below, through = (np.nan_to_num(each) for each in self.conditional.cdf(given, own))
        return chance * (y > 0) + (1 - chance) * below, chance * (y >= 0) + (1 - chance) * through

    def open_ends(self, y: Floats) -> tuple[Bools, Bools]:
        falling, rising = self.conditional.open_ends(y)
        return np.concatenate([falling | (y == 0), y > 0]), np.concatenate([rising, y == 0])

    def informed(self, given: Given, eta: Floats) -> Floats:
        inner, own, logit, _, share = self._expand(given, eta)
        chance = special.expit(logit)
        is_idle = (1 - share[1] < SETTLED) & (chance < SETTLED)  # π is as good as zero
        is_certain = (given.y == 0) & (chance > 1 - SETTLED)
        fits = self.conditional.settled(inner, own)
        of_mean = fits | (share[1] < SETTLED) | is_certain
        of_zero, nothing = is_idle | is_certain | self._is_spare(given, fits), np.zeros(len(fits))
        return np.concatenate([~of_mean, nothing, nothing, ~of_zero])

    def _is_spare(self, given: Given, fits: Bools) -> Bools:
        """Mark the rows that say nothing about ζ, because the other predictor fits them."""
        return np.zeros(len(fits), dtype=bool)

    @staticmethod
    def has_vanished(eta: Floats) -> bool:
        """Say whether the zero part has a probability of zero in every row."""
        return bool(special.expit(split(eta)[1].max()) < SETTLED)

    def in_range(self, eta: Floats) -> Bools:
        own, logit = split(eta)
        return np.concatenate([self.conditional.in_range(own), np.isfinite(logit)], axis=-1)

    def at_edge(self, eta: Floats) -> Bools:
        return self.conditional.at_edge(split(eta)[0])


class ZeroInflated(WithZeros):
    """Extra zeros, beside those of the family."""

    argument = "zero_inflation"
    on_false_peak = "try method='agq', fewer random terms in the zero part, or a hurdle"

    def __init__(self, plain: Family) -> None:
        if not _has_own_zeros(plain):
            advice = " Use hurdle= instead." * _is_positive(plain)
            raise ModelError(
                f"zero_inflation adds zeros to those of a family, and the {plain.name} family has "
                f"no zeros of its own to add to.{advice}"
            )
        super().__init__(plain, plain)
        self.support = "a whole number from 0 up" if _is_count(plain) else plain.support

    @property
    def title(self) -> str:
        return f"zero-inflated {self.name}"

    def outside_support(self, y: Floats) -> Bools:
        is_broken = _is_count(self.plain) & are_fractional(y)
        return self.plain.outside_support(y) | is_broken

    def counts(self, y: Floats, weights: Floats) -> Floats | None:
        return self.plain.counts(y, weights)

    def _conditional(self, given: Given) -> Given:
        return given.single

    def _share(self, is_zero: Bools, own: Floats, logit: Floats) -> Jet:
        odds = np.where(is_zero, own - logit, np.inf)
        q, rest = special.expit(odds), special.expit(-odds)
        return np.where(is_zero, np.logaddexp(own, logit), own), q, q * rest, q * rest * (rest - q)

    def _first_chances(self, is_zero: Bools, share: float) -> Floats:
        return (_OWN_SHARE * is_zero + _MEAN_SHARE * share).clip(_LEAST_CHANCE)

    def _is_spare(self, given: Given, fits: Bools) -> Bools:
        return fits & (given.y == 0)

    def fisher_weights(self, given: Given, eta: Floats) -> Floats:
        at_zero = replace(given, y=np.zeros(len(given.y)))
        inner, own, logit, (log_zero, slope, *_), (_, q, *_) = self._expand(at_zero, eta)
        chance, rest = special.expit(logit), special.expit(-logit)
        zero, some = np.exp(log_zero), -np.expm1(log_zero)
        whole, pull = chance + rest * zero, (1 - q) * rest - q * chance
        # E(l'²) over the positive responses, bounded below as the Fisher weights may be inexact.
        squares = self.plain.fisher_weights(inner, own) - zero * slope**2
        squares = np.fmax(squares, _DEFINITE_MARGIN * (zero * slope) ** 2 / some)
        mixed = whole * q * slope * pull + rest * chance * zero * slope
        first = whole * (q * slope) ** 2 + rest * squares
        return _by_records(given, first, mixed, mixed, whole * pull**2 + rest * some * chance**2)


class Hurdle(WithZeros):
    """All zeros are the zero part's, and the other responses come from a positive family."""

    argument = "hurdle"

    def __init__(self, plain: Family) -> None:
        kind = TRUNCATED.get(plain.name)
        if kind is None and not _is_positive(plain):
            advice = " Use zero_inflation= instead." * _has_own_zeros(plain)
            raise ModelError(
                "A hurdle needs a family for counts, or for positive numbers such as gamma or "
                f"beta, and not the {plain.name} family.{advice}"
            )
        super().__init__(plain, plain if kind is None else kind(plain.link, plain.known))
        self.support = f"zero, or {self.conditional.support}"

    @property
    def title(self) -> str:
        return f"{self.name} hurdle"

    def outside_support(self, y: Floats) -> Bools:
        return self.conditional.outside_support(y) & (y != 0)

    def informative(self, y: Floats) -> Bools:
        return np.concatenate([y > 0, np.ones(len(y), dtype=bool)])

    def _conditional(self, given: Given) -> Given:
        return replace(given.single, y=np.where(given.y > 0, given.y, given.y.max() or 0.5))

    def _share(self, is_zero: Bools, own: Floats, logit: Floats) -> Jet:
        nothing = np.zeros(own.shape)
        # A mean out of range is out of range in any row.
        return np.where(is_zero, logit + 0 * own, own), nothing + ~is_zero, nothing, nothing

    def _first_chances(self, is_zero: Bools, share: float) -> Floats:
        return ((is_zero + share) / 2).clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)

    def fisher_weights(self, given: Given, eta: Floats) -> Floats:
        """Condition on which rows are zero, since the two parts of a hurdle separate."""
        own, logit = split(eta)
        first = (given.y > 0) * self.conditional.fisher_weights(self._conditional(given), own)
        spread = special.expit(logit) * special.expit(-logit)
        return _by_records(given, first, 0 * spread, 0 * spread, spread)


def split(eta: Floats) -> tuple[Floats, Floats]:
    """Return the predictor of the mean, and ζ."""
    half = eta.shape[-1] // 2
    return eta[..., :half], eta[..., half:]


def _by_records(given: Given, *parts: Floats) -> Floats:
    """Stack some derivatives of one record's l, each times the number of records."""
    if given.frequencies is not None:
        parts = tuple(given.frequencies * each for each in parts)
    return np.concatenate(parts, axis=-1)


def _has_own_zeros(family: Family) -> bool:
    if family.response_kind in CATEGORICAL:
        return False
    return family.outside_support(np.array([-1.0, 0.0])).tolist() == [True, False]


def _is_positive(family: Family) -> bool:
    return bool(family.outside_support(np.zeros(1))[0])


def _is_count(family: Family) -> bool:
    return family.is_discrete and family.response_kind == "numeric"
