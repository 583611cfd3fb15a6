"""What is predicted: a mean or a probability, as a function of η and the other parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance import Covariances
from glmmx.estimation import Problem
from glmmx.exceptions import ModelError
from glmmx.families import CATEGORICAL, Family, Given, Multinomial, Ordinal, WithZeros
from glmmx.families.cumulative import Logit
from glmmx.families.links import Link, Log, NoFiniteAnswerError
from glmmx.postestimation.averaging import average
from glmmx.postestimation.covariates import Rows, polarise

TARGETS = ("mean", "marginal", "conditional", "zero", "extra-zero")


def check_target(family: Family, which: str) -> None:
    """Refuse what a family does not have."""
    if isinstance(family, WithZeros):
        return
    if which in ("conditional", "extra-zero"):
        raise ModelError(f"which={which!r} needs a model with zero_inflation or hurdle.")
    is_possible = (
        family.has_density
        and family.mean_range[0] == 0
        and not family.outside_support(np.zeros(1))[0]
    )
    if which == "zero" and (family.response_kind in CATEGORICAL or not is_possible):
        raise ModelError(f"The {family.name} family has no probability of a zero to predict.")


def needs_dispersion(family: Family, which: str) -> bool:
    """Say whether a target depends on the rows' dispersions and weights."""
    own = family.conditional
    is_mean = which in ("mean", "marginal", "conditional")
    return which == "zero" or (is_mean and own.takes_dispersion and not own.mean_is_link)


@dataclass(frozen=True)
class Target:
    """One of `TARGETS` in some rows. A marginal mean is over all effects without a prediction."""

    problem: Problem
    rows: Rows
    which: str

    @cached_property
    def _family(self) -> Family:
        family = self.problem.family
        return family.conditional if self.which == "conditional" else family

    @property
    def _is_probability(self) -> bool:
        """Whether it is the probability of a zero, or of each category."""
        return self.which in ("zero", "extra-zero") or self._family.response_kind in CATEGORICAL

    @property
    def is_link(self) -> bool:
        """Whether the target is just the inverse link of the first predictor."""
        link = self._family.link
        is_averaged = self.which == "marginal" and link.name != "identity"
        return self._family.mean_is_link and not (self._is_probability or is_averaged)

    @property
    def link(self) -> Link:
        """The link on whose scale the target, less its `floor`, is nearly normal."""
        if self._family.mean_is_link and not self._is_probability:
            return self._family.link
        return Logit() if self._is_probability or self._family.mean_range[1] == 1 else Log()

    @property
    def floor(self) -> float:
        """The target's lower limit: one for a zero-truncated mean, and else zero."""
        return 0.0 if self._is_probability else self._family.least_mean

    def __call__(self, eta: Floats, theta: Floats, extra: Floats) -> Floats:
        """Return its value in each row; or a column for each category."""
        family, n_rows = self._family, len(self.rows.weights)
        covariances = Covariances(self.problem.design.covariance, theta)
        dispersion = (
            self.rows.dispersion(covariances) if needs_dispersion(family, self.which) else 1.0
        )
        given = Given(np.zeros(n_rows), self.rows.weights, dispersion, extra)
        if self.which == "zero":
            return family.zero_probability(given, eta)
        if self.which == "extra-zero":
            return Logit().mean(eta[n_rows:])
        variance = (
            _free_variance(self.rows, covariances)
            if self.which == "marginal"
            else np.zeros(len(eta))
        )
        if isinstance(family, Ordinal):
            below = _through_link(family.link, family.cuts(extra)[:, None] - eta, variance)
            return np.diff(below.T, prepend=0.0, append=1.0)
        if isinstance(family, Multinomial):
            if not n_rows:
                return np.empty((0, self.problem.design.predictors.count + 1))
            if not variance.any():
                return family.probabilities(n_rows, eta)
            pairs = _free_variance(self._pairs, covariances)
            return _by_quadrature(family, given, eta, polarise(variance, pairs, len(eta) // n_rows))
        own, centre, spread = family.conditional, eta[:n_rows], variance[:n_rows]
        if own.mean_is_link:
            mean = _through_link(own.link, centre, spread)
        else:
            mean = _by_quadrature(own, given, centre, spread[None, None])
        if own is family:
            return mean
        # The two parts have independent effects, so their averages multiply.
        return mean * _through_link(Logit(), -eta[n_rows:], variance[n_rows:])

    @cached_property
    def _pairs(self) -> Rows:
        return self.rows.in_pairs()


def _free_variance(rows: Rows, covariances: Covariances) -> Floats:
    return rows.free_variance(covariances, omitted=True) + rows.free_variance(
        covariances, omitted=False
    )


def _by_quadrature(family: Family, given: Given, eta: Floats, covariances: Floats) -> Floats:
    if not covariances.any():
        return family.mean(given, eta)
    if not family.link.keeps_positive:
        raise _no_average(family.link)
    return average(lambda rows, spread: family.mean(given.of(rows), spread), eta, covariances)


def _through_link(link: Link, centre: Floats, variance: Floats) -> Floats:
    if not variance.any():
        return link.mean(centre)
    try:
        return link.average_mean(centre, variance)
    except NoFiniteAnswerError:
        raise _no_average(link) from None


def _no_average(link: Link) -> ModelError:
    return ModelError(
        f"Under the {link.name} link the mean over normal random effects does not exist. Use "
        "re=False for a group whose effects are zero, or the log link."
    )
