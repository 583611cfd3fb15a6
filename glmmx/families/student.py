"""Student's t distribution, for residuals with heavy tails."""

import numpy as np
from scipy import special

from glmmx._typing import Bools, Floats
from glmmx.families.base import Family, Given, Scores, scores_in_eta
from glmmx.families.continuous import Gaussian
from glmmx.families.links import Jet, Powers, compose
from glmmx.families.parameter import Parameter
from glmmx.families.special import NEARLY_ZERO, log1p_ratio, stirling_error, stirling_slope

# median absolute deviations at which the start clips a response, lest it inflate the variances
_OUTLIER = 6
_MOST_DF = 1e10  # the distribution is normal by then; keeps SciPy's argument moderate


def _reciprocal(value: Floats) -> Floats:
    return np.divide(1.0, value, out=np.full(np.shape(value), np.inf), where=value != 0)


class StudentT(Family):
    """The dispersion is the square of the scale. The solver has τ = 1/df, which can be zero."""

    name = "student_t"
    links = Gaussian.links
    support = "finite"
    is_discrete = False
    has_scale = True
    takes_dispersion = True
    mean_range = Gaussian.mean_range
    own = Parameter(
        "df",
        6.0,
        "df is infinite, so this is the Gaussian model",
        "gaussian",
        largest_step=0.25,
        to_user=_reciprocal,
        from_user=_reciprocal,
    )
    on_false_peak = "give a larger df in family_params, or try method='agq' or 'saem'"
    no_linearisation = (
        "A linearisation uses only the mean and the variance, so it would fit the student_t "
        "family as a Gaussian one, without its heavy tails. Use 'laplace', 'agq' or 'saem'."
    )

    def outside_support(self, y: Floats) -> Bools:
        return ~np.isfinite(y)

    def polynomial(self, extra: Floats) -> Powers:
        return {0: 1.0}

    def start_predictor(self, y: Floats, weights: Floats) -> Floats:
        centre = np.median(y)
        reach = _OUTLIER * np.median(np.abs(y - centre)) or np.inf
        return Gaussian(self.link).start_predictor(y.clip(centre - reach, centre + reach), weights)

    def _parts(self, given: Given, eta: Floats) -> tuple[float, Floats, Floats, Floats, Jet]:
        """Return τ, the precision w, w(y − μ), w(y − μ)², and μ with its derivatives."""
        mean, precision = self.link.mean_jet(eta), given.precision
        error = given.y - mean[0]
        return _tail(given), precision, precision * error, precision * error**2, mean

    def kernel(self, given: Given, eta: Floats) -> Jet:
        tail, precision, pull, square, mean = self._parts(given, eta)
        x = tail * square
        weight = (1 + tail) / (1 + x)
        outer = (
            -(1 + tail) * square * log1p_ratio(x)[0] / 2,
            weight * pull,
            -weight * precision * (1 - x) / (1 + x),
            2 * weight * precision * tail * pull * (x - 3) / (1 + x) ** 2,
        )
        return compose(outer, mean)

    def constant(self, given: Given) -> float:
        tail = np.array(_tail(given))
        shape = log1p_ratio(tail)[0] / 2 - 0.5
        shape += stirling_error(0.5 / tail + 0.5) - stirling_error(0.5 / tail)
        return float((shape + np.log(given.precision / (2 * np.pi)) / 2).sum())

    def dispersion_scores(self, given: Given, eta: Floats, kernel: Jet) -> Scores:
        tail, precision, pull, square, mean = self._parts(given, eta)
        x = tail * square
        weight = (1 + tail) / (1 + x)
        bend = weight * precision * (1 - 3 * x) / (1 + x) ** 2
        return scores_in_eta(((weight * square - 1) / 2, -weight * pull / (1 + x), bend), mean)

    def extra_scores(self, given: Given, eta: Floats, kernel: Jet) -> list[Scores]:
        tail, precision, pull, square, mean = self._parts(given, eta)
        x, half = tail * square, np.array(0.5 / tail)
        ratio, slope = log1p_ratio(x)
        value = (
            log1p_ratio(np.array(tail))[1] / 2 - square * (ratio + (1 + tail) * square * slope) / 2
        )
        value -= 2 * half**2 * (stirling_slope(half + 0.5) - stirling_slope(half))
        bend = -precision * (1 - x**2 + (1 + tail) * square * (x - 3)) / (1 + x) ** 3
        return [scores_in_eta((value, pull * (1 - square) / (1 + x) ** 2, bend), mean)]

    def variance(self, given: Given, eta: Floats) -> Floats:
        tail = _tail(given)
        return super().variance(given, eta) * (1 / (1 - 2 * tail) if tail < 0.5 else np.nan)

    def fisher_weights(self, given: Given, eta: Floats) -> Floats:
        tail, precision = _tail(given), given.precision
        return (1 + tail) / (1 + 3 * tail) * precision * self.link.slope(eta) ** 2

    def saturated(self, given: Given) -> Floats:
        return np.zeros(len(given.y))

    def sample(self, given: Given, eta: Floats, rng: np.random.Generator) -> Floats:
        draws = rng.standard_t(1 / _tail(given), eta.shape)
        return self.link.mean(eta) + draws * np.sqrt(given.dispersion / given.weights)

    def cdf(self, given: Given, eta: Floats) -> tuple[Floats, Floats]:
        errors = (given.y - self.link.mean(eta)) * np.sqrt(given.precision)
        below = special.stdtr(min(1 / _tail(given), _MOST_DF), errors)
        return below, below


def _tail(given: Given) -> float:
    return max(float(given.extra[0]), NEARLY_ZERO)
