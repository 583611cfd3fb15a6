"""Every family and link against scipy.stats and numerical derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dense
from glmmx.families import Given, resolve_family
from simulated import ALPHA, CUTS, DISPERSION, SCALES, draw


@pytest.fixture(autouse=True)
def silent_overflow():
    with np.errstate(all="ignore"):
        yield


class Case:
    def __init__(self, name, link):
        rng, (centre, unit) = np.random.default_rng(1), SCALES[name, link]
        self.name, self.link, self.family = name, link, resolve_family(name, link)
        self.eta, self.step = centre + unit * np.linspace(-2, 2, 30), 1e-5 * unit
        weights = rng.integers(1, 7, 30).astype(float)
        extra = {"negative_binomial": [ALPHA], "ordinal": np.log(np.diff(CUTS))}.get(name, [])
        self.given = Given(
            draw(name, link, self.eta, weights, rng).astype(float),
            weights,
            DISPERSION if self.family.has_scale else 1.0,
            np.array(extra),
        )

    def expected(self, eta, given=None):
        given, h = given or self.given, dense.LINKS[self.link][0]
        if self.name == "ordinal":
            cuts = np.r_[-50, 0, np.cumsum(np.exp(given.extra)), 50]
            category = given.y.astype(int)
            return given.weights * np.log(h(cuts[category + 1] - eta) - h(cuts[category] - eta))
        alpha = given.extra.sum() * given.dispersion
        return dense.log_density(self.name, given.y, h(eta), given.weights, given.dispersion, alpha)

    def jet(self, given):
        return np.array([self.expected(self.eta, given), *self.family.kernel(given, self.eta)[1:3]])


@pytest.fixture(params=SCALES, ids="-".join)
def case(request):
    return Case(*request.param)


def test_log_density_keeps_every_constant(case):
    ours = case.family.kernel(case.given, case.eta)[0].sum() + case.family.constant(case.given)
    assert_allclose(ours, case.expected(case.eta).sum(), rtol=1e-8)


def test_three_derivatives_in_eta(case):
    here, up, down = (
        np.array(case.family.kernel(case.given, case.eta + k * case.step)) for k in (0, 1, -1)
    )
    slopes = (up - down) / (2 * case.step)
    for order in range(3):
        rounding = 1e-13 * np.abs(here[order]).max() / case.step
        assert_allclose(here[order + 1], slopes[order], rtol=1e-6, atol=rounding)


def test_scores_of_dispersion_and_own_parameters(case):
    family, given, step = case.family, case.given, 1e-5
    kernel = family.kernel(given, case.eta)
    scores = family.extra_scores(given, case.eta, kernel)
    moves = [
        [replace(given, extra=given.extra + sign * step * unit) for sign in (1, -1)]
        for unit in np.eye(len(given.extra))
    ]
    if family.takes_dispersion:
        scores.append(family.dispersion_scores(given, case.eta, kernel))
        moves.append(
            [replace(given, dispersion=given.dispersion * np.exp(s)) for s in (step, -step)]
        )
    assert len(scores) == len(moves)
    for ours, (up, down) in zip(scores, moves, strict=True):
        assert_allclose(ours, (case.jet(up) - case.jet(down)) / (2 * step), rtol=1e-5, atol=1e-6)


def test_deviance_is_twice_the_fall_in_log_density(case):
    other, given = case.eta[::-1], case.given
    change = case.family.deviances(given, other) - case.family.deviances(given, case.eta)
    fall = case.expected(case.eta) - case.expected(other)
    assert_allclose(change, 2 * given.dispersion * fall, rtol=1e-7, atol=1e-9)
    assert case.family.deviances(given, case.eta).min() >= 0


def test_draws_have_the_stated_mean_variance_and_distribution(case):
    rng, family, eta = np.random.default_rng(2), case.family, np.repeat(case.eta, 300)
    weights = np.repeat(case.given.weights, 300)
    if case.name in ("poisson", "negative_binomial", "ordinal"):  # whose weights count records
        weights = np.ones_like(weights)
    given = replace(case.given, weights=weights)
    given = replace(given, y=family.sample(given, eta, rng))
    errors = (given.y - family.mean(given, eta)) / np.sqrt(family.variance(given, eta))
    assert abs(errors.mean()) < 0.04
    assert abs(errors.var() - 1) < 0.08
    below, through = family.cdf(given, eta)
    assert stats.kstest(rng.uniform(below, through), "uniform").pvalue > 1e-3
    information = -family.kernel(given, eta)[2] / family.fisher_weights(given, eta)
    assert abs(information.mean() - 1) < 0.08


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_far_tails_stay_finite(link):
    family, eta = resolve_family("binomial", link), np.array([-900.0, -45.0, 45.0, 900.0])
    for y in (0.0, 1.0):
        given = Given(np.full(4, y), np.ones(4))
        assert np.isfinite(family.kernel(given, eta)).all()
        assert_allclose(family.fisher_weights(given, eta), 0, atol=1e-15)
    assert_allclose(family.kernel(Given(1.0 * (eta > 0), np.ones(4)), eta), 0, atol=1e-15)


@pytest.mark.parametrize("alpha", [0.0, 1e-14, 1e-9])
def test_negative_binomial_tends_to_poisson(alpha):
    y, eta, family = np.arange(8.0), np.linspace(0, 2, 8), resolve_family("negative_binomial")
    given = Given(y, np.ones(8), 1.0, np.array([alpha]))
    kernel = family.kernel(given, eta)
    expected = stats.poisson.logpmf(y, np.exp(eta)).sum()
    assert_allclose(kernel[0].sum() + family.constant(given), expected, rtol=1e-8)
    score = ((y - np.exp(eta)) ** 2 - y) / 2  # of the test for overdispersion
    assert_allclose(family.extra_scores(given, eta, kernel)[0][0], score, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "link", "eta"),
    [
        ("binomial", "log", 0.1),
        ("binomial", "identity", -0.1),
        ("binomial", "identity", 1.1),
        ("poisson", "identity", -1.0),
        ("poisson", "sqrt", -1.0),
        ("gamma", "inverse", -1.0),
        ("gamma", "identity", -1.0),
        ("inverse_gaussian", "inverse_squared", -1.0),
    ],
)
def test_a_mean_out_of_range_has_no_density(name, link, eta):
    family, eta = resolve_family(name, link), np.array([eta])
    assert np.isnan(family.kernel(Given(np.ones(1), np.ones(1)), eta)[0]).all()
    assert family.at_edge(eta).all()


@pytest.mark.parametrize("name", ["exponential", "gamma"])
def test_a_small_unit_is_no_edge(name):
    assert not resolve_family(name, "identity").at_edge(np.array([1e-9])).any()
