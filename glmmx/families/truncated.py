"""Counts that cannot be zero. The link is that of the mean before the zeros are taken out."""

from dataclasses import replace

import numpy as np

from glmmx._typing import Bools, Floats
from glmmx.families.base import SETTLED, Family, Given, Scores, composed_scores, scaled, summed
from glmmx.families.discrete import Poisson
from glmmx.families.links import Jet, Link, NoFiniteAnswerError, Powers, compose
from glmmx.families.negative_binomial import LinearNegativeBinomial, NegativeBinomial
from glmmx.families.parameter import Parameter
from glmmx.families.records import are_fractional
from glmmx.families.special import NEARLY_ZERO, TINY

_FLOOR = 1e-12  # under the variance and the mean's slope, which cancel as the mean nears one


def _on_log_scale(own: Parameter | None) -> Parameter:
    """Use log(1 + α): as α diverges μ falls like 1/α, a ridge that is straight in logs."""
    assert own is not None
    return replace(
        own,
        at_lower="alpha is zero, so this is the truncated Poisson model",
        at_infinity=(
            "alpha is infinite, so the counts follow the log-series distribution; the intercept "
            "falls as alpha grows, and only the other coefficients and the means are estimates"
        ),
        limit="truncated_poisson",
        largest_step=2.0,
        to_user=np.expm1,
        from_user=np.log1p,
    )


class TruncatedPoisson(Family):
    """The `untruncated` family, given that the count is not zero."""

    name = "truncated_poisson"
    links = ("log",)
    support = "a whole number from 1 up"
    mean_is_link = False
    least_mean = 1.0
    untruncated: type[Poisson] = Poisson

    def __init__(self, link: Link, known: float | None = None) -> None:
        super().__init__(link, known)
        self._base = self.untruncated(link)

    def outside_support(self, y: Floats) -> Bools:
        return (y < 1) | are_fractional(y)

    def advice(self, y: Floats) -> str:
        if y.min() != 0:
            return super().advice(y)
        return "To model the zeros, add hurdle='~ 1'; or leave those rows out."

    def polynomial(self, extra: Floats) -> Powers:
        raise NoFiniteAnswerError("the mean of a truncated count over the random effects")

    def _inner(self, given: Given) -> Given:
        return replace(given, extra=self.extra_to_user(given.extra))

    def _at_zero(self, given: Given) -> Given:
        count = len(given.y)
        return Given(np.zeros(count), np.ones(count), given.dispersion, self._inner(given).extra)

    def _log_zero(self, given: Given, eta: Floats) -> Jet:
        return self._base.kernel(self._at_zero(given), eta)

    def _correction(self, given: Given, eta: Floats) -> tuple[Jet, Jet, Floats]:
        """Return −log(1 − f(0)) and log f(0), whose derivatives are in units of 1 − f(0)."""
        log_zero = self._log_zero(given, eta)
        zero, rest = np.exp(log_zero[0]), -np.expm1(log_zero[0])
        return (-np.log(rest), zero, zero, zero * (1 + zero)), scaled(1 / rest, log_zero), rest

    def kernel(self, given: Given, eta: Floats) -> Jet:
        outer, inner, _ = self._correction(given, eta)
        plain = self._base.kernel(self._inner(given), eta)
        return summed(plain, scaled(given.weights, compose(outer, inner)))

    def constant(self, given: Given) -> float:
        return self._base.constant(self._inner(given))

    def dispersion_scores(self, given: Given, eta: Floats, kernel: Jet) -> Scores:
        outer, inner, rest = self._correction(given, eta)
        a, b, c = self._base.dispersion_scores(self._at_zero(given), eta, kernel)
        added = composed_scores(outer, inner, (a / rest, b / rest, c / rest))
        plain = self._base.dispersion_scores(self._inner(given), eta, kernel)
        a, b, c = (p + given.weights * each for p, each in zip(plain, added, strict=True))
        return a, b, c

    def _moments(self, given: Given, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the mean, its slope in η, and the variance of one record."""
        log_zero, plain = self._log_zero(given, eta), self.link.mean(eta)
        zero, rest = np.exp(log_zero[0]), -np.expm1(log_zero[0])
        mean = plain / rest
        slope = (self.link.slope(eta) + mean * zero * log_zero[1]) / rest
        variance = self._base.variance(self._at_zero(given), eta) / rest - mean**2 * zero
        return (
            mean,
            np.copysign(np.maximum(np.abs(slope), _FLOOR), self.link.slope(eta)),
            np.maximum(variance, _FLOOR),
        )

    def mean(self, given: Given, eta: Floats) -> Floats:
        return self.link.mean(eta) / -np.expm1(self._log_zero(given, eta)[0])

    def curve(self, extra: Floats, eta: Floats) -> Floats:
        return self.mean(Given(eta, eta, 1.0, extra), eta)

    def slope(self, extra: Floats, eta: Floats) -> Floats:
        return self._moments(Given(eta, eta, 1.0, extra), eta)[1]

    def variance_function(self, extra: Floats, eta: Floats) -> Floats:
        return self._moments(Given(eta, eta, 1.0, extra), eta)[2]

    def variance(self, given: Given, eta: Floats) -> Floats:
        return (
            self._moments(given, eta)[2] / given.weights * (1.0 if self.own else given.dispersion)
        )

    def fisher_weights(self, given: Given, eta: Floats) -> Floats:
        _, slope, variance = self._moments(given, eta)
        return given.weights * slope**2 / variance

    def start_predictor(self, y: Floats, weights: Floats) -> Floats:
        return super().start_predictor(y - 0.5, weights)

    def open_ends(self, y: Floats) -> tuple[Bools, Bools]:
        return super().open_ends(y - 1)

    def settled(self, given: Given, eta: Floats) -> Bools:
        return self.open_ends(given.y)[0] & (self.mean(given, eta) < 1 + SETTLED)

    def sample(self, given: Given, eta: Floats, rng: np.random.Generator) -> Floats:
        log_zero = self._log_zero(given, eta)[0]
        waited = np.log1p(rng.random(eta.shape) * np.expm1(log_zero)) / log_zero
        rest = np.clip(1 - np.nan_to_num(waited), 0, 1)
        return self._base.sample_after(self._inner(given), eta, rest, rng)

    def cdf(self, given: Given, eta: Floats) -> tuple[Floats, Floats]:
        law, arguments = self._base.law(self._inner(given), eta)
        whole = np.maximum(law.sf(0, *arguments), TINY)
        a, b = (
            np.where(y < 1, 0.0, 1 - law.sf(y, *arguments) / whole) for y in (given.y - 1, given.y)
        )
        return a, b


class TruncatedNegativeBinomial(TruncatedPoisson):
    """The negative binomial without its zeros."""

    name = "truncated_negative_binomial"
    takes_dispersion = True
    own = _on_log_scale(NegativeBinomial.own)
    untruncated = NegativeBinomial

    def extra_scores(self, given: Given, eta: Floats, kernel: Jet) -> list[Scores]:
        factor = np.exp(given.extra[0]) / max(np.expm1(given.extra[0]), NEARLY_ZERO)
        a, b, c = self.dispersion_scores(given, eta, kernel)
        return [(factor * a, factor * b, factor * c)]


class TruncatedLinearNegativeBinomial(TruncatedNegativeBinomial):
    """nbinom1 without its zeros, as a hurdle needs it."""

    own = _on_log_scale(LinearNegativeBinomial.own)
    untruncated = LinearNegativeBinomial


#: By the name of each count family.
TRUNCATED = {
    kind.untruncated.name: kind
    for kind in (TruncatedPoisson, TruncatedNegativeBinomial, TruncatedLinearNegativeBinomial)
}
